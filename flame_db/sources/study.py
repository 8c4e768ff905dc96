"""Works out how to read each column of the copied source."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from flame_db.common.arms import ByArm
from flame_db.common.notes import Notes
from flame_db.common.text import number
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.errors import InputError
from flame_db.record.effects import Cap
from flame_db.sources.activity.profile import Profile
from flame_db.sources.caps import capped, caps_of, with_caps
from flame_db.sources.codes import check_covariates_for_codes
from flame_db.sources.coding import EXTENTS_AT_ONCE, Coding, choose_codings, measure
from flame_db.sources.copies import CopiesCheck
from flame_db.sources.copying import SourceCopy, stacked
from flame_db.sources.hindsight import check_dates_of_treatment
from flame_db.sources.labels import arms_against, meaning, split_arms
from flame_db.sources.magnitudes import LARGEST_VALUE, check_not_tiny, check_varies, unit_for
from flame_db.sources.outcomes import has_competing, read_end, read_entry, read_event, read_outcome
from flame_db.sources.repeats import check_repeated_keys
from flame_db.sources.roles import Roles
from flame_db.sources.screening import ScreenedRows, describe_lacks, screen
from flame_db.sources.take_up import read_take_up
from flame_db.sources.tally import Tally
from flame_db.sources.treated_whole import with_treated_clusters
from flame_db.sources.values import (
    NO_DATE,
    NOT_COVERED,
    NOT_ELIGIBLE,
    Dating,
    FollowUp,
    Outcome,
    Ratio,
    Slot,
    indicator,
)

MAX_SUBGROUPS = 200
_IN_ANOTHER_ARM = "in another arm"
# The words for the rows that are left out for each reason.
LEFT_OUT = {
    NOT_ELIGIBLE: "not eligible on the date that they drew",
    NOT_COVERED: "with a window outside the activity",
    NO_DATE: "with no index date",
}
# Where every unit has an index date: its time from that, and whether the time ended in the event.
TIME_FOLLOWED = Slot("flame_time", "time_followed", "float")
EVENT_FOLLOWED = Slot("flame_event", "followed_to_event", "float")


@dataclass(frozen=True)
class Study:
    """The copied source and what was learned about it."""

    roles: Roles
    source: ScreenedRows
    # The rows of --holdout-from, which hold the treatment, outcome and covariates in the same slots.
    training: ScreenedRows | None
    slots: Mapping[str, Slot]
    outcome: Outcome | None
    codings: Mapping[str, Coding]
    categorical: frozenset[str]
    further: tuple[Outcome, ...] = ()
    follow_up: FollowUp | None = None
    ratios: tuple[Ratio, ...] = ()
    dating: Dating | None = None
    profile: Profile | None = None
    caps: Mapping[str, Cap] = field(default_factory=dict)
    # Where the arms are those of an instrument: the treatment itself.
    take_up: Outcome | None = None
    is_take_up_binary: bool = False

    @property
    def fingerprint(self) -> str:
        return "-".join(rows.fingerprint for rows in (self.source, self.training) if rows)


def read_study(
    engine: Engine,
    copied: SourceCopy,
    notes: Notes,
    *,
    horizon: float | None = None,
    cap: float | None = None,
    drops_missing: bool = False,
    matches_on_bins: bool = False,
    rescales_outcome: bool = False,
) -> Study:
    roles, slots, categorical, everything = copied.roles, copied.slots, copied.categorical, copied.everything(engine)
    first = _first_outcome(engine, everything, roles, slots, notes)
    others = [
        read_outcome(engine, copied.tables[0], slots[name], notes) for name in roles.further if name != roles.take_up
    ]
    amounts = others if roles.event or not first else [first, *others]
    caps = caps_of(engine, copied.tables[0], (reading.slot for reading in amounts), cap, notes)
    first = first and capped(first, caps)
    further = tuple(with_caps(others, caps, slots))
    event = first if roles.has_date_of_event else None
    if roles.event and not event:
        event = read_event(engine, everything, slots[roles.event], roles.event_value, notes)
    competes, entry = bool(event and has_competing(event)), read_entry(slots[roles.entry]) if roles.entry else None
    if first and event and copied.dating:
        first = Outcome(replace(TIME_FOLLOWED, name=first.slot.name))
        event = Outcome(replace(EVENT_FOLLOWED, name=event.slot.name))
    # In risk sets an outcome counts from the set's date, so it is measured only after the matching.
    outcome = None if roles.risk_sets else first
    further = (first, *further) if first and not (outcome or event) else further
    needed = (first, event) if outcome or event else ()
    needs = {with_no(reading.slot.name): f"{reading.number(engine)} IS NOT NULL" for reading in needed if reading}
    if drops_missing:
        present = (f"{slots[name].value(engine)} IS NOT NULL" for name in roles.covariates)
        needs["with a missing covariate (--missing drop)"] = f"({' AND '.join(present)})"
    needs |= {with_no(name): f"{slots[name].value(engine)} IS NOT NULL" for name in roles.predictions}
    screened = _screened(engine, copied, needs, Outcome(slots[roles.proxy]) if roles.proxy else outcome, notes)
    if outcome and not event and not copied.has_derived_outcome:
        check_varies(outcome.slot.name, screened[0].ends, "the source that takes part")
    if outcome and rescales_outcome and not (event or roles.prognosis):
        outcome = replace(outcome, unit=unit_for(screened[0].ends))
        screened = [rows.in_units_of(outcome.unit) for rows in screened]
    elif name := roles.proxy or (outcome and outcome.slot.name):
        check_not_tiny(name, screened[0].ends)
    if (weight_unit := screened[0].weight_unit) != 1:
        notes.notice(
            f"The weights in {roles.sample_weight!r} are divided by {number(weight_unit)}, to be of a usual size."
        )

    source, covariates = screened[0], [slots[name] for name in roles.covariates]
    taking_part = engine.sql("sources/some_rows", rows=source.table, where=f"{source.arm} IS NOT NULL")
    tally, copies = Tally(engine, taking_part if source.excluded else source.table), None
    if outcome and not roles.cluster:
        outcomes = [*(reading.slot for reading in needed if reading), *(slots[name] for name in roles.further)]
        copies = CopiesCheck(tally, source, outcomes, covariates)

    # Where numbers are used as they are, only the bins that are matched or reported on are news.
    binned = [name for name in roles.covariates if matches_on_bins or name in (*roles.exact, *roles.by)]
    aside, unbinned = Notes(quiet=True), [name for name in roles.covariates if name not in binned]
    codings = _codings(tally, screened, [slots[name] for name in binned], roles, categorical, notes)
    codings |= _codings(tally, screened, [slots[name] for name in unbinned], roles, categorical, aside)
    for finding in aside.findings:
        notes.add(finding)
    for warning in aside.warnings:
        notes.warn(warning)
    only_in_by = [slots[name] for name in roles.by if name not in codings]
    codings |= _codings(tally, screened[:1], only_in_by, roles, categorical, notes)
    slots = {**slots, **{name: coding.slot for name, coding in codings.items()}}
    if not check_repeated_keys(engine, source, copied, outcome, notes) and copies:
        copies.judge(notes)
    time = first.slot if first and event else None
    if not roles.treated_from:
        check_dates_of_treatment(engine, screened[0], copied.possible_starts, time, notes)
    for name, columns in roles.subgroupings.items():
        check_subgroups(name, [len(codings[column].labels) for column in columns])
    follow_up = FollowUp(first.slot, event, horizon, competes, entry) if first and event and horizon else None
    if follow_up and roles.treated_from and (open_ended := screened[0].lacking.get(with_no(str(roles.outcome)))):
        raise InputError(
            f"{roles.outcome!r} is empty in {open_ended:,} rows. For a unit that is still followed, give the last "
            "date of follow-up, with --query."
        )
    training = screened[1] if len(screened) > 1 else None
    parts = {
        name: capped(read_outcome(engine, copied.tables[0], slots[name], notes), caps) for name in roles.ratio_parts
    }
    ratios = tuple(
        Ratio(name, parts[ratio.numerator], parts[ratio.denominator]) for name, ratio in roles.ratios.items()
    )
    take_up, is_take_up_binary = (
        read_take_up(engine, source, slots[roles.take_up], notes) if roles.take_up else (None, False)
    )
    return Study(
        roles=roles,
        source=source,
        training=training,
        slots=slots,
        outcome=outcome,
        codings=codings,
        categorical=categorical,
        further=further,
        follow_up=follow_up,
        ratios=ratios,
        dating=copied.dating,
        profile=copied.profile,
        caps=caps,
        take_up=take_up,
        is_take_up_binary=is_take_up_binary,
    )


def with_no(name: str) -> str:
    """The words for the rows that are left out for want of a column."""
    return f"with no {name!r}"


def _first_outcome(
    engine: Engine, rows: TableOrQuery, roles: Roles, slots: Mapping[str, Slot], notes: Notes
) -> Outcome | None:
    if roles.outcome and roles.event and roles.treated_from:
        return read_end(slots[roles.outcome], slots[roles.treated_from])
    return read_outcome(engine, rows, slots[roles.outcome], notes) if roles.outcome else None


def treated_sql(engine: Engine, copied: SourceCopy) -> str:
    """SQL for 0 in the control arm and 1 in any other, from the treatment's own column."""
    roles, values = copied.roles, copied.treatment_values
    if roles.control_value is None:
        treated, control = split_arms(roles.treatment, values, roles.treated_value)
    else:
        arms, control = arms_against(roles.treatment, values, roles.control_value)
        treated = [value for arm in arms for value in arm]
    return indicator(engine, copied.slots[roles.treatment], treated, control)


