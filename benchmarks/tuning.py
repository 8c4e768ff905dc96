"""Whether the intervals depend on the tuning numbers: each of the ten that matter most is halved, and doubled."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks import withheld
from benchmarks.reporting import in_parallel, print_table
from benchmarks.warehouse_designs import drawn, roles_of

ROWS, RUNS = 5000, 25
DESIGNS = ("kang", "spending", "products", "gaps")
# Each number's constants, under every name by which the package reads them.
NUMBERS = {
    "units of the other arm in a group": ("scores.blocks.QUORUM", "methods.rounds.in_blocks.QUORUM"),
    "width of the prognosis's bins": ("scores.blocks._PROGNOSIS_WIDTH", "scores.blocks._WIDTH_IF_SMALL"),
    "width of the propensity's bins": ("scores.blocks._LOG_ODDS_WIDTH", "scores.blocks._LOG_ODDS_WIDTH_IF_SMALL"),
    "margin of the overlap rule": ("scores.support._REACH",),
    "bins of a covariate": ("sources.coding.DEFAULT_BINS",),
    "knots of a spline": ("scores.main_terms._KNOTS_PER_FOURTH_ROOT",),
    "level of the tests for interactions": ("scores.screening._FALSE_ALARM", "scores.screening._FALSE_MODIFIER"),
    "greatest penalty on a main effect": ("scores.selection._MAIN_PENALTY_CAP",),
    "imbalance allowed in a level": ("estimation.weights.entropy._ALLOWED_DIFFERENCE",),
    "penalty on the balancing": (
        "estimation.weights.entropy._LEVEL_PENALTY",
        "estimation.weights.entropy._LINE_PENALTY",
    ),
}


def one_run(design: str, seed: int, constants: tuple[str, ...], factor: float) -> dict[str, Any]:
    frame = drawn(design, ROWS, seed)
    # All are read before any is changed, since one module imports another's.
    values = {f"flame_db.{name}": resolve_name(f"flame_db.{name}") for name in constants}
    with ExitStack() as patches:
        for name, value in values.items():
            patches.enter_context(patch(name, type(value)(value * factor)))
        result = withheld.match(frame, **roles_of(frame), threads=1)
    is_target = (result.units().flame_status == "matched") & (frame.t == 1)
    return {"design": design, "truth": frame.effect[is_target].mean(), **result.summary()["effects"]["att"]}


def _runs(count: int, constants: tuple[str, ...] = (), factor: float = 1.0) -> pd.DataFrame:
    jobs = ((design, seed, constants, factor) for design in DESIGNS for seed in range(count))
    return pd.DataFrame(in_parallel(one_run, jobs))


def _figures(runs: pd.DataFrame, by_default: pd.DataFrame) -> list[str]:
    truth = runs.groupby("design").truth.transform("mean")
    covered = (runs.ci_low <= truth) & (truth <= runs.ci_high)
    moves = (runs.estimate - by_default.estimate) / by_default.std_error
    return [f"{covered.mean():.0%}", f"{np.sqrt(np.mean(moves**2)):.2f}"]


def _rows(count: int) -> Iterator[list[str]]:
    by_default = _runs(count)
    yield ["none", *_figures(by_default, by_default) * 2]
    for number, constants in NUMBERS.items():
        halved, doubled = (_figures(_runs(count, constants, factor), by_default) for factor in (0.5, 2.0))
        yield [number, *halved, *doubled]


def report(arguments: argparse.Namespace) -> None:
    count = arguments.runs or RUNS
    header = ["number changed", "halved: covered", "moved by", "doubled: covered", "moved by"]
    print_table(
        f"The tuning numbers: {ROWS:,} rows, {count} runs of each of {len(DESIGNS)} designs", header, _rows(count)
    )
