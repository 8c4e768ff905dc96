"""What each of the rounds' settings costs and gains, on all the designs at once.

A holdout leaves out the blocks, which would hide the differences.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import designs, public_data
from benchmarks.coverage import HELD_OUT
from benchmarks.reporting import in_parallel, print_table

CHOICES = {
    "the defaults": {},
    "--preset paper": {"preset": "paper"},
    "--tradeoff 0.01": {"tradeoff": 0.01},
    "--tradeoff 1": {"tradeoff": 1},
    "--max-pe-increase 0.02": {"max_pe_increase": 0.02, "max_explained_loss": 0.1},
    "--max-pe-increase 0.25": {"max_pe_increase": 0.25, "max_explained_loss": 0.1},
    "--max-explained-loss 0.03": {"max_explained_loss": 0.03},
    "--max-explained-loss 1": {"max_explained_loss": 1},
    "--holdout 0.1": {"holdout": 0.1},
    "3 bins": {"bins": 3},
    "8 bins": {"bins": 8},
}
_SIMULATED = ("weak confounders", "unequal noise, varying effects", "binary outcome")


def _figures(folder: Path | None, name: str, draw: int, choice: dict[str, Any]) -> list[float]:
    if name in public_data.DATA_SETS:
        frame = public_data.DATA_SETS[name](folder, draw)
    else:
        frame = designs.COVERAGE[name][0](np.random.default_rng(10_000 + draw))
    if "bins" in choice:
        numbers = frame[designs.covariates_of(frame)].select_dtypes("number")
        choice = {"bins": dict.fromkeys(numbers.columns[numbers.nunique() > 20], choice["bins"])}
    return public_data.flame_db_row(frame, **HELD_OUT | choice)[0]


def report(arguments: argparse.Namespace) -> None:
    draws = dict.fromkeys(_SIMULATED, range(arguments.runs or 10))
    draws |= dict.fromkeys(public_data.DATA_SETS if arguments.data else (), public_data.DRAWS)

    def cell(name: str, choice: dict[str, Any]) -> str:
        error, att_error, share = np.mean(
            in_parallel(_figures, ((arguments.data, name, d, choice) for d in draws[name])), axis=0
        )
        return f"{share:.0%}, {att_error:.3f}, {error:.2f}"

    rows = ([label, *(cell(name, choice) for name in draws)] for label, choice in CHOICES.items())
    print_table("Treated matched, ATT error and smoothed effects' RMSE", ["choice", *draws], rows)
