"""`assess`: ranks columns of predicted effects by their error on matched pairs."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from flame_db.analysis import Timings
from flame_db.api import Prepared, finish_summary, running, write_asked_report
from flame_db.assessment.distances import make_distance
from flame_db.assessment.errors import check_outcome, rank_models
from flame_db.assessment.pairing import Pairing, PairRules, pair_up
from flame_db.assessment.result import Assessment
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError, listing
from flame_db.matching.dimensions import Dimension, dimensions_of, exact_mask, fetch_points, points, strata
from flame_db.matching.encode import encode
from flame_db.matching.layout import Layout
from flame_db.matching.sample import DRAWS, MODEL_ROWS, below, read_samples
from flame_db.matching.streaming import Batch
from flame_db.notes import Notes, progress
from flame_db.sources.study import Study, read_study
from flame_db.spec import AssessSpec
from flame_db.store import export
from flame_db.store.session import Session
from flame_db.store.stored_run import Manifest, StoredRun

_MOST_CELLS = 30_000_000
_FEW_PAIRS = 30


def assess(source: Any = None, **options: Any) -> Assessment:
    """Rank models of the treatment's effect, whose predictions are columns of the source.

    `treatment`, `outcome` and `predictions` are required. The options are those of `flame-db assess`.
    """
    spec, notes = AssessSpec.parse(options), Notes()
    with running(source, spec, notes) as (job, session):
        return _run(job, session, spec, notes)


def _run(job: Prepared, session: Session, spec: AssessSpec, notes: Notes) -> Assessment:
    engine, roles, timings = session.engine, job.roles, Timings()
    with timings.of("read"):
        progress("Reading the source")
        study = read_study(engine, job.source, None, roles, spec, notes)
        session.note_source(study.source.table.rows, study.fingerprint)
        layout = Layout.of(study, "skip")
        units, _ = encode(engine, study, layout, spec.seed)
        rows, sampled = _read_rows(engine, study, layout, units, spec, notes)
    y, arm = rows["y"] + layout.centre, rows["arm"]
    check_outcome(y, spec.family)
    if len(set(arm)) < 2:
        raise InputError("The rows with every --exact value are all in one arm. Name fewer columns in --exact.")
    x, predicted = np.split(rows["x"], [-len(roles.predictions)], axis=1)
    with timings.of("match"):
        progress("Measuring distances")
        distance = make_distance(spec.distance, x, y, arm, spec.trees, spec.seed, spec.threads)
        progress("Matching pairs")
        rules = PairRules(spec.min_matches, spec.max_matches, spec.objective, spec.prune, spec.candidates)
        pairing = pair_up(distance, arm, strata(rows, exact_mask(layout, roles.exact)), rules)
    pairs = pairing.pairs
    found = rank_models(y, dict(zip(roles.predictions, predicted.T, strict=True)), pairs, spec.family)
    found |= {
        "treatment": roles.treatment,
        "outcome": roles.outcome,
        "covariates": list(roles.covariates),
        "id": list(roles.ids),
    }
    found |= _pairing_json(pairing, spec, study, arm, sampled)
    _note(found, layout, spec, notes)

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
    summary = finish_summary(found, job, session, spec, notes, timings)
    session.save(summary, stored.manifest.to_json(), None)
    summary["published"] = session.publish(stored.selects(engine), spec.keep)
    if spec.output:
        export.write_table(engine.batches(stored.select(engine, "pairs", ordered=True)), spec.output)
    write_asked_report(job, stored, summary, spec)
    return Assessment(job.workspace.store, stored, summary)


def _read_rows(
    engine: Engine, study: Study, layout: Layout, units: Table, spec: AssessSpec, notes: Notes
) -> tuple[Batch, bool]:
    """The covariates and then the predictions, of every row or of a sample drawn in the database."""
    sizes, roles = study.source.arm_sizes, study.roles
    samples = read_samples(engine, units, layout, sizes, [MODEL_ROWS] * 2)
    dimensions = dimensions_of(study, layout, samples, (field.name for field in layout.covariates))
    dimensions += tuple(Dimension(name, "number") for name in roles.predictions)
    # A rare arm is kept whole, and the other gets the rest of the room.
    room = min(spec.max_rows, _MOST_CELLS // len(dimensions))
    wanted = [min(size, max(room // 2, room - other)) for size, other in zip(sizes, sizes[::-1], strict=True)]
    where = below([DRAWS * rows // size for rows, size in zip(wanted, sizes, strict=True)])
    rows = fetch_points(
        engine, points(engine, units, layout, dimensions, where, exact_mask(layout, roles.exact)), len(dimensions)
    )
    if sampled := sum(wanted) < sum(sizes):
        notes.notice(
            f"A random sample of {len(rows['y']):,} of the {sum(sizes):,} rows is assessed. --max-rows changes that."
        )
    return rows, sampled


def _pairing_json(pairing: Pairing, spec: AssessSpec, study: Study, arm: Any, sampled: bool) -> dict[str, Any]:
    pairs = pairing.pairs
    return {
        **{name: getattr(spec, name) for name in ("distance", "objective", "family")},
        "pairs": len(pairs),
        "average_distance": float(pairs.distance.mean()),
        "max_matches": list(pairing.most),
        "elbow": [{"max_matches": bound, "average_distance": average} for bound, average in pairing.elbow.items()],
        "sampled": sampled,
        "sparse": pairing.sparse,
        "units": {
            "rows": study.source.table.rows,
            "excluded": study.source.excluded,
            "treated": int(arm.sum()),
            "control": int(len(arm) - arm.sum()),
            "matched_treated": len(np.unique(pairs.treated)),
            "matched_control": len(np.unique(pairs.control)),
        },
    }


def _note(found: dict[str, Any], layout: Layout, spec: AssessSpec, notes: Notes) -> None:
    units = found["units"]
    if found["sparse"]:
        notes.notice("Only each unit's nearest candidates were considered (a sparse graph). --candidates changes that.")
    if layout.binary_outcome and "family" not in spec.model_fields_set:
        notes.notice("The predictions are taken as risk differences. For log odds ratios, give --family binary.")
    if found["pairs"] < _FEW_PAIRS or max(units[f"matched_{arm}"] / units[arm] for arm in ("treated", "control")) < 0.8:
        notes.warn(
            f"{found['pairs']:,} pairs hold {units['matched_treated']:,} of {units['treated']:,} treated "
            "units. The ranking speaks for those alone: add rows, or name fewer columns in --exact."
        )
    others = {name: gap for name, gap in found["differences"].items() if name != found["best"]}
    if close := [name for name, gap in others.items() if gap["ci_low"] is None or gap["ci_low"] <= 0]:
        notes.warn(f"These pairs cannot tell {listing(close)} from {found['best']!r}. More rows would be needed.")
