"""Bounds, segments, predictions and drift: `python -m benchmarks.decisions [PART …] --data FOLDER`."""

from __future__ import annotations

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import spearmanr

from benchmarks import withheld
from benchmarks.public_data import DATA_SETS
from benchmarks.reporting import in_parallel, print_table, run_parts
from benchmarks.shop import FIRST_DAY, STUDY, shop
from benchmarks.warehouse_designs import drawn, roles_of

ROLES = {"treatment": "t", "outcome": "y", "id": "id", "threads": 1}
# The designs whose effect is the same for every unit, or is made so; and those to which a varying one is added.
SEGMENT_DESIGNS = ("kang", "curved", "spending", "products")
_SEGMENT_ROWS, _HELD_OUT, _LARGE = 5000, 0.25, 200_000


def twins(seed: int, rows: int, bent: bool, strength: float) -> pd.DataFrame:
    """`seen` and `hidden` sway the treatment and the outcome alike."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 4)), columns=["seen", "hidden", "a", "b"])
    twin = np.tanh if bent else np.asarray
    both, other = twin(frame.seen) + twin(frame.hidden), frame.a * frame.b if bent else frame.a
    t = (random.random(rows) < expit(strength * both + 0.4 * frame.a - 1)).astype(int)
    noise = random.exponential(size=rows) if bent else random.normal(size=rows)
    return frame.assign(id=np.arange(rows), t=t, y=both + other + t * (1 + bent * frame.a) + noise)


def _hidden(seed: int, bent: bool, strength: float) -> tuple[float, float]:
    frame = twins(seed, 20_000, bent, strength)
    whole, short = withheld.match(frame, **ROLES), withheld.match(frame, **ROLES, exclude="hidden")
    bound = short.sensitivity().set_index("covariate").loc["seen"]
    return short.effects().estimate[0] - whole.effects().estimate[0], (bound.high - bound.low) / 2


def report_twins(arguments: argparse.Namespace) -> None:
    rows = []
    for bent, strength in ((False, 0.3), (False, 0.8), (True, 0.3), (True, 0.8)):
        moved, bound = np.mean(
            in_parallel(_hidden, [(seed, bent, strength) for seed in range(arguments.runs or 6)]), axis=0
        )
        rows.append(["curved, skewed" if bent else "linear", strength, moved, bound, f"{bound / moved:.2f}"])
    header = ["design", "log odds for each unit", "hiding one moved the ATT by", "its twin's bound", "ratio"]
    print_table("Hiding a covariate that has a twin, in 20,000 rows", header, rows)


def _segments(design: str, seed: int, varies: bool) -> dict[str, Any]:
    frame = drawn(design, _SEGMENT_ROWS, seed)
    roles, untreated = roles_of(frame), frame.y - frame.t * frame.effect
    first, second = (
        frame[name]
        for name in [name for name in frame.select_dtypes("number") if name not in ("id", "t", "y", "effect")][:2]
    )
    shape = ((first > first.median()) & (second <= second.quantile(0.6))) + 0.3 * first.rank(pct=True)
    frame["effect"] = untreated.std() * (0.3 + 0.8 * shape * varies)
    frame["y"] = untreated + frame.t * frame.effect
    result = withheld.match(frame, **roles, threads=1)
    treated = frame[(result.units().flame_status == "matched") & (frame.t == 1)]
    segments = result.segments()
    truths = [duckdb.from_df(treated).filter(rule).mean("effect").fetchall()[0][0] for rule in segments.rule]
    return {
        "segments": len(segments),
        "covered": int(((segments.ci_low <= truths) & (truths <= segments.ci_high)).sum()),
    }


def report_segments(arguments: argparse.Namespace) -> None:
    rows, runs = [], (arguments.runs or 200) // len(SEGMENT_DESIGNS)
    for varies in (False, True):
        found = pd.DataFrame(
            in_parallel(_segments, [(design, seed, varies) for design in SEGMENT_DESIGNS for seed in range(runs)])
        )
        split = found[found.segments > 1]
        covered = f"{split.covered.sum() / split.segments.sum():.1%} of {split.segments.sum()}" if len(split) else "-"
        rows.append(["varies" if varies else "constant", len(found), f"{np.mean(found.segments == 1):.1%}", covered])
    print_table(f"Segments in {_SEGMENT_ROWS:,} rows", ["effect", "runs", "one segment", "segments covered"], rows)


def _shop(seed: int) -> list[object]:
    old, new = shop(100_000, seed), shop(20_000, 1000 + seed, eagerness=-100)
    result = withheld.match(
        old.customers, activity=old.orders, threads=1, **STUDY | {"measures": {"spend": "sum(amount)[0,89]"}}
    )
    as_of = FIRST_DAY + pd.Timedelta(days=270)
    predicted = result.predict(new.customers, activity=new.orders, as_of=as_of.date()).flame_cate
    past_spend = new.spend_before(as_of)
    ranks = [f"{spearmanr(values, new.expected_effect)[0]:.2f}" for values in (predicted, past_spend)]
    uplift = result.uplift()
    return [
        seed,
        result.segments().description[0],
        *ranks,
        f"{uplift['area']:.1f} ({uplift['ci_low']:.1f} to {uplift['ci_high']:.1f})",
    ]


def report_shop(arguments: argparse.Namespace) -> None:
    header = ["seed", "best segment", "rank correlation", "of past spend", "uplift area"]
    print_table(
        "The shop, and 20,000 new customers",
        header,
        in_parallel(_shop, [(seed,) for seed in range(arguments.runs or 4)]),
    )


def _both_on_new_rows(frame: pd.DataFrame, seed: int, threads: int) -> list[float]:
    """Each one's error and seconds, to fit and to predict."""
    from econml.dml import CausalForestDML

    is_new = np.random.default_rng(seed).random(len(frame)) < _HELD_OUT
    covariates = [name for name in frame if name not in ("id", "t", "y", "effect")]
    numbers, old, truth = (
        pd.get_dummies(frame[covariates]).to_numpy(float),
        frame[~is_new],
        frame.effect[is_new].to_numpy(),
    )

    def ours() -> Any:
        return (
            withheld.match(old, **ROLES | {"threads": threads}, covariates=covariates).predict(frame[is_new]).flame_cate
        )

    def theirs() -> Any:
        with warnings.catch_warnings(action="ignore"):
            forest = CausalForestDML(discrete_treatment=True, random_state=0, n_jobs=threads)
            return forest.fit(old.y, old.t, X=numbers[~is_new]).effect(numbers[is_new])

    figures = []
    for predict in (ours, theirs):
        started = time.perf_counter()
        figures += [float(np.sqrt(np.mean((predict() - truth) ** 2))), time.perf_counter() - started]
    return figures