def with_clusters_found(engine: Engine, copied: SourceCopy, notes: Notes) -> SourceCopy:
    """Before any unit has taken an index date."""
    roles = copied.roles
    if roles.treatment == roles.treated_from:
        arm = f"CASE WHEN {copied.slots[roles.treatment].value(engine)} IS NULL THEN 0 ELSE 1 END"
    else:
        arm = treated_sql(engine, copied)
    roles = with_treated_clusters(engine, copied.tables[0], arm, roles, copied.possible_clusters, notes)
    slots = {slot.name: slot for slot in copied.possible_clusters if slot.name in roles.columns}
    return replace(copied, roles=roles, slots=slots | {n: s for n, s in copied.slots.items() if n in roles.columns})


def _arm_sql(engine: Engine, copied: SourceCopy) -> tuple[str, list[Any]]:
    """SQL for 1, 0 or NULL, and the treatment's values that are in neither arm."""
    roles, slots, values, has_date = copied.roles, copied.slots, copied.treatment_values, ""
    if roles.treated_from and not (copied.dating and copied.dating.treated_from is None):
        has_date = f"CASE WHEN {slots[roles.treated_from].value(engine)} IS NULL THEN 0 ELSE 1 END"
    if has_date and not engine.count_where(copied.tables[0], f"{has_date} = 0")[0]:
        raise InputError(
            f"Every row has a {roles.treated_from!r}, so each control would be known to last until it is treated. "
            f"Add those who were never treated. If one value means never, give --na {roles.treated_from}=VALUE. "
            "For a roll-out that reaches everyone, give a row for each period, and --time."
        )
    if roles.treatment == roles.treated_from:
        return has_date, []
    arms = split_arms(roles.treatment, values, roles.treated_value, roles.control_value)
    treated = indicator(engine, slots[roles.treatment], *arms)
    if has_date:
        disagree = ByArm(
            *engine.count_where(copied.tables[0], *(f"{treated} = {arm} AND {has_date} <> {arm}" for arm in (0, 1)))
        )
        if any(disagree):
            raise InputError(
                f"{disagree.treated:,} treated rows have no {roles.treated_from!r}, and {disagree.control:,} controls "
                "have one. It is the date of treatment, empty if never. Correct it with --query, or leave out "
                "--treatment."
            )
    return treated, [value for value in values if meaning(value) is not None and not any(value in arm for arm in arms)]


