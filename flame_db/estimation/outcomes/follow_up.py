"""Measures a matched cohort's outcomes, the first of which may be a time to an event, or count from a set's date."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from flame_db.common.notes import Notes
from flame_db.common.text import share
from flame_db.engines.base import Engine, Table, TableOrQuery
from flame_db.errors import InputError
from flame_db.estimation.measuring import Cohort
from flame_db.estimation.outcomes.further import FurtherOutcomes, OutcomeEffects, measure_outcomes
from flame_db.estimation.survival.pseudo import PSEUDO_VALUE, with_pseudo_values
from flame_db.sources.values import DAY, FollowUp, Outcome, Slot

# A share of the controls. Their own treatment hides up to as much of the effect.
_MOST_TREATED_LATER = 0.1
# So few hide less than the noise of so small a study does.
_FEW_TREATED_LATER = 10


def warn_of_outcomes_without_a_clock(cohort: Cohort, outcomes: Sequence[Outcome], notes: Notes) -> None:
    """Where controls took index dates, for outcomes that have one value for each person."""
    engine, layout = cohort.engine, cohort.layout
    if not ((treated_on := layout.treated_later) and outcomes):
        return
    later, controls = _controls(engine, cohort.units, f"{treated_on.value(engine)} IS NOT NULL")
    again, _ = _controls(engine, cohort.units, f"{layout.row_number.sql} <> unit")
    if later or again:
        tell = notes.fail if later > max(_MOST_TREATED_LATER * controls, _FEW_TREATED_LATER) else notes.caution
        tell(
            "bias",
            f"{outcomes[0].slot.name!r} has one value for each unit, but {again:,} of {controls:,} matched controls "
            f"({share(again, controls)}) have another index date too, and {later:,} were treated later. "
            "So it may count from the wrong date, and their treatment may hide some of the effect. Compute it from "
            "each index date with --activity and --measure, or give `estimate` a row for each id and flame_index_date.",
            later / controls,
            _MOST_TREATED_LATER,
        )


def measure_cohort(
    cohort: Cohort, follow_up: FollowUp | None, asked: FurtherOutcomes, notes: Notes
) -> list[OutcomeEffects]:
    """The time comes first, if there is one."""
    if follow_up is None:
        return measure_outcomes(cohort, asked, notes)
    engine = cohort.engine
    if index := cohort.layout.index_date:
        rows, follow_up = _from_set_dates(engine, cohort.units, index, cohort.layout.treated_later, follow_up, notes)
    else:
        rows = engine.materialise(engine.sql("sources/everything", source=cohort.units))
    if not _controls(engine, rows, "TRUE")[1]:
        raise InputError("Nothing matched, so there is nobody to follow. Match without --event to see why.")
    arm, weight = "CASE WHEN status = 'matched' THEN arm END", cohort.layout.weight_sql(engine)
    rows, _ = with_pseudo_values(engine, rows, arm, weight, follow_up, notes)
    with engine.scratch() as scratch:
        timed = replace(cohort, units=scratch.add(rows), layout=replace(cohort.layout, follow_up=follow_up))
        return measure_outcomes(timed, replace(asked, outcomes=[PSEUDO_VALUE, *asked.outcomes]), notes)


def _controls(engine: Engine, units: TableOrQuery, condition: str) -> tuple[int, int]:
    """The matched controls for whom it holds, and all of them."""
    rows = engine.sql("sources/some_rows", rows=units, where="status = 'matched' AND arm = 0")
    some, every = engine.count_where(rows, condition, "TRUE")
    return some, every


def _from_set_dates(
    engine: Engine, units: TableOrQuery, index: Slot, treated_later: Slot | None, follow_up: FollowUp, notes: Notes
) -> tuple[Table, FollowUp]:
    query = engine.sql(
        "estimation/survival/from_set_dates",
        rows=units,
        start=index.number(engine),
        end=follow_up.time.number(engine),
        event=follow_up.event.number(engine),
        treated_on=treated_later.number(engine) if treated_later else f"CAST(NULL AS {engine.double})",
        unit=DAY if index.is_date else 1,
    )
    rows = engine.materialise(query)
    censored, controls = _controls(
        engine, rows, f"treated_on <= followed_until AND lasted < {engine.literal(follow_up.horizon)}"
    )
    if censored:
        notes.notice(
            f"{censored:,} of {controls:,} matched controls ({share(censored, controls)}) are censored when they are "
            "treated."
        )
    time, event = Slot(follow_up.time.name, "lasted", "float"), Slot(follow_up.event.slot.name, "ended", "float")
    return rows, replace(follow_up, time=time, event=Outcome(event))