def report_forest(arguments: argparse.Namespace) -> None:
    if arguments.data is None:
        print("\nThe part `forest` needs --data.")
        return
    rows = []
    for name, read in DATA_SETS.items():
        ours, _, theirs, _ = np.transpose(
            in_parallel(_both_on_new_rows, [(read(arguments.data, draw), draw, 1) for draw in range(1, 6)])
        )
        rows.append([name, ours.mean(), theirs.mean(), f"{np.sum(ours <= theirs)} of {len(ours)}"])
    print_table(
        "The error of predicted effects on new rows", ["data", "flame_db", "causal forest", "no worse in"], rows
    )


def report_forest_time(_: argparse.Namespace) -> None:
    ours, our_time, theirs, their_time = _both_on_new_rows(
        drawn("spending", round(_LARGE / (1 - _HELD_OUT)), 0), 0, threads=2
    )
    row = [f"{our_time:.1f}", f"{their_time:.1f}", f"{their_time / our_time:.1f}×", ours, theirs]
    header = ["flame_db, seconds", "causal forest", "faster", "flame_db's error", "the forest's"]
    print_table(f"Fitting on about {_LARGE:,} rows of `spending`, and predicting a third as many", header, [row])


def _two_nights(seed: int, shared: float) -> dict[str, float]:
    rows, frame = 5000, drawn(SEGMENT_DESIGNS[seed % len(SEGMENT_DESIGNS)], 10_000, seed)
    with tempfile.TemporaryDirectory() as folder:
        for first in (0, round(rows * (1 - shared))):
            night = frame[first : first + rows]
            summary = withheld.match(night, **roles_of(frame), store=Path(folder) / "store.duckdb", threads=1).summary()
    return {"size": summary["drift"]["changes"][0]["std_errors"], "warned": summary["drift"]["is_large"]}


def report_drift(arguments: argparse.Namespace) -> None:
    rows = []
    for shared in (0.99, 0.8, 0.0):
        found = pd.DataFrame(in_parallel(_two_nights, [(seed, shared) for seed in range(arguments.runs or 40)]))
        rows.append(
            [f"{shared:.0%}", len(found), f"{np.sqrt(np.mean(found['size'] ** 2)):.2f}", int(found.warned.sum())]
        )
    print_table(
        "Two nights of one unchanging process", ["rows shared", "runs", "root mean square change", "warned"], rows
    )


if __name__ == "__main__":
    parts = {
        "twins": report_twins,
        "segments": report_segments,
        "shop": report_shop,
        "forest": report_forest,
        "forest-time": report_forest_time,
        "drift": report_drift,
    }
    run_parts(__doc__, parts)
