"""The two steps of `estimate` for one arm: join the later outcomes to its stored units, and measure them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from flame_db.common.arms import NOBODY, Counts
from flame_db.engines.base import Table
from flame_db.estimation.habits import earlier_windows
from flame_db.estimation.measuring import WEIGHTS, Cohort
from flame_db.estimation.outcomes.follow_up import measure_cohort, warn_of_outcomes_without_a_clock
from flame_db.estimation.outcomes.further import FurtherOutcomes
from flame_db.estimation.survival.pseudo import PSEUDO_VALUE
from flame_db.estimation.timeline import timeline_of
from flame_db.matching.keys import ByField
from flame_db.matching.layout import Layout
from flame_db.options.later import EstimateRequest
from flame_db.options.measures import with_days_of_differences
from flame_db.pipeline.opening import Run
from flame_db.pipeline.recording import LaterFindings
from flame_db.sources.activity.feed import Feed
from flame_db.sources.activity.later import LaterMeasures, MatchedOn, with_later_measures
from flame_db.sources.activity.tables import Activity
from flame_db.sources.activity.windows import DatedUnits
from flame_db.sources.caps import capped, caps_of, with_caps
from flame_db.sources.differences import RowsWithDifferences, with_differences
from flame_db.sources.following import until_last_seen
from flame_db.sources.later import LaterRoles, LaterRows
from flame_db.sources.values import FollowUp, Outcome, Ratio, Slot
from flame_db.store.stored_run import StoredRun


@dataclass(frozen=True)
class WithOutcomes:
    """One arm's stored units, with the later outcomes."""

    units: Table
    outcomes: Mapping[str, Outcome]
    # The matched controls and treated that have no row in the source.
    absent: Counts = NOBODY
    event: Outcome | None = None
    has_competing: bool = False
    is_seen_in_part: bool = False
    measures: LaterMeasures | None = None
    # Those measures as the user would write them.
    written: Mapping[str, str] = field(default_factory=dict)
    subtracted: RowsWithDifferences | None = None


def join_outcomes(
    run: Run,
    stored: StoredRun,
    roles: LaterRoles,
    rows: LaterRows | None,
    activity: Activity | None,
    feeds: Mapping[str, Feed],
    absent_is_zero: bool,
) -> WithOutcomes:
    engine, layout, notes = run.session.engine, _layout_of(stored), run.notes
    columns, units = [*layout.unit_columns, *layout.set_columns, "status", *WEIGHTS], stored.weighted_units(engine)
    if rows:
        joined = rows.join(units, layout.ids or (layout.row_number,), columns, absent_is_zero, notes)
        found = WithOutcomes(joined.units, rows.outcomes, joined.absent, rows.event, rows.has_competing)
    else:
        found = WithOutcomes(engine.materialise(engine.sql("sources/stored_units", units=units, columns=columns)), {})
    if not (index := layout.index_date):
        return found
    first_seen, last_seen = _observed(layout, rows)
    found = replace(found, is_seen_in_part=bool(first_seen or last_seen))
    if rows and found.event and (last_seen or roles.has_date_of_event):
        end = found.outcomes[str(roles.outcome)].slot
        seen_until = rows.calendar.clock(engine, found.units, last_seen) if last_seen else None
        found = replace(found, units=until_last_seen(engine, found.units, end, found.event.slot, index, seen_until))
    if not activity:
        return found
    day, time_of_day = activity.calendar.day(engine, found.units, index), layout.dating and layout.dating.time_of_day
    dated = DatedUnits(found.units, layout.ids, day, "arm", f"{index.sql} IS NOT NULL")
    dated = dated.within(engine, activity.calendar, time_of_day or None, first_seen, last_seen)
    measures = with_later_measures(engine, dated, _matched_on(run, stored), activity, feeds, notes)
    engine.drop(found.units)
    return replace(
        found,
        units=measures.units,
        outcomes={**found.outcomes, **{name: Outcome(measures.slots[name]) for name in activity.windows}},
        measures=measures,
        written={name: activity.written(window) for name, window in measures.windows.items()},
    )