def _screened(
    engine: Engine, copied: SourceCopy, needs: Mapping[str, str], outcome: Outcome | None, notes: Notes
) -> list[ScreenedRows]:
    roles, slots = copied.roles, copied.slots
    treatment, (treated, others) = slots[roles.treatment], _arm_sql(engine, copied)
    weight = slots[roles.sample_weight] if roles.sample_weight else None
    # Rows that are out by design, or that have had a warning of their own.
    set_aside = {}
    if copied.dating:
        for reason, words in LEFT_OUT.items():
            set_aside[words] = f"coalesce({copied.dating.left_out.sql} = {engine.literal(reason)}, FALSE)"
    if others:
        set_aside[_IN_ANOTHER_ARM] = f"{indicator(engine, treatment, others, ())} IS NOT NULL"

    def screened(at: int, where: str, names: Sequence[str], more: Mapping[str, str]) -> ScreenedRows:
        requirements = {with_no(treatment.name): f"{treated} IS NOT NULL", **needs, **more}
        for words, is_aside in set_aside.items():
            requirements = {lacking: f"({is_aside} OR {need})" for lacking, need in requirements.items()}
            requirements[words] = f"NOT ({is_aside})"
        columns = [slots[name] for name in names]
        measured = [slots[name] for name in roles.covariates[:EXTENTS_AT_ONCE]]
        return screen(
            engine, copied.tables[at], where, columns, treated, requirements, outcome, None if at else weight, measured
        )

    cluster = slots[roles.cluster] if roles.cluster else None
    of_design = _design_needs(engine, weight, cluster)
    of_design |= {with_no(name): f"{slots[name].value(engine)} IS NOT NULL" for name in roles.scores}
    parts = [screened(0, "the source", list(slots), of_design)]
    _check_scores(engine, parts[0], roles, slots)
    parts += [screened(1, "--holdout-from", roles.trained_on, {})] if len(copied.tables) > 1 else []
    for part, where in zip(parts, ("rows", "rows of --holdout-from"), strict=False):
        counts = f"{part.excluded:,} of {part.table.rows:,} {where} are excluded: {describe_lacks(part.lacking)}."
        by_design = sum(part.lacking.get(words, 0) for words in set_aside if words != LEFT_OUT[NO_DATE])
        without_outcome = max(part.lacking.get(with_no(str(name)), 0) for name in (roles.outcome, roles.event))
        if part.excluded > by_design:
            whose = "no outcome's estimates" if roles.further else "the estimates do not"
            how = " in ways that the covariates do not show" if part.excluded <= by_design + without_outcome else ""
            notes.warn(f"{counts} If they differ from the rest{how}, {whose} speak for them.")
        elif part.excluded:
            notes.notice(counts)
    return parts


