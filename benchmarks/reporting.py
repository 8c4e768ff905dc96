"""Prints a benchmark's figures as Markdown, ready for docs/."""

from __future__ import annotations

import argparse
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(f'{cell:.3f}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)


def _quietly(work: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    logging.getLogger("flame_db").setLevel(logging.ERROR)
    return work(*arguments)


def in_parallel(work: Callable[..., Any], jobs: Iterable[Sequence[Any]]) -> list[Any]:
    """For figures that are not times."""
    return Parallel(n_jobs=-1)(delayed(_quietly)(work, arguments) for arguments in jobs)


def run_parts(description: str, parts: Mapping[str, Callable[[argparse.Namespace], None]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; default: all")
    parser.add_argument("--data", type=Path, help="the folder of public data that docs/accuracy.md describes")
    parser.add_argument("--runs", type=int, help="repetitions, in place of each part's default")
    parser.add_argument(
        "--designs", type=lambda names: names.split(","), help="only these, in the parts that have many"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(unknown)}")
    logging.getLogger("flame_db").setLevel(logging.ERROR)
    for name in arguments.parts or parts:
        parts[name](arguments)
