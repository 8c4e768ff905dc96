"""Rates, such as events for each year of follow-up, where the arms are not followed for equally long.

A ratio of totals weighs each unit's own rate by its follow-up. If the sick are followed for less time in one arm, that
arm's rate then looks lower with no effect at all. So each control is given the follow-up of the treated who are like
it, which is direct standardisation: its events and its time are both multiplied by

    its predicted follow-up with the treatment ÷ its predicted follow-up without it
"""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine
from flame_db.estimation.measures import Measure, ModelledOutcome

# Any other denominator, such as the number of orders, is itself an outcome, and its ratio is the plain one.
_NAMES_A_TIME = re.compile(
    r"(?i)(^|[_ ])(person|patient|member)?(hours?|days?|weeks?|months?|years?|yrs?|time|duration|exposure|follow[_ ]?up"
    r"|followed|futime|fu|py|pyrs|pyears)([_ ]|$)"
)
# So that a few controls cannot take over.
_MOST_FACTOR = 5.0


def with_equal_follow_up(engine: Engine, ratio: Measure, of_events: Collection[str], notes: Notes) -> Measure:
    """It stays as it is unless it divides by a time. The measures `of_events` have one window for all."""
    time = ratio.outcomes[1]
    if time.name in of_events or not (time.balancing and _NAMES_A_TIME.search(time.name)):
        return ratio
    notes.notice(
        f"{ratio.name!r} is a rate, so each control is weighted to have the {time.name!r} of like treated units."
    )
    untreated, treated = (f"({predicted} + {engine.literal(time.centre)})" for predicted in (time.mu0, time.mu1))
    most, least = engine.literal(_MOST_FACTOR), engine.literal(1 / _MOST_FACTOR)
    factor = (
        f"CASE WHEN {treated} >= {most} * {untreated} THEN {most} WHEN {treated} <= {least} * {untreated} THEN {least} "
        f"ELSE {treated} / {untreated} END"
    )

    def standardised(outcome: ModelledOutcome) -> ModelledOutcome:
        centre = engine.literal(outcome.centre)
        own, predicted = (f"(({value} + {centre}) * {factor} - {centre})" for value in (outcome.outcome, outcome.mu0))
        return replace(outcome, outcome=f"CASE WHEN arm = 1 THEN {outcome.outcome} ELSE {own} END", mu0=predicted)

    return replace(ratio, outcomes=list(map(standardised, ratio.outcomes)))
