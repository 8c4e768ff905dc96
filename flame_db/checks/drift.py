"""Whether the data or the estimate has moved from the published run, under the same options."""

from __future__ import annotations

from collections.abc import Iterator

from flame_db.errors import listing
from flame_db.options.estimating import GateOptions
from flame_db.record.decisions import CLEAR_CHANGE, Drift, Movement
from flame_db.record.run import Record
from flame_db.record.verdict import Check

# In standard errors of the change in an estimate.
_SOME_CHANGE = 3.0
_MOST_NAMED = 5
_REMEDY = "Check that the source was loaded whole, once, and in its usual units."


def check_drift(record: Record, gates: GateOptions) -> Iterator[Check]:
    """Its figure is the greatest change in an estimate, or in anything else that moved much, in standard errors."""
    drift, most = record.drift, gates.max_drift
    if drift is None:
        yield Check("drift", "not checked", "There is no earlier published run to compare with.")
    elif most is not None and drift.std_errors > most:
        yield Check("drift", "failed", f"{_greatest(drift)} --max-drift is {most:g}. {_REMEDY}", drift.std_errors, most)
    else:
        yield _without_a_limit(drift, most)


def _without_a_limit(drift: Drift, most: float | None) -> Check:
    """Or within the one that was given."""
    figure, limit = drift.std_errors, CLEAR_CHANGE if most is None else most
    large = [change for change in drift.changes if change.is_large]
    if figure <= _SOME_CHANGE:
        return Check("drift", "passed", drift.verdict, figure, limit)
    # Someone who has just changed the options expects another answer.
    if drift.changed_options:
        text = f"{_greatest(drift)} The options changed too: {listing(drift.changed_options, _MOST_NAMED)}."
        return Check("drift", "not checked", text, figure)
    if most is None and not all(map(_is_growth, large)):
        return Check(
            "drift", "failed", f"{drift.verdict} If that is a fault, the estimate has it too. {_REMEDY}", figure, limit
        )
    return Check("drift", "caution", _greatest(drift), figure, limit)


def _is_growth(change: Movement) -> bool:
    """More rows of the same kind give the same answer. Copies of rows are for the data check to find."""
    return change.kind == "rows" and (change.after or 0) > (change.before or 0)


def _greatest(drift: Drift) -> str:
    if drift.is_large:
        return drift.verdict
    change = next(change for change in drift.changes if change.std_errors == drift.std_errors)
    return f"Since run {drift.against}, {change.words}."
