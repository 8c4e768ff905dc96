"""What the checks stop and what they let through: `python -m benchmarks.verdicts [PART …] --data FOLDER`."""

from __future__ import annotations

import argparse
import tempfile
import zlib
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import flame_db
from benchmarks import nights, sound_studies
from benchmarks.accidents import ACCIDENTS, outcome_of
from benchmarks.reporting import in_parallel, print_table, run_parts

_MOST_SHOWN = 220


def _why_stopped(source: Any, options: dict[str, Any]) -> str:
    """Empty if the run is published."""
    try:
        flame_db.match(source, threads=1, **options)
    except flame_db.QualityGateError as error:
        return " ".join(
            f"{check['check']}: {check['message'][:_MOST_SHOWN]}"
            for check in error.summary["checks"]
            if check["status"] == "failed"
        )
    except flame_db.InputError as error:
        return f"refused: {str(error)[:_MOST_SHOWN]}"
    return ""


def _sound_run(kind: sound_studies.Kind, size: int, seed: int) -> dict[str, Any]:
    random = np.random.default_rng([zlib.crc32(kind.name.encode()), size, seed])
    stopped = _why_stopped(*kind.draw(random, size))
    return {"family": kind.family, "design": kind.name, "size": size, "seed": seed, "why": stopped}


def report_sound(arguments: argparse.Namespace) -> None:
    jobs = [
        (kind, size, seed)
        for kind in sound_studies.simulated()
        if kind.name in (arguments.designs or [kind.name])
        for size, runs in kind.runs.items()
        for seed in range(arguments.runs or runs)
    ]
    runs = pd.DataFrame(in_parallel(_sound_run, jobs))
    rows = [
        [family, len(of_it), int((of_it.why != "").sum())] for family, of_it in [*runs.groupby("family"), ("all", runs)]
    ]
    print_table("Sound runs", ["kind", "runs", "stopped"], rows)
    print_table("Those that were stopped", list(runs), runs[runs.why != ""].to_numpy().tolist())


def report_real(arguments: argparse.Namespace) -> None:
    if not arguments.data:
        print("\nThe real studies need --data.")
        return
    studies = dict(sound_studies.real(arguments.data))
    found = in_parallel(_why_stopped, studies.values())
    print_table("Real studies", ["study", "verdict"], zip(studies, (why or "published" for why in found), strict=True))


def _accident(name: str, shape: int, seed: int) -> str:
    return outcome_of(ACCIDENTS[name](np.random.default_rng(seed), shape), partial(flame_db.match, threads=1))


def report_accidents(arguments: argparse.Namespace) -> None:
    seeds = range(arguments.runs or 10)

    def row(name: str) -> list[str]:
        by_shape = (Counter(in_parallel(_accident, ((name, shape, seed) for seed in seeds))) for shape in (0, 1))
        return [name, *(", ".join(f"{count} {what}" for what, count in found.items()) for found in by_shape)]

    print_table("Accidents", ["accident", "plain", "in another shape"], map(row, arguments.designs or ACCIDENTS))


def _year(keeps_all: bool, last_night: int) -> list[dict[str, Any]]:
    everyone, found = nights.customers(np.random.default_rng(0)), []
    with tempfile.TemporaryDirectory() as folder:
        options = nights.ROLES | {"store": Path(folder) / "store.duckdb", "name": "offers", "keep": 2}
        for night in range(last_night):
            rows, fault = nights.on_night(everyone, night, keeps_all), nights.fault_of(night)
            why = _why_stopped(nights.FAULTS[fault](rows) if fault else rows, options)
            found.append({"night": night, "fault": fault or "", "why": why})
    return found


def report_year(arguments: argparse.Namespace) -> None:
    tables = {"every customer so far": True, "the last 90 days": False}
    years = in_parallel(_year, ((keeps_all, arguments.runs or nights.NIGHTS) for keeps_all in tables.values()))
    rows, mistakes = [], []
    for name, year in zip(tables, map(pd.DataFrame, years), strict=True):
        is_faulty, is_stopped = year.fault != "", year.why != ""
        counts = (~is_faulty, ~is_faulty & is_stopped, is_faulty, is_faulty & is_stopped)
        rows.append([name, *(int(nights_of_it.sum()) for nights_of_it in counts)])
        mistakes += [[name, *night] for night in year[is_faulty != is_stopped].to_numpy().tolist()]
    print_table("A year of nights", ["the table holds", "sound nights", "stopped", "faulty nights", "stopped"], rows)
    print_table("The nights that were misjudged", ["the table holds", "night", "fault", "why"], mistakes)


if __name__ == "__main__":
    parts = {"accidents": report_accidents, "sound": report_sound, "real": report_real, "year": report_year}
    run_parts(__doc__, parts)
