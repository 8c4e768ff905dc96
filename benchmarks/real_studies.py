"""Long baselines, uneven waves, few treated, competing risks and delayed entry: `python -m benchmarks.real_studies`."""

from __future__ import annotations

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd

import flame_db
from benchmarks import panel_designs, survival_designs
from benchmarks.panel_designs import in_waves, roll_out, stores
from benchmarks.reporting import in_parallel, print_table, run_parts
from benchmarks.survival_designs import COMPETING, DELAYED, competing, delayed

PANEL = {"id": "id", "time": "time", "treated_from": "start", "outcome": "y", "covariates": panel_designs.COVARIATES}
STORES = PANEL | {"covariates": "none"}
TIMED = {"id": "id", "treatment": "t", "covariates": survival_designs.COVARIATES}
_ROWS = 1_000_000
# For each figure: its estimate, the ends of its interval, and the truth.
Found = dict[str, tuple[float, float, float, float]]


def _ends(figure: dict[str, Any], truth: float) -> tuple[float, float, float, float]:
    return figure["estimate"], figure["ci_low"], figure["ci_high"], truth


def _panel(frame: pd.DataFrame, **options: Any) -> Found:
    att = flame_db.match(frame, threads=1, **options).summary()["effects"]["att"]
    return {"ATT": _ends(att, frame.effect[frame.effect > 0].mean())}


def _competing(random: np.random.Generator, rows: int) -> Found:
    frame = competing(random, rows)
    result = flame_db.match(frame, threads=1, **TIMED, **COMPETING)
    att, truth = (
        result.summary()["effects"]["att"],
        frame[(result.units().flame_status == "matched") & (frame.t == 1)].mean(),
    )
    return {name.replace("_", " "): _ends(att[name], truth[name]) for name in ("risk_difference", "time_lost")}


def _delayed(random: np.random.Generator, rows: int, has_dropout: bool = False) -> Found:
    frame = delayed(random, rows, has_dropout)
    options = TIMED | {"covariates": [*survival_designs.COVARIATES, "entered"]}
    # With dropout a large table is withheld, and its figures show why.
    att = flame_db.match(frame, threads=1, accept="bias", **options, **DELAYED).summary()["effects"]["att"]
    return {"restricted mean": _ends(att, 0.0), "hazard ratio": _ends(att["hazard_ratio"], 1.0)}


# For each study: its runs, and one of them.
STUDIES: dict[str, tuple[int, Callable[[np.random.Generator], Found]]] = {
    "a long baseline": (200, lambda random: _panel(roll_out(random, 1000), **PANEL, baseline="all")),
    "uneven waves": (200, lambda random: _panel(in_waves(roll_out(random, 1000)), **PANEL)),
    "three treated": (200, lambda random: _panel(stores(random, 3, 60, 24, 16), **STORES)),
    "one treated": (200, lambda random: _panel(stores(random, 1, 30, 24, 16), **STORES)),
    "competing risks": (200, lambda random: _competing(random, 3000)),
    "delayed entry": (200, lambda random: _delayed(random, 3000)),
    "delayed entry with dropout": (200, lambda random: _delayed(random, 3000, has_dropout=True)),
    "competing risks at scale": (6, lambda random: _competing(random, 200_000)),
    "delayed entry at scale": (20, lambda random: _delayed(random, 200_000)),
    "delayed entry with dropout at scale": (20, lambda random: _delayed(random, 200_000, has_dropout=True)),
}


def _one_run(study: str, seed: int) -> list[dict[str, Any]]:
    found = STUDIES[study][1](np.random.default_rng(seed))
    return [
        {"figure": figure, "covered": low <= truth <= high, "error": (estimate - truth) / ((high - low) / 2 / 1.96)}
        for figure, (estimate, low, high, truth) in found.items()
    ]


def report_coverage(arguments: argparse.Namespace) -> None:
    def rows() -> Any:
        for study in arguments.designs or STUDIES:
            runs = arguments.runs or STUDIES[study][0]
            found = pd.DataFrame(
                [row for rows in in_parallel(_one_run, [(study, seed) for seed in range(runs)]) for row in rows]
            )
            for figure, means in found.groupby("figure").mean().iterrows():
                yield [study, figure, runs, f"{means.covered:.1%}", f"{means.error:+.2f}"]

    print_table("Coverage", ["study", "figure", "runs", "covered", "mean error, in standard errors"], rows())