def _check_scores(engine: Engine, rows: ScreenedRows, roles: Roles, slots: Mapping[str, Slot]) -> None:
    if not roles.scores:
        return
    taking_part = engine.sql("sources/some_rows", rows=rows.table, where=f"{rows.arm} IS NOT NULL")
    ranges = engine.ranges(taking_part, *(slots[name].number(engine) for name in roles.scores))
    for name, (low, high) in zip(roles.scores, ranges, strict=True):
        if name == roles.propensity and not 0 <= low <= high <= 1:
            raise InputError(
                f"--propensity needs chances from 0 to 1, but {name!r} runs from {number(low)} to {number(high)}. "
                "Convert percentages or log odds with --query."
            )
        if max(-low, high) > LARGEST_VALUE:
            raise InputError(f"--prognosis {name!r} has infinite or huge values. Remove or replace them with --query.")


def check_subgroups(name: str, levels_of_columns: Sequence[int]) -> None:
    if (levels := math.prod(levels_of_columns)) > MAX_SUBGROUPS:
        raise InputError(
            f"--by {name} would give {levels:,} subgroups and the limit is {MAX_SUBGROUPS}. "
            "Group its values with --bins or --query."
        )


def _design_needs(engine: Engine, weight: Slot | None, cluster: Slot | None) -> dict[str, str]:
    needs = {}
    if weight:
        needs[f"with a zero or missing {weight.name!r}"] = f"coalesce({weight.number(engine)}, 0) <> 0"
    if cluster:
        needs[with_no(cluster.name)] = f"{cluster.value(engine)} IS NOT NULL"
    return needs


def _codings(
    tally: Tally,
    parts: Sequence[ScreenedRows],
    slots: Sequence[Slot],
    roles: Roles,
    categorical: frozenset[str],
    notes: Notes,
) -> dict[str, Coding]:
    """Levels and bins come from the rows that take part, so an excluded row changes nothing."""
    engine, known = tally.engine, parts[0].extents if len(parts) == 1 and not parts[0].excluded else {}
    if len(parts) > 1:
        tally = Tally(
            engine, stacked(engine, [(part.table, part.arm if part.excluded else None) for part in parts], slots)
        )
    others = [slot for slot in slots if slot not in known]
    extents = {**known, **dict(zip(others, measure(engine, tally.rows, others), strict=True))}
    columns = [(slot, extents[slot]) for slot in slots]
    ordered = [(slot, extent) for slot, extent in columns if slot.name not in categorical]
    check_covariates_for_codes(engine, tally.rows, ordered, roles.measured.values(), notes)
    return choose_codings(tally, columns, roles.bins, categorical, notes)
