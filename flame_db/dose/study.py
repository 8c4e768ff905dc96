"""`match` with a dose, step by step: read, cut into levels, match each level to the others, publish."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from flame_db.common.progress import progress, start_part
from flame_db.common.text import counted
from flame_db.dose.curve import LevelMean, mean_at_level, slope_through
from flame_db.dose.levels import FEWEST_UNITS, Levels, cuts_of_dose, in_two_halves, levels_of
from flame_db.pipeline import closing
from flame_db.pipeline.analysis import analyse_in_turn
from flame_db.pipeline.deciding import with_decisions
from flame_db.pipeline.estimating import Analysis, Pass
from flame_db.pipeline.match import store_tables, study_of, task_of
from flame_db.pipeline.opening import PreparedJob, Run, running
from flame_db.pipeline.recording import Draft, Drafts, record_of_arms, record_of_match, with_families
from flame_db.pipeline.request import MatchRequest
from flame_db.record.dose import DoseCurve, DoseLevel
from flame_db.record.effects import MEAN, SLOPE, EffectFigures
from flame_db.record.matching import UnitCounts
from flame_db.record.run import Record
from flame_db.results.result import Result
from flame_db.sources.copying import copy_source
from flame_db.store.manifest import DOSE_PARTS, Manifest
from flame_db.store.stored_run import StoredRun, arm_prefix
from flame_db.store.summary_tables import dose_curve_table, effects_table

# For those who have no comparable unit at a level, only the model speaks. A level may have so many of them.
_MOST_WITHOUT_OVERLAP = 0.05
# With fewer effective units, a mean rests on a few that are heavily reused, and its interval cannot be trusted.
_FEWEST_EFFECTIVE_UNITS = 20


@dataclass(frozen=True)
class _LevelRun:
    draft: Draft
    manifest: Manifest
    # None if it is left out.
    mean: LevelMean | None


def run_dose(source: Any, request: MatchRequest) -> Result:
    with running(source, request, task_of(request)) as (job, run):
        session, engine = run.session, run.session.engine
        levels = _read(job, run, request)
        matchable = [level for level in levels.levels if level.units >= FEWEST_UNITS]
        analyses = analyse_in_turn(_analyses(run, request, levels, matchable))
        found: dict[str, _LevelRun] = {}
        for place, level in enumerate(matchable):
            start_part(place, len(matchable))
            progress(f"Level {level.level} of {len(levels.levels)}")
            analysis, (matched,) = next(analyses)
            found[str(level.level)] = _measured(run, levels, level, analysis, matched)
        engine.drop(levels.rows)
        means = [each.mean for each in found.values() if each.mean]
        with run.timings.of("effects"):
            slope = slope_through(means, levels.dose)
        drafts = _with_bands(with_families({arm: each.draft for arm, each in found.items()}))
        _tell_of_left_out(levels, len(means), drafts)
        whole = _record_of_whole(run, levels, drafts, slope)

        progress("Storing the result")
        manifests = {arm: each.manifest for arm, each in found.items()}
        stored = StoredRun(session.schema, session.run, replace(next(iter(manifests.values())), arms=manifests))
        assert whole.dose
        stored.save(engine, "dose_curve", dose_curve_table(session.run, whole.dose))
        stored.save(engine, "effects", effects_table(session.run, whole.effects, []))
        stored, drafts = with_decisions(run, stored, drafts, {})
        as_result = partial(Result, index=job.source.index)
        return closing.finish(
            run, stored, drafts, as_result, keep=request.store.keep, output=request.output, whole=whole
        )


def _read(job: PreparedJob, run: Run, request: MatchRequest) -> Levels:
    engine, notes = run.session.engine, run.notes
    with run.timings.of("read"):
        progress("Reading the source")
        copied = copy_source(engine, job.source, None, job.roles, notes, in_place=True)
        cuts = cuts_of_dose(engine, copied, notes)
        copied = in_two_halves(engine, copied, cuts, notes)
    whole = study_of(run, copied, request)
    run.session.note_source(whole.source.table.rows, whole.fingerprint)
    with run.timings.of("read"):
        return levels_of(engine, whole, cuts, request.work.seed)


def _analyses(run: Run, request: MatchRequest, levels: Levels, matchable: Sequence[DoseLevel]) -> Iterator[Analysis]:
    for place, level in enumerate(matchable):
        of_level, study = replace(run, notes=run.notes.quiet_copy()), levels.study_at(run.session.engine, level)
        yield Analysis(of_level, study, request, arm_prefix(place), estimands=("atc",), levels=len(matchable))


def _measured(run: Run, levels: Levels, level: DoseLevel, analysis: Analysis, matched: Pass) -> _LevelRun:
    engine, of_level = run.session.engine, analysis.run
    manifest = replace(matched.manifest, outcome_parts=DOSE_PARTS)
    stored = StoredRun(run.session.schema, run.session.run, manifest, str(level.level), analysis.prefix)
    record = replace(record_of_match(of_level, analysis.study, [matched]), treatment=levels.dose.name)
    store_tables(run, stored, record, matched)
    mean = None
    if record.groups:
        with run.timings.of("effects"):
            mean = mean_at_level(stored.cohort(engine), levels.dose, levels.sampled_share)
    level = _judged(level, record, mean)
    if level.left_out or mean is None:
        # What else went wrong with it no longer matters.
        record = replace(record, level=level, effects={MEAN: EffectFigures()})
        return _LevelRun(Draft(record, run.notes.quiet_copy()), manifest, None)
    # Its own notices speak of a comparison with the other levels, which is not what was asked.
    notes = replace(of_level.notes, notices=list(run.notes.notices))
    dose = min(max(mean.dose, level.dose_low), level.dose_high)
    record = replace(record, level=replace(level, dose=dose), effects={MEAN: mean.figures})
    return _LevelRun(Draft(record, notes), manifest, mean)


def _judged(level: DoseLevel, record: Record, mean: LevelMean | None) -> DoseLevel:
    """With its overlap and balance, and any reason to leave it out."""
    if mean is None:
        return replace(level, overlap=0.0, left_out="None of its units is like any unit of the other levels.")
    without_overlap = (1 - mean.share) * (1 - record.units.matched_control / record.units.control)
    effective, left_out = mean.effect.figures.effective_treated, None
    if without_overlap > _MOST_WITHOUT_OVERLAP:
        left_out = f"{without_overlap:.0%} of all units are of a kind that hardly ever gets this dose."
        left_out = f"{left_out} {record.unmatched.get('control', '')}".strip()
    elif effective < _FEWEST_EFFECTIVE_UNITS:
        left_out = (
            f"Too few kinds of unit get this dose: to stand for everyone, its units count as only {effective:.0f}."
        )
    imbalance = max((row.smd_left for row in record.balance), default=0.0)
    return replace(
        level, overlap=1 - without_overlap, imbalance=imbalance, effective_units=effective, left_out=left_out
    )


def _with_bands(drafts: Drafts) -> Drafts:
    """Each level's estimate and intervals, from its record."""
    with_bands: Drafts = {}
    for arm, draft in drafts.items():
        assert draft.record.level
        assert draft.record.effects
        mean = draft.record.effects[MEAN]
        level = replace(
            draft.record.level,
            estimate=mean.estimate,
            std_error=mean.std_error,
            ci_low=mean.ci_low,
            ci_high=mean.ci_high,
            band_low=mean.joint_ci_low,
            band_high=mean.joint_ci_high,
        )
        with_bands[arm] = replace(draft, record=replace(draft.record, level=level))
    return with_bands