def _stores(seed: int) -> list[float]:
    frame = stores(np.random.default_rng(seed))
    wide = frame.pivot(index="id", columns="time", values="y")
    change, is_treated = (
        wide.loc[:, 44:].mean(axis=1) - wide.loc[:, :43].mean(axis=1),
        frame.groupby("id").start.first().notna(),
    )
    found = [_panel(frame, **STORES, baseline=baseline)["ATT"] for baseline in (1, "all")]
    by_hand = change[is_treated].mean() - change[~is_treated].mean()
    return [*(each[0] - each[3] for each in found), by_hand - found[0][3], *(each[1] > 0 for each in found)]


def report_stores(arguments: argparse.Namespace) -> None:
    found = np.array(in_parallel(_stores, [(seed,) for seed in range(arguments.runs or 40)]), float)
    errors, clear = np.sqrt(np.mean(found[:, :3] ** 2, axis=0)), found[:, 3:].sum(axis=0).astype(int)
    names = ["the default", "`--baseline all`", "the earlier weeks' mean, by hand"]
    rows = [[name, f"{error:.4f}", count] for name, error, count in zip(names, errors, [*clear, ""], strict=True)]
    print_table(f"A 5% lift in 12 of 150 stores, in {len(found)} runs", ["baseline", "RMSE", "lift found"], rows)


def report_card_krueger(arguments: argparse.Namespace) -> None:
    if not arguments.data:
        print("\nCard and Krueger's restaurants need --data.")
        return
    roles = {"id": "id", "time": "d", "treatment": "d_nj", "outcome": "fte", "covariates": "none"}
    att = flame_db.match(arguments.data / "card_krueger.csv", **roles).summary()["effects"]["att"]
    print_table("Card and Krueger", ["ATT", "std. error"], [[att["estimate"], att["std_error"]]])


def _seconds(frame: pd.DataFrame, **options: Any) -> float:
    """The lesser of two runs."""
    taken = []
    with tempfile.TemporaryDirectory() as folder:
        with duckdb.connect(path := Path(folder) / "store.duckdb") as connection:
            connection.from_df(frame).create("source")
        for name in ("first", "second"):
            started = time.perf_counter()
            flame_db.match(path, table="source", name=name, **options)
            taken.append(time.perf_counter() - started)
    return min(taken)


def report_cost(_: argparse.Namespace) -> None:
    random = np.random.default_rng(0)
    panel, lives, ages = roll_out(random, _ROWS // 8), competing(random, _ROWS), delayed(random, _ROWS)
    few = panel.assign(start=panel.start.where(panel.id.isin(panel.id[panel.start == 5].unique()[:3]), 0))
    six = panel.assign(start=panel.start.where(panel.id.isin(panel.id[panel.start == 5].unique()[:6]), 0))
    one_cause = lives.assign(status=(lives.status == 1).astype(int))
    leaves = np.minimum(one_cause.y, random.exponential(8 * np.exp(-0.8 * lives.x)))
    by_risk = one_cause.assign(y=leaves, status=one_cause.status * (leaves == one_cause.y))
    usual_panel, usual_time = _seconds(panel, **PANEL), _seconds(one_cause, **TIMED, **COMPETING)
    pairs = {
        "`--baseline all`": (usual_panel, _seconds(panel, **PANEL, baseline="all")),
        "`--anticipation 1`": (usual_panel, _seconds(panel, **PANEL, anticipation=1)),
        "uneven waves": (usual_panel, _seconds(in_waves(panel), **PANEL)),
        "three treated, against six": (_seconds(six, **PANEL), _seconds(few, **PANEL)),
        "competing risks": (usual_time, _seconds(lives, **TIMED, **COMPETING)),
        "censoring weights": (usual_time, _seconds(by_risk, **TIMED, **COMPETING)),
        "`--entry`": (_seconds(ages, **TIMED, **DELAYED | {"entry": None}), _seconds(ages, **TIMED, **DELAYED)),
    }
    rows = [
        [name, f"{without:.1f}", f"{with_it:.1f}", f"{with_it / without:.2f}×"]
        for name, (without, with_it) in pairs.items()
    ]
    print_table(f"What each costs, on {_ROWS:,} rows", ["addition", "seconds without", "with", "ratio"], rows)


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "coverage": report_coverage,
            "stores": report_stores,
            "card-krueger": report_card_krueger,
            "cost": report_cost,
        },
    )
