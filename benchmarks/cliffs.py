"""Shapes that could make a run slow or large: `python -m benchmarks.cliffs [SHAPE …]`. Run nothing else meanwhile.

Each shape runs at a size and at ten times it, in a new process, after a small run that loads the modules.
"""

from __future__ import annotations

import argparse
import logging
import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import duckdb
import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks import warehouse_designs
from benchmarks.measuring import in_new_process, peak_megabytes
from benchmarks.reporting import print_table


def design(name: str, rows: int) -> pd.DataFrame:
    return warehouse_designs.drawn(name, rows, 0).drop(columns="effect")


def numbers(width: int, log_odds: float, rows: int) -> pd.DataFrame:
    """Independent normal numbers, of which the first three confound."""
    random = np.random.default_rng(0)
    x = random.standard_normal((rows, width))
    t = random.binomial(1, expit(log_odds + x[:, :3].sum(axis=1) / 3))
    return (
        pd.DataFrame(x)
        .add_prefix("x")
        .assign(id=range(rows), t=t, y=x[:, :10].sum(axis=1) + t + random.normal(size=rows))
    )


@dataclass(frozen=True)
class Shape:
    label: str
    table: Callable[[int], pd.DataFrame]
    sizes: tuple[int, ...]
    options: dict[str, Any] = field(default_factory=dict)


_RARE, _NEAREST = partial(numbers, 5, -5), {"method": "nearest"}
_CALIPERS = _NEAREST | {"ratio": 3, "outcome": None, "exclude": "y", "caliper": {f"x{at}": 0.2 for at in range(4)}}
YARDSTICK = Shape("`spending`", partial(design, "spending"), (10**6,))
SHAPES = {
    "embedding": Shape("`embedding`", partial(design, "embedding"), (20_000, 200_000)),
    "wide": Shape("300 numbers", partial(numbers, 300, 0), (400, 4000)),
    "wider": Shape("1,000 numbers", partial(numbers, 1000, 0), (500, 5000)),
    "limited": Shape("300 numbers, 500MB limit", partial(numbers, 300, 0), (2000, 20_000), {"memory_limit": "500MB"}),
    "three": Shape("`nearest` 1:3, under 1% treated", _RARE, (10_000, 100_000), _NEAREST | {"ratio": 3}),
    "hundred": Shape("`nearest` 1:100, under 1% treated", _RARE, (10_000, 100_000), _NEAREST | {"ratio": 100}),
    "calipers": Shape("`nearest` 1:3, four calipers", partial(numbers, 4, -2.2), (30_000, 300_000), _CALIPERS),
}


def _write(store: str, shape: Shape, rows: int) -> None:
    with duckdb.connect(store) as connection:
        for name, frame in (("source", shape.table(rows)), ("small", design("spending", 3000))):
            connection.from_df(frame).to_table(name)


def _time(store: str, shape: Shape, repeats: int) -> tuple[float, int]:
    """The median seconds, and the peak MB."""
    from benchmarks import withheld

    logging.getLogger("flame_db").setLevel(logging.ERROR)
    roles, seconds = {"treatment": "t", "outcome": "y", "id": "id"}, []
    withheld.match(store, table="small", **roles)
    for _ in range(repeats):
        started = time.perf_counter()
        withheld.match(store, table="source", **roles | shape.options)
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), peak_megabytes()


def measure(shape: Shape, rows: int, repeats: int = 1) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        _write(store := f"{folder}/shape.duckdb", shape, rows)
        return in_new_process(_time, store, shape, repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", metavar="SHAPE", help=f"any of {', '.join(SHAPES)}; default: all")
    names = parser.parse_args().shapes or list(SHAPES)
    if unknown := set(names) - set(SHAPES):
        parser.error(f"no such shape: {', '.join(unknown)}")
    usual, usual_peak = measure(YARDSTICK, YARDSTICK.sizes[0], repeats=3)
    lines = [[YARDSTICK.label, f"{YARDSTICK.sizes[0]:,}", f"{usual:.1f}", "", usual_peak]]
    for shape in map(SHAPES.get, names):
        for rows in shape.sizes:
            seconds, peak = measure(shape, rows)
            lines.append([shape.label, f"{rows:,}", f"{seconds:.1f}", f"{seconds / usual:.1f}×", peak])
    print_table("Awkward shapes", ["shape", "rows", "seconds", "× `spending`", "peak MB"], lines)


if __name__ == "__main__":
    main()
