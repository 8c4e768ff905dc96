"""Weights for attrition, so that the rows which have the outcome stand for those which lack it too.

    attrition weight = 1 ÷ the chance of having the outcome, given the arm and the covariates

That is valid if the outcome is missing at random given those. Once `calibration.py` has fitted it to the whole table,
it serves as a sampling weight, or multiplies the user's. The limits are our own heuristics.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Bools
from flame_db.common.notes import Notes
from flame_db.common.progress import progress
from flame_db.engines.base import DerivedTable, Engine, Scratch, Table
from flame_db.estimation.calibration import Attrition, calibrated_weights
from flame_db.matching.cells import Cells
from flame_db.matching.encode import encode
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample, Stratum, fitting_rows, read_strata, sample_from
from flame_db.record.matching import ATTRITION_WEIGHT
from flame_db.scores.sampling import MOST_STOOD_FOR, Response, outcome_means, response_of
from flame_db.scores.terms import Coefficients
from flame_db.scores.variables import ARM, values_of, variables_of
from flame_db.scores.writer import ScoreWriter
from flame_db.sources.copying import SourceCopy
from flame_db.sources.study import Study, read_study, with_no
from flame_db.sources.values import Slot

_WEIGHT = Slot(ATTRITION_WEIGHT, "attrition_weight", "float")
# So small a share of an arm cannot move an effect by much, whoever they are.
_FEW_LOST = 0.01
# Between the arms' shares with no outcome, among units with the same covariates.
_MOST_GAP = 0.1
# In standard errors.
_CLEAR = 4.0
# Past this share, the treated that no weight can stand for are worth a caution.
_MOST_UNREPRESENTED = 0.05


def with_attrition_weights(
    engine: Engine, copied: SourceCopy, study: Study, seed: int, may_weigh: bool, notes: Notes
) -> Study:
    """The study stays as it is unless the covariates tell who lacks the outcome."""
    roles, source = study.roles, study.source
    lost = {name: source.lacking.get(with_no(name), 0) for name in (roles.outcome, roles.event) if name}
    if max(lost.values(), default=0) <= _FEW_LOST * min(source.arm_sizes):
        return study
    progress("Learning who has the outcome")
    name, everyone = max(lost, key=lost.__getitem__), _whether_or_not_seen(engine, copied)
    layout = Layout.of(everyone, "category")
    with engine.scratch() as scratch:
        units = scratch.add(encode(engine, everyone, layout, seed)[0])
        sizes = everyone.source.arm_sizes
        # In risk sets, an outcome is not yet measured.
        value = study.outcome.number(engine) if study.outcome else engine.literal(0.0)
        seen = f"CASE WHEN {source.arm} IS NOT NULL THEN {value} END"
        strata = [Stratum("TRUE", sizes, fitting_rows(engine, layout, sizes))]
        (arms,) = read_strata(engine, units, layout, strata, [f"{seen} AS seen"])
        sample = Sample.joined([sample_from(arm, layout) for arm in arms])
        arm, outcome = (np.concatenate([each[name] for each in arms]).astype(float) for name in ("arm", "seen"))
        variables, is_treated, has_outcome = variables_of(engine, layout, sample), arm == 1, ~np.isnan(outcome)
        values = values_of(variables, sample) | {ARM: arm}
        response = response_of(variables, values, has_outcome)
        if not (copied.dating and copied.dating.observed):
            _check_gap(name, response, is_treated, has_outcome, notes)
        if not response.follows_covariates:
            return study
        _tell(name, response, is_treated, may_weigh, notes)
        if not may_weigh:
            return study
        table = _weighted(engine, scratch, units, layout, seen, response, outcome_means(variables, values, outcome))
    engine.drop(source.table)
    return replace(
        study,
        roles=replace(roles, sample_weight=_WEIGHT.name),
        source=replace(source, table=table, weight_unit=1.0),
        slots={**study.slots, _WEIGHT.name: _WEIGHT},
    )


def _weighted(
    engine: Engine,
    scratch: Scratch,
    units: Table,
    layout: Layout,
    outcome: str,
    response: Response,
    means: ByArm[Coefficients],
) -> Table:
    """The source's rows with their weights."""
    writer, columns = ScoreWriter(engine, scratch, layout.has_excluded), ["unit", *(slot.sql for slot in layout.slots)]
    untreated, treated = map(writer.sum, means)
    scores = {"untreated": untreated, "lift": f"{treated} - {untreated}", "stands_for": response.weight_sql(writer)}
    scored = scratch.materialise(writer.statement(units, [*columns, "arm"], scores))
    taking_part = Cells.of_units(engine, layout, engine.sql("sources/some_rows", rows=scored, where="arm IS NOT NULL"))
    (weight,) = calibrated_weights(taking_part, [Attrition(outcome, "untreated", "lift", "stands_for")])
    values = {column: column for column in columns} | {_WEIGHT.sql: f"{layout.weight_sql(engine)} * {weight}"}
    return engine.materialise(engine.sql("sources/recoded", rows=scored, values=values))


def _whether_or_not_seen(engine: Engine, copied: SourceCopy) -> Study:
    """The same study with no outcome, so that the rows which lack it take part. It does not own the rows."""
    rows = copied.tables[0]
    roles = replace(copied.roles, outcome=None, event=None, further=(), ratios={})
    borrowed = replace(copied, tables=[DerivedTable(rows.sql, rows.rows, ())], roles=roles, possible_keys=())
    return read_study(engine, borrowed, Notes(quiet=True))


def _check_gap(name: str, response: Response, is_treated: Bools, has_outcome: Bools, notes: Notes) -> None:
    """What the covariates do not explain of the difference between the arms."""
    lacking = [1 - float(chances[is_treated].mean()) for chances in response.chances]
    gap = abs(lacking[1] - lacking[0])
    std_error = math.sqrt(has_outcome.var() * (1 / is_treated.sum() + 1 / (~is_treated).sum()))
    if gap > _MOST_GAP and gap > _CLEAR * std_error:
        notes.fail(
            "data",
            f"{name!r} is missing for {lacking[1]:.1%} of the treated but {lacking[0]:.1%} of the controls who are "
            "like them, and those rows are left out. If the treatment or the outcome decides who has a value, the rest "
            "are not comparable and the estimates are biased. Check that all of its data has arrived; if an empty "
            "value means 0, fill it in with --query.",
            gap,
            _MOST_GAP,
        )


def _tell(name: str, response: Response, is_treated: Bools, may_weigh: bool, notes: Notes) -> None:
    found = f"The covariates tell which rows lack {name!r}"
    if not may_weigh:
        notes.warn(
            f"{found}, so the estimates describe the other units only. Without --outcome-model none, those are "
            "weighted to stand for all."
        )
        return
    notes.notice(f"{found}, so the others are weighted to stand for them too, by {_WEIGHT.name}.")
    chances = response.chances.treated[is_treated]
    if (unrepresented := np.mean(chances < chances.mean() / MOST_STOOD_FOR)) > _MOST_UNREPRESENTED:
        notes.warn(
            f"About {unrepresented:.0%} of the treated are of a kind that hardly ever has {name!r}, so no weights can "
            "make up for them. The estimates and totals do not speak for those."
        )
