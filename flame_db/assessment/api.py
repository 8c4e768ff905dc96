"""`assess`: ranks columns of predicted effects by their error on matched pairs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from flame_db.assessment.distances import make_distance
from flame_db.assessment.errors import ModelScore, check_outcome, rank_models
from flame_db.assessment.options import AssessRequest, PairOptions
from flame_db.assessment.pairing import Pairing, PairRules, pair_up
from flame_db.common.arrays import Batch, Ints
from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError, listing
from flame_db.matching.dimensions import Dimension, dimensions_of, exact_mask, fetch_points, points, strata
from flame_db.matching.encode import encode
from flame_db.matching.layout import Layout
from flame_db.matching.sample import MODEL_ROWS, below, read_samples, shared_between
from flame_db.options.keywords import AssessKeywords
from flame_db.options.signatures import takes
from flame_db.pipeline import closing
from flame_db.pipeline.deciding import published_run, with_drift
from flame_db.pipeline.opening import PreparedJob, Run, Task, running
from flame_db.pipeline.recording import Draft, Drafts, record_of_assessment
from flame_db.record.decisions import Elbow, ModelRanking
from flame_db.record.matching import UnitCounts
from flame_db.record.run import ASSESS
from flame_db.results.assessment import Assessment
from flame_db.sources.copying import copy_source
from flame_db.sources.roles import FurtherRoles
from flame_db.sources.study import Study, read_study
from flame_db.sources.values import DRAWS
from flame_db.store.manifest import ASSESSMENT_PARTS, Manifest
from flame_db.store.stored_run import StoredRun

_MOST_CELLS = 30_000_000


@takes(AssessRequest)
def assess(source: Any = None, **options: Unpack[AssessKeywords]) -> Assessment:
    """Rank models of the treatment's effect, whose predictions are columns of the source.

    `treatment`, `outcome` and `predictions` are required. The options are those of `flame-db assess`.
    """
    request = AssessRequest.parse(options)
    task = Task(ASSESS, FurtherRoles(predictions=request.models.predictions), ASSESSMENT_PARTS, suffix="_assessment")
    with running(source, request, task) as (job, run):
        return _assess(job, run, request)


def _assess(job: PreparedJob, run: Run, request: AssessRequest) -> Assessment:
    session, roles, notes, timings = run.session, job.roles, run.notes, run.timings
    engine, options, work = session.engine, request.pairs, request.work
    with timings.of("read"):
        progress("Reading the source")
        study = read_study(engine, copy_source(engine, job.source, None, roles, notes), notes)
        session.note_source(study.source.table.rows, study.fingerprint)
        layout = Layout.of(study, "skip")
        units, _ = encode(engine, study, layout, work.seed)
        rows, sampled = _read_rows(engine, study, layout, units, request.models.max_rows, notes)
    y, arm = rows["outcome"] + layout.centre, rows["arm"]
    check_outcome(y, options.family)
    if len(set(arm)) < 2:
        raise InputError("The rows with every --exact value are all in one arm. Name fewer columns in --exact.")
    x, predicted = np.split(rows["x"], [-len(roles.predictions)], axis=1)
    with timings.of("match"):
        progress("Measuring distances")
        distance = make_distance(options.distance, x, y, arm, options.trees, work.seed, work.threads)
        progress("Matching pairs")
        rules = PairRules(
            options.min_matches, options.max_matches, options.objective, options.prune, options.candidates
        )
        pairing = pair_up(distance, arm, strata(rows, exact_mask(layout, roles.exact)), rules)
    pairs = pairing.pairs
    scores = rank_models(y, dict(zip(roles.predictions, predicted.T, strict=True)), pairs, options.family)
    ranking = _ranking(scores, pairing, options, sampled)
    _note(ranking, layout, options, notes)
    record = record_of_assessment(run, roles, _unit_counts(study, arm, pairing), ranking)

    stored = StoredRun(
        session.schema, session.run, Manifest(layout, study.source.arm_sizes, False, predictions=roles.predictions)
    )
    table = pa.table(
        {"treated": rows["unit"][pairs.treated], "control": rows["unit"][pairs.control], "distance": pairs.distance}
    )
    query = engine.sql(
        "assessment/pairs", pairs=engine.upload_table("assessment/pairs", table), units=units, manifest=stored.manifest
    )
    engine.materialise(query, session.table("pairs"))
    record = with_drift(run, published_run(run, run.session.finished_runs()), stored, record)
    drafts: Drafts = {None: Draft(record, notes)}
    return closing.finish(run, stored, drafts, Assessment, keep=request.store.keep, output=request.output)


def _read_rows(
    engine: Engine, study: Study, layout: Layout, units: Table, max_rows: int, notes: Notes
) -> tuple[Batch, bool]:
    """The covariates and then the predictions, of every row or of a sample drawn in the database."""
    sizes, roles = study.source.arm_sizes, study.roles
    samples = read_samples(engine, units, layout, sizes, [MODEL_ROWS] * 2)
    dimensions = dimensions_of(study, layout, samples, (field.name for field in layout.covariates))
    dimensions += tuple(Dimension(name, "number") for name in roles.predictions)
    room = min(max_rows, _MOST_CELLS // len(dimensions))
    wanted = shared_between(room, sizes)
    where = below([DRAWS * rows // size for rows, size in zip(wanted, sizes, strict=True)])
    rows = fetch_points(
        engine, points(engine, units, layout, dimensions, where, exact_mask(layout, roles.exact)), len(dimensions)
    )
    if sampled := sum(wanted) < sum(sizes):
        notes.notice(
            f"A random sample of {len(rows['unit']):,} of the {sum(sizes):,} rows is assessed. --max-rows changes that."
        )
    return rows, sampled


def _ranking(scores: Mapping[str, ModelScore], pairing: Pairing, options: PairOptions, sampled: bool) -> ModelRanking:
    return ModelRanking(
        errors={name: score.error for name, score in scores.items()},
        best=next(iter(scores)),
        ranking=list(scores),
        differences={name: score.behind_the_best for name, score in scores.items()},
        uplift={name: score.uplift for name, score in scores.items()},
        distance=options.distance,
        objective=options.objective,
        family=options.family,
        pairs=len(pairing.pairs),
        average_distance=float(pairing.pairs.distance.mean()),
        max_matches=list(pairing.most),
        elbow=[Elbow(max_matches=bound, average_distance=average) for bound, average in pairing.elbow.items()],
        sampled=sampled,
        sparse=pairing.sparse,
    )


def _unit_counts(study: Study, arm: Ints, pairing: Pairing) -> UnitCounts:
    return UnitCounts(
        rows=study.source.table.rows,
        excluded=study.source.excluded,
        treated=int(arm.sum()),
        control=int(len(arm) - arm.sum()),
        matched_treated=len(np.unique(pairing.pairs.treated)),
        matched_control=len(np.unique(pairing.pairs.control)),
    )


def _note(found: ModelRanking, layout: Layout, options: PairOptions, notes: Notes) -> None:
    if found.sparse:
        notes.notice("Only each unit's nearest candidates were considered (a sparse graph). --candidates changes that.")
    if layout.binary_outcome and "family" not in options.model_fields_set:
        notes.notice("The predictions are taken as risk differences. For log odds ratios, give --family binary.")
    if close := [name for name in found.ranking[1:] if (found.differences[name].ci_low or 0) <= 0]:
        notes.warn(f"These pairs cannot tell {listing(close)} from {found.best!r}. More rows would be needed.")
