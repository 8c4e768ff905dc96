"""A censored time as an ordinary outcome, for the models and the groups: its restricted mean's pseudo-value."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flame_db.common.notes import Notes
from flame_db.common.text import counted, spelled
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError
from flame_db.estimation.survival.curves import AalenJohansen, Flow, RiskSets, common_start
from flame_db.estimation.survival.life_table import LifeTable
from flame_db.sources.magnitudes import LARGEST_VALUE
from flame_db.sources.screening import ARM_NAMES, ScreenedRows, centre_of
from flame_db.sources.study import Study
from flame_db.sources.values import FollowUp, Outcome, Slot

PSEUDO_VALUE = Outcome(Slot("flame_restricted_time", "restricted_time", "float"))
_FEW_FOLLOWED = 10


def as_pseudo_values(engine: Engine, study: Study, notes: Notes) -> Study:
    """With a time to an event, the study whose outcome is the pseudo-value. Any other stays as it is."""
    if not ((follow_up := study.follow_up) and study.outcome):
        return study

    def converted(rows: ScreenedRows, weight: str, notes: Notes) -> ScreenedRows:
        table, mean = with_pseudo_values(engine, rows.table, rows.arm, weight, follow_up, notes)
        return replace(rows, table=table, centre=centre_of(0.0, follow_up.horizon, mean), binary_outcome=False)

    weight = study.slots[study.roles.sample_weight].number(engine) if study.roles.sample_weight else "1"
    return replace(
        study,
        source=converted(study.source, weight, notes),
        training=converted(study.training, "1", Notes(quiet=True)) if study.training else None,
        slots={**study.slots, PSEUDO_VALUE.slot.name: PSEUDO_VALUE.slot},
        outcome=PSEUDO_VALUE,
    )


def with_pseudo_values(
    engine: Engine, rows: Table, arm: str, weight: str, follow_up: FollowUp, notes: Notes
) -> tuple[Table, float]:
    """A copy in place of the rows, and the pseudo-values' mean. Refuses times and horizons that cannot be used."""
    name, horizon = follow_up.time.name, follow_up.horizon
    names = {"time": follow_up.time.number(engine), "event": follow_up.event.number(engine)}
    names["entry"] = follow_up.entry.number(engine) if follow_up.entry else "0"
    extents = sorted(engine.rows(engine.sql("estimation/survival/times", rows=rows, arm=arm, **names)))
    if len(extents) < 2:
        raise InputError(
            f"An arm has no unit with both {name!r} and {follow_up.event.slot.name!r}. Both arms are needed."
        )
    _, shortest, longest, negative, backward = zip(*extents, strict=True)
    if max(longest) > LARGEST_VALUE:
        raise InputError(
            f"The time {name!r} has infinite or huge values. For a unit that is still followed, give the last time of "
            "follow-up, with --query."
        )
    if sum(negative):
        raise InputError(
            f"The time {name!r} is negative in {counted(sum(negative), 'row')}, down to {spelled(min(shortest))}. "
            "Count it from the start of follow-up, or leave those rows out with --query."
        )
    if follow_up.entry and sum(backward):
        raise InputError(
            f"{follow_up.entry.name!r} is after {name!r} in {counted(sum(backward), 'row')}. Both count from the same "
            "origin, such as birth, so the outcome is the time at exit and not the length of the stay. Add them with "
            "--query."
        )
    table = LifeTable(engine, rows, follow_up, {"units": "1", "weight": weight}, arm)
    (lives,) = table
    units, flows = lives.flows("units"), lives.flows("weight")
    start = common_start(units)
    curves = [AalenJohansen(lives.times, RiskSets(flow), horizon, start) for flow in flows]
    for which, curve in enumerate(curves):
        if not curve.at_risk.any():
            raise InputError(
                f"Before --horizon {spelled(horizon)}, the two arms are never both under observation. Choose a later "
                "horizon, on the same clock as --entry."
            )
        if not curve.reaches_horizon and follow_up.entry and longest[which] >= horizon:
            raise InputError(
                f"At --horizon {spelled(horizon)}, no unit of the {ARM_NAMES[which]} arm is under observation: each "
                f"has left, or has a later {follow_up.entry.name!r}. Choose a horizon at which both arms are followed, "
                "on the same clock as --entry."
            )
        if not curve.reaches_horizon:
            raise InputError(
                f"--horizon {spelled(horizon)} is past all follow-up of the {ARM_NAMES[which]} arm, whose longest "
                f"{name!r} is {spelled(longest[which])}. Choose a horizon of at most {spelled(min(longest))}, "
                "in the same units."
            )
        followed = int(units[which].at_risk[0, -1]) if lives.times[-1] >= horizon else 0
        if followed < _FEW_FOLLOWED:
            notes.warn(
                f"The {ARM_NAMES[which]} arm has {counted(followed, 'unit')} still followed at --horizon "
                f"{spelled(horizon)}, so the end of its curve and the risk difference are rough. Choose an earlier one."
            )
    if follow_up.entry:
        # From one curve for both arms, so that where the treatment does nothing, like units have like values.
        both = Flow(flows[0].exits + flows[1].exits, flows[0].entries + flows[1].entries)
        by_arm = 2 * [AalenJohansen(lives.times, RiskSets(both), horizon, start).steady_pseudo_means()]
    else:
        by_arm = [curve.pseudo_means() for curve in curves]
    values = {PSEUDO_VALUE.slot.sql: [(lives, by_arm)]}
    with engine.scratch() as scratch:
        copy = engine.replaced(rows, table.joined(scratch, rows, values))
    return copy, float(
        np.average([curve.restricted_mean for curve in curves], weights=[flow.exits.sum() for flow in flows])
    )
