"""Rows that are left out for want of an outcome, far more often in one arm than in the other."""

from __future__ import annotations

import math
from collections.abc import Sequence

from flame_db.common.notes import Notes
from flame_db.common.text import share
from flame_db.engines.base import Engine, Table
from flame_db.sources.values import Outcome

# Between the arms' shares with no outcome. Chance and the covariates seldom part them further.
_MOST_GAP = 0.1
# In standard errors.
_CLEAR = 4.0


def check_lost_outcomes(engine: Engine, rows: Table, arm: str, outcomes: Sequence[Outcome], notes: Notes) -> None:
    """`arm` is SQL for 1, 0 or NULL, whether or not a row has the outcomes."""
    for outcome in outcomes:
        arms = [f"{arm} = 0", f"{arm} = 1"]
        lacking = [f"{is_in_arm} AND {outcome.number(engine)} IS NULL" for is_in_arm in arms]
        controls, treated, lost_controls, lost_treated = engine.count_where(rows, *arms, *lacking)
        gap = abs(lost_treated / treated - lost_controls / controls)
        overall = (lost_treated + lost_controls) / (treated + controls)
        std_error = math.sqrt(overall * (1 - overall) * (1 / treated + 1 / controls))
        if gap > _MOST_GAP and gap > _CLEAR * std_error:
            notes.fail(
                "data",
                f"{outcome.slot.name!r} is missing for {share(lost_treated, treated)} of the treated but "
                f"{share(lost_controls, controls)} of the controls, and those rows are left out. If the treatment or "
                "the outcome decides who has a value, the rest are not comparable and the estimates are biased. Check "
                "that all of its data has arrived; if an empty value means 0, fill it in with --query.",
                gap,
                _MOST_GAP,
            )