def with_later_differences(run: Run, units: WithOutcomes, roles: LaterRoles) -> WithOutcomes:
    if not roles.differences:
        return units
    slots, earlier_of = {name: outcome.slot for name, outcome in units.outcomes.items()}, {}
    if units.measures:
        slots, earlier_of = slots | units.measures.slots, units.measures.plan.earlier_of
    found = with_differences(run.session.engine, units.units, roles.differences, slots, earlier_of, "later_difference")
    return replace(
        units,
        units=found.rows,
        outcomes={**units.outcomes, **{name: Outcome(found.slots[name]) for name in roles.differences}},
        written={**units.written, **{name: str(difference) for name, difference in found.differences.items()}},
        subtracted=found,
    )


def _layout_of(stored: StoredRun) -> Layout:
    """Without the match's own time to an event."""
    layout = stored.manifest.layout
    return replace(layout, slots=tuple(slot for slot in layout.slots if slot != PSEUDO_VALUE.slot), follow_up=None)


def _observed(layout: Layout, rows: LaterRows | None) -> tuple[Slot | None, Slot | None]:
    """The source's dates, or else the match's."""
    first, last = rows.observed if rows else (None, None)
    if layout.dating:
        return first or layout.dating.observed_from, last or layout.dating.observed_until
    return first, last


def _matched_on(run: Run, stored: StoredRun) -> MatchedOn:
    layout = stored.manifest.layout
    windows = layout.dating.windows if layout.dating else {}
    own = [field.slot for field in layout.covariates if field.name not in windows]
    return MatchedOn(
        covariates=[layout.read(run.session.engine, slot) for slot in own],
        windows=[windows[field.name] for field in layout.covariates if field.name in windows],
        names=[field.name for field in layout.covariates],
        is_modelled=stored.manifest.is_modelled,
    )


def measure_joined(
    run: Run, stored: StoredRun, units: WithOutcomes, roles: LaterRoles, by: Sequence[ByField], request: EstimateRequest
) -> LaterFindings:
    engine, notes, by_name = run.session.engine, run.notes, units.outcomes
    wanted = [by_name[name] for name in (roles.outcome, *roles.further) if name]
    horizon = request.further.horizon
    follow_up, entry = None, by_name[roles.entry].slot if roles.entry else None
    if units.event and horizon:
        follow_up = FollowUp(wanted.pop(0).slot, units.event, horizon, units.has_competing, entry)
    caps = caps_of(engine, units.units, (outcome.slot for outcome in wanted), request.further.cap, notes)
    outcomes = with_caps(wanted, caps, {name: by_name[name].slot for name in caps})
    ratios = [
        Ratio(name, capped(by_name[ratio.numerator], caps), capped(by_name[ratio.denominator], caps))
        for name, ratio in roles.ratios.items()
    ]
    with run.timings.of("outcomes"), engine.scratch() as scratch:
        scratch.add(units.units)
        cohort = _cohort(run, stored, units)
        if not roles.index_date:
            by_person = [outcome for outcome in wanted if outcome.slot.name not in cohort.windows]
            warn_of_outcomes_without_a_clock(cohort, by_person, notes)
        asked = FurtherOutcomes(outcomes, ratios, by, request.work.seed, stored.manifest.is_modelled)
        measured = measure_cohort(cohort, follow_up, asked, notes)
        profile = units.measures.plan.profile if units.measures else None
        timeline = timeline_of(cohort, profile) if profile else None
    return LaterFindings(measured, units.absent, units.has_competing, units.written, timeline, caps)


def _cohort(run: Run, stored: StoredRun, units: WithOutcomes) -> Cohort:
    manifest, layout = stored.manifest, replace(_layout_of(stored), outcome=None)
    cohort = Cohort(
        run.session.engine,
        units.units,
        layout,
        manifest.estimands,
        manifest.used_up_without,
        storage=manifest.storage,
        is_seen_in_part=units.is_seen_in_part,
    )
    if not (measures := units.measures):
        return cohort
    slots, earlier_of, differences = measures.slots, measures.plan.earlier_of, {}
    if found := units.subtracted:
        slots, earlier_of, differences = slots | found.slots, earlier_of | found.earlier_of, found.differences
    windows = with_days_of_differences(measures.windows, differences)
    return replace(
        cohort,
        layout=replace(layout, pasts=tuple(measures.slots[name] for name in measures.plan.history)),
        windows=windows,
        earlier=earlier_windows(earlier_of, windows, slots.values(), differences),
    )
