"""Several arms in one run: each is a whole comparison with the controls, and the run's record holds them all."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.errors import InputError
from flame_db.pipeline.opening import Run
from flame_db.record.run import Record

_FEW_UNITS = 30


@contextmanager
def for_arm(run: Run, arm: str | None) -> Iterator[Run]:
    """The run with notes of the arm's own, which start from those so far. With None, the run has one arm."""
    if arm is None:
        yield run
        return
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


def gather_notes(whole: Record, notes: Notes) -> None:
    """What not all arms say is said under their names. A failure is not logged, since the error has it."""
    for arm, record in whole.arms.items():
        for text in record.notices:
            is_shared = all(text in other.notices for other in whole.arms.values())
            notes.notice(text if is_shared else f"{whole.arm_words(arm)}: {text}")
        for text in record.warnings:
            is_shared = all(text in other.warnings for other in whole.arms.values())
            tell = notes.keep_warning if text in record.failures else notes.warn
            tell(text if is_shared else f"{whole.arm_words(arm)}: {text}")
