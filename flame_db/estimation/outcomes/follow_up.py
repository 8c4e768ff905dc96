"""Measures a matched cohort's outcomes, the first of which may be a time to an event, or count from a set's date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from flame_db.common.notes import Notes
from flame_db.common.text import share
from flame_db.engines.base import Engine, Table, TableOrQuery
from flame_db.errors import InputError
from flame_db.estimation.outcomes.measuring import Cohort, Measured, measure_outcomes
from flame_db.estimation.survival.pseudo import PSEUDO_VALUE, with_pseudo_values
from flame_db.sources.values import DAY, FollowUp, Outcome, Slot

_MOST_CENSORED_BY_TREATMENT = 0.1


def measure_cohort(
    engine: Engine, cohort: Cohort, follow_up: FollowUp | None, others: Sequence[Outcome], notes: Notes
) -> list[Measured]:
    """The time comes first, if there is one."""
    if (index := cohort.layout.risk_sets) and others:
        later, controls = _controls(engine, cohort.units, f"{index.value(engine)} IS NOT NULL")
        if later:
            notes.warn(
                f"{later:,} of {controls:,} matched controls ({share(later, controls)}) were treated later. "
                "An outcome that is not a time to an event cannot be censored then, so their treatment may hide "
                "some of the effect."
            )
    if follow_up is None:
        return measure_outcomes(engine, cohort, others, notes)
    if index:
        rows, follow_up = _from_set_dates(engine, cohort.units, index, follow_up, notes)
    else:
        rows = engine.materialise(engine.sql("sources/everything", source=cohort.units))
    if not _controls(engine, rows, "TRUE")[1]:
        raise InputError("Nothing matched, so there is nobody to follow. Match without --event to see why.")
    rows, _ = with_pseudo_values(engine, rows, "CASE WHEN status = 'matched' THEN arm END", follow_up, notes)
    with engine.scratch() as scratch:
        timed = replace(cohort, units=scratch.add(rows), layout=replace(cohort.layout, follow_up=follow_up))
        return measure_outcomes(engine, timed, [PSEUDO_VALUE, *others], notes)


def _controls(engine: Engine, units: TableOrQuery, condition: str) -> tuple[int, int]:
    """The matched controls for whom it holds, and all of them."""
    rows = engine.sql("sources/some_rows", rows=units, where="status = 'matched' AND arm = 0")
    some, every = engine.count_where(rows, condition, "TRUE")
    return some, every


def _from_set_dates(
    engine: Engine, units: TableOrQuery, index: Slot, follow_up: FollowUp, notes: Notes
) -> tuple[Table, FollowUp]:
    query = engine.sql(
        "estimation/survival/from_set_dates",
        rows=units,
        start=replace(index, sql="index_date").number(engine),
        end=follow_up.time.number(engine),
        event=follow_up.event.number(engine),
        treated_on=index.number(engine),
        unit=DAY if index.is_date else 1,
    )
    rows = engine.materialise(query)
    censored, controls = _controls(
        engine, rows, f"treated_on <= followed_until AND lasted < {engine.literal(follow_up.horizon)}"
    )
    if censored:
        counts = f"{censored:,} of {controls:,} matched controls ({share(censored, controls)})"
        counts += " are censored when they are treated"
        if censored > _MOST_CENSORED_BY_TREATMENT * controls:
            notes.warn(
                f"{counts}, before the horizon. If those at higher risk are treated sooner, the controls who remain "
                "look too healthy. Choose an earlier --horizon, or compare within --by groups of like risk."
            )
        else:
            notes.notice(f"{counts}.")
    time, event = Slot(follow_up.time.name, "lasted", "float"), Slot(follow_up.event.slot.name, "ended", "float")
    return rows, FollowUp(time, Outcome(event), follow_up.horizon)