def _tell_of_left_out(levels: Levels, estimated: int, drafts: Drafts) -> None:
    name, count = levels.dose.name, len(levels.levels)
    remedy = (
        "If a covariate is no confounder, leave it out with --exclude. If all are, choose with --query the units that "
        "could have got any dose."
    )
    for draft in drafts.values():
        if estimated < 2:
            found = f"Fewer than two levels of {name!r} go to every kind of unit, so no doses can be compared."
            draft.notes.fail("overlap", f"{found} {remedy}", estimated / count)
        elif estimated < count:
            found = f"Too few kinds of unit get {count - estimated} of the {count} levels of {name!r}."
            draft.notes.caution(
                "overlap", f"{found} The curve and its slope leave those out. {remedy}", estimated / count
            )


def _record_of_whole(run: Run, levels: Levels, drafts: Drafts, slope: EffectFigures) -> Record:
    records = {str(arm): draft.record for arm, draft in drafts.items()}
    listed = []
    for level in levels.levels:
        too_small = replace(level, left_out=f"It has only {counted(level.units, 'unit')}.")
        record = records.get(str(level.level))
        listed.append(record.level if record and record.level else too_small)
    curve, source = DoseCurve(levels=listed, sampled_share=levels.sampled_share), levels.whole.source
    units = UnitCounts(
        rows=source.table.rows,
        excluded=source.excluded,
        treated=sum(source.arm_sizes),
        control=0,
        matched_treated=sum(level.units for level in curve.estimated),
        matched_control=0,
    )
    return replace(record_of_arms(run, records), units=units, dose=curve, effects={SLOPE: slope})
