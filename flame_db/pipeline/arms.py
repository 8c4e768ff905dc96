"""Several arms in one run: each is a whole comparison with the controls, and the run's summary holds them all."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from flame_db.common.notes import Notes, progress
from flame_db.errors import InputError
from flame_db.estimation.figures import add_joint_intervals
from flame_db.estimation.outcomes.summary import placebos_of
from flame_db.pipeline.opening import Run

_FEW_UNITS = 30
# The keys that the arms of a run share. Of the others, its own summary has what a run with no match would.
_SHARED = (
    "treatment",
    "outcome",
    "event",
    "horizon",
    "competing_risks",
    "entry",
    "proxy",
    "id",
    "covariates",
    "match",
    "measures",
)


@contextmanager
def for_arm(run: Run, arm: str) -> Iterator[Run]:
    """The run with notes of the arm's own, which start from those so far."""
    progress(f"Arm {arm!r}")
    try:
        yield replace(run, notes=run.notes.quiet_copy())
    except InputError as error:
        raise InputError(f"Arm {arm!r}: {error}") from None


def warn_of_small_arm(units: int, notes: Notes) -> None:
    if units < _FEW_UNITS:
        notes.warn(
            f"The arm has only {units} unit{'' if units == 1 else 's'}, too few for an estimate to rely on. "
            "Merge it with another or leave it out, with --query."
        )


def together(arms: Mapping[str, dict[str, Any]], notes: Notes) -> dict[str, Any]:
    """The run's part of the summary, from each arm's whole summary. What not all arms say is said under their names."""
    summaries = list(arms.values())
    for kind, tell in (("notices", notes.notice), ("warnings", notes.warn)):
        for arm, arm_summary in arms.items():
            for text in arm_summary[kind]:
                tell(text if all(text in other[kind] for other in summaries) else f"Arm {arm!r}: {text}")
    placebos = [effects for arm_summary in summaries for effects in placebos_of(arm_summary).values()]
    every = [
        effects
        for arm_summary in summaries
        for effects in (arm_summary["effects"], *arm_summary["outcomes"].values())
        if effects
    ]
    add_joint_intervals(effects for effects in every if not any(effects is placebo for placebo in placebos))
    add_joint_intervals(placebos)
    first = summaries[0]
    found = {key: type(value)() if isinstance(value, list | dict | str) else None for key, value in first.items()}
    found |= {key: first[key] for key in _SHARED if key in first}
    return found | {
        "binary_outcome": all(arm_summary["binary_outcome"] for arm_summary in summaries),
        "groups": sum(arm_summary["groups"] for arm_summary in summaries),
        "units": {key: sum(arm_summary["units"][key] for arm_summary in summaries) for key in first["units"]},
        "effects": None,
        "arms": dict(arms),
    }
