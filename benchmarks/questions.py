"""Instruments, doses and repeated cross-sections: `python -m benchmarks.questions [coverage|time]`."""

from __future__ import annotations

import argparse
import logging
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd

import flame_db
from benchmarks.question_designs import CROSS_SECTIONS, DOSES, INSTRUMENTS, Study

DESIGNS = INSTRUMENTS | DOSES | CROSS_SECTIONS


@cache
def design(name: str) -> Callable[[np.random.Generator, int], Study]:
    return DESIGNS[name]()


def result_of(study: Study, **more: object) -> flame_db.Result:
    try:
        return flame_db.match(study.rows, **study.options, **more)
    except flame_db.QualityGateError as error:
        return error.result


def _holds(low: float | None, high: float | None, truth: float) -> bool:
    """An interval with no ends holds anything."""
    return low is None or high is None or low <= truth <= high


def one_run(name: str, rows: int, seed: int) -> dict[str, float]:
    logging.disable(logging.WARNING)
    study = design(name)(np.random.default_rng(seed), rows)
    try:
        result = result_of(study, threads=1)
    except flame_db.InputError:
        return {"refused": 1.0}
    summary, truth = result.summary(), study.truth
    found = {"refused": 0.0, "withheld": float(summary["verdict"] == "withheld")}
    if name in DOSES:
        curve = result.dose_curve().dropna(subset="estimate")
        truths = np.array([study.truth(low, high) for low, high in zip(curve.dose_low, curve.dose_high, strict=True)])
        found |= {"levels": len(curve), "each level": curve.ci_low.le(truths).mul(curve.ci_high.ge(truths)).mean()}
        found["band"] = float((curve.band_low.le(truths) & curve.band_high.ge(truths)).all())
        doses = [study.mean_dose(low, high) for low, high in zip(curve.dose_low, curve.dose_high, strict=True)]
        truth = np.polyfit(doses, truths, 1, w=np.sqrt(curve.units))[0] if len(curve) > 1 else np.nan
    effect = next(iter(summary["effects"].values()))
    if effect["std_error"]:
        found |= {"error": effect["estimate"] - truth, "std. error": effect["std_error"]}
    return found | {"holds": float(_holds(effect["ci_low"], effect["ci_high"], truth))}


def coverage(names: Sequence[str], rows: int, runs: int) -> None:
    with ProcessPoolExecutor(2) as pool:
        for name in names:
            found = pd.DataFrame(pool.map(partial(one_run, name, rows), range(runs)))
            figures = found.mean().to_dict() | {"sd of error": found["error"].std()}
            print(
                f"{name}, {rows:,} rows, {runs} runs:",
                ", ".join(f"{k} {v:.3g}" for k, v in figures.items()),
                flush=True,
            )


def _seconds(rows: pd.DataFrame, **options: object) -> float:
    """The least of three whole calls, on a table in DuckDB, with stored results."""
    with tempfile.TemporaryDirectory() as folder:
        store = str(Path(folder) / "store.duckdb")
        with duckdb.connect(store) as connection:
            connection.from_df(rows).create("study")
        times = []
        for at in range(3):
            started = time.perf_counter()
            flame_db.match(store, table="study", name=f"run{at}", accept="bias,trends", **options)
            times.append(time.perf_counter() - started)
    return min(times)


def times(rows: int) -> None:
    """Each against a run with two arms on the same rows and covariates."""
    shared = {"outcome": "spend", "covariates": "age,income,score,plan", "id": "id"}
    arms = {
        "two_sided": lambda frame: frame.offered,
        "discount": lambda frame: frame.discount > frame.discount.median(),
        "staggered": lambda frame: frame.year >= frame.start,
    }
    for name, arm_of in arms.items():
        study = design(name)(np.random.default_rng(0), rows)
        frame = study.rows.assign(id=np.arange(rows), arm=arm_of)
        plain = _seconds(frame, treatment="arm", **shared)
        own = _seconds(frame, covariates=shared["covariates"], **study.options)
        print(f"{name}, {rows:,} rows: {own:.2f} s, or {own / plain:.2f} times a plain run's {plain:.2f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "time"], nargs="?", default="coverage")
    parser.add_argument("--designs", default=",".join(DESIGNS))
    parser.add_argument("--rows", type=int)
    parser.add_argument("--runs", type=int, default=200)
    asked = parser.parse_args()
    logging.disable(logging.WARNING)
    if asked.part == "time":
        times(asked.rows or 1_000_000)
    else:
        coverage(asked.designs.split(","), asked.rows or 10_000, asked.runs)


if __name__ == "__main__":
    main()
