"""Studies as a new user would ask for them: `python -m benchmarks.natural [PART …]`."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks import withheld
from benchmarks.natural import events, panels, samples
from benchmarks.natural.question import Answer, Question
from benchmarks.reporting import in_parallel, print_table, run_parts

RUNS = 200
HABIT_RUNS, HABIT_MEMBERS = 20, 80_000
HABITS: dict[str, dict[str, Any]] = {
    "recent visits": {"follows": "recent visits"},
    "half a year's visits": {"follows": "half a year's visits"},
    "the habit": {"follows": "the habit"},
    "both": {"follows": "both"},
    "a wandering habit at its usual level": {"follows": "the habit", "wanders": True},
    "a wandering habit at the time": {"follows": "the moment's habit", "wanders": True},
    "the habit in a growing club": {"follows": "the habit", "growth": 0.5},
    "recent visits under a wandering habit": {"follows": "recent visits", "wanders": True},
}


def _answer(draw: Callable[..., Question], seed: int) -> Answer:
    return draw(np.random.default_rng(seed)).answer()


def _mean_error(answers: Sequence[Answer]) -> float:
    return float(np.mean([answer.estimate - answer.truth for answer in answers]))


def _mean_std_error(answers: Sequence[Answer]) -> float:
    return float(np.mean([answer.std_error for answer in answers]))


def _coverage_rows(arguments: argparse.Namespace) -> Iterator[list[object]]:
    for draw in (*events.QUESTIONS, *samples.QUESTIONS, *panels.QUESTIONS):
        if arguments.designs and draw.__name__ not in arguments.designs:
            continue
        answers = in_parallel(_answer, [(draw, seed) for seed in range(arguments.runs or RUNS)])
        published = [answer for answer in answers if answer.is_published]
        covered = np.mean([answer.is_covered for answer in published or answers])
        error = _mean_error(published or answers) / _mean_std_error(published or answers)
        yield [
            draw.__name__.replace("_", " "),
            f"{len(published)} of {len(answers)}",
            f"{covered:.1%}",
            f"{error:+.2f}",
        ]


def report_coverage(arguments: argparse.Namespace) -> None:
    header = ["study", "published", "coverage", "mean error, in standard errors"]
    print_table("Natural questions", header, _coverage_rows(arguments))


def _habit_errors(design: dict[str, Any], seed: int) -> tuple[float, float, float]:
    """Without the correction and with it, and the standard error."""
    question = events.habits(np.random.default_rng(seed), HABIT_MEMBERS, **design)
    att = withheld.match(question.source, threads=1, **question.options).summary()["effects"]["att"]
    return att["estimate"] - (att["habit_correction"] or 0.0), att["estimate"], att["std_error"]


def _habit_rows(arguments: argparse.Namespace) -> Iterator[list[object]]:
    for name, design in HABITS.items():
        if arguments.designs and name not in arguments.designs:
            continue
        jobs = [(design, seed) for seed in range(arguments.runs or HABIT_RUNS)]
        yield [name, *(f"{mean:.2f}" for mean in np.mean(in_parallel(_habit_errors, jobs), axis=0))]


def report_habits(arguments: argparse.Namespace) -> None:
    header = ["enrolling follows", "error without the correction", "error", "std. error"]
    print_table(f"Habits, with {HABIT_MEMBERS:,} members and no effect", header, _habit_rows(arguments))


if __name__ == "__main__":
    run_parts(__doc__, {"coverage": report_coverage, "habits": report_habits})
