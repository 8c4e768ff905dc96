"""What the checks add to a run's time: `python -m benchmarks.check_cost`.

Release 0.3.0 had none by default. It and today's code each stay in a process of their own and take turns, so that a
change in the machine's speed falls on both.
"""

from __future__ import annotations

import logging
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import shop, warehouse_designs
from benchmarks.released import released_code
from benchmarks.reporting import print_table

_RELEASE = "76f3b07"
# The design, its rows or customers, and the pairs of runs.
_CASES = [("gaps", 20_000, 24), ("claims", 300_000, 20), ("spending", 1_000_000, 10), ("a shop", 30_000, 12)]


def _use(code: Path) -> None:
    sys.path.insert(0, str(code))
    import flame_db

    assert Path(flame_db.__file__).is_relative_to(code)
    logging.getLogger("flame_db").setLevel(logging.ERROR)


@cache
def _study(design: str, size: int) -> tuple[Any, dict[str, Any]]:
    if design == "a shop":
        drawn = shop.shop(size, seed=0, eagerness=1.0)
        return drawn.customers, shop.STUDY | {"activity": drawn.orders}
    frame = warehouse_designs.DESIGNS[design](np.random.default_rng(0), size)
    return frame, warehouse_designs.roles_of(frame)


def _seconds(design: str, size: int) -> float:
    import flame_db

    source, options = _study(design, size)
    start = time.perf_counter()
    flame_db.match(source, **options)
    return time.perf_counter() - start


def _process(code: Path) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"), _use, (code.resolve(),))


def _ratios(
    today: ProcessPoolExecutor, release: ProcessPoolExecutor, design: str, size: int, pairs: int
) -> list[float]:
    """A further pair comes first, to warm both up."""
    ratios = []
    for pair in range(pairs + 1):
        in_turn = (today, release) if pair % 2 else (release, today)
        seconds = {process: process.submit(_seconds, design, size).result() for process in in_turn}
        ratios.append(seconds[today] / seconds[release])
    return ratios[1:]


def main() -> None:
    with _process(Path(__file__).parents[1]) as today, _process(released_code(_RELEASE)) as release:
        rows = (
            [design, f"{size:,}", pairs, *np.quantile(_ratios(today, release, design, size, pairs), [0.5, 0.25, 0.75])]
            for design, size, pairs in _CASES
        )
        header = ["design", "size", "pairs", "median ratio", "lower quartile", "upper quartile"]
        print_table("Time with the checks, against release 0.3.0", header, rows)


if __name__ == "__main__":
    main()
