"""The verdict in words, which open every surface of a run that failed a check."""

from __future__ import annotations

from flame_db.record.run import Record
from flame_db.record.verdict import Check
from flame_db.record.wording import in_prose


def overruling(record: Record) -> list[Check]:
    """The checks that failed, whether or not they were accepted."""
    return [*record.checks_that_are("failed"), *record.checks_that_are("accepted")]


def verdict_sentence(record: Record) -> str:
    """Empty unless the run was withheld, or a failed check was accepted."""
    if record.is_withheld:
        failed = [check.check for check in record.checks_that_are("failed")]
        why = f"it failed {_checks_named(failed)}" if failed else "another of its arms failed a check"
        return f"This run was withheld, because {why}. Do not rely on its figures."
    if record.accepted:
        return f"This run failed {_checks_named(record.accepted)}, which was accepted with --accept."
    return ""


def to_publish_anyway(record: Record) -> str:
    """Empty unless a check failed."""
    failed = [check.check for check in record.checks_that_are("failed")]
    if not failed:
        return ""
    option = f"--accept {','.join(check.check for check in overruling(record))}"
    if failed == ["drift"]:
        return f"If the change is real, run once with {option}, and later runs are compared with that one."
    return f"If you know that the result is right, {option} publishes it."


def _checks_named(names: list[str]) -> str:
    return f"the {in_prose(names)} check{'s' if len(names) > 1 else ''}"
