"""Adds the balanced weights to a unit table: the groups' own, tilted until the arms agree on scores and covariates.

For the ATT the controls are tilted, and for the ATC the treated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from flame_db.common.parallel import each_in_parallel
from flame_db.engines.base import Engine, Statement
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.terms import Curve, Levels, Term
from flame_db.estimation.models.variables import ARM, Variable, values_of
from flame_db.estimation.storage import LastStep
from flame_db.estimation.unit_tables import StoredUnits
from flame_db.estimation.weights.entropy import ArmSample, Tilt, is_raked
from flame_db.estimation.weights.gaps import Gaps, SampleGaps, TableGaps
from flame_db.matching.layout import Layout
from flame_db.matching.sample import fitting_rows, read_columns, sample_from
from flame_db.planner.columns import Floats

# Columns of the units. The first two are the modelled outcome without treatment, and with it.
_PREDICTIONS = (Variable(None, "mu0", ordered=True), Variable(None, "mu1", ordered=True))
_LOG_ODDS, _PROGNOSIS = Variable(None, "log_odds", ordered=True), Variable(None, "prognosis", ordered=True)
_SCORES = (*_PREDICTIONS, _LOG_ODDS, _PROGNOSIS)
_READ = ("target", "start", *(score.sql for score in _SCORES))
# The stored columns that a large table may keep in single precision.
_SINGLES = ("mu0", "mu1", "log_odds", "lent")
# Closing a gap on a sample leaves about a tenth of it in the table. So it is done again, up to this often, if the
# gap was over this many standard deviations.
_MOST_PASSES, _LARGE_GAP = 3, 0.05
# The weights may balance a mean for every two units that are lent, or past the second number for every five. Any more
# take long to solve for, and are then given up.
_LEAST_ROOM, _ROOM_AT_TWO_ROWS, _ROWS_PER_MEAN = 50, 400, 5
# The last step closes a gap in the predicted outcome of up to this many of its standard deviations.
_MOST_LEFT_FOR_LAST_STEP = 0.2


def add_balanced_weights(
    engine: Engine, layout: Layout, units: StoredUnits, sizes: Sequence[int], models: Models, into: str | None
) -> StoredUnits:
    """`sizes` counts the matched controls and treated. The units' rows are replaced."""
    lending = engine.sql("estimation/weights/lending", units=units.whole(engine, layout), layout=layout)
    wanted = fitting_rows(layout, sizes)
    is_whole = wanted == list(sizes)
    if is_whole:
        sampled = read_columns(engine, lending, layout, sizes, wanted, "status = 'matched'", _READ)
        arms = [_arm_sample(models, layout, sampled[arm], arm) for arm in (0, 1)]
    else:
        arms = _standing_in(engine, layout, lending, sizes, models)
    predictions = [_line(variable, arms) for variable in _PREDICTIONS]
    tilts = _tilts(models, arms, predictions)
    in_table = TableGaps(engine, layout, lending, tilts)
    _balance(tilts, SampleGaps(arms, tilts) if is_whole else in_table, sizes, is_whole)

    columns = [column.name for column in engine.columns_of(units.rows)]
    tilted, scratch = in_table.tilted(columns, _SINGLES if models.allows_single_precision else ())
    rows = engine.materialise(tilted, into)
    engine.drop(units.rows, *scratch)

    unfinished = StoredUnits(replace(units.storage, last_steps=(LastStep(), LastStep())), rows, units.places)
    centres = [float(line.knots[0]) for line in predictions]
    query = engine.sql(
        "estimation/weights/moments", rows=unfinished.whole(engine, layout), centres=centres, layout=layout
    )
    moments = np.array([row[1:] for row in sorted(engine.rows(query))], float)
    of_controls, of_treated = (
        _last_step(centres[arm], moments[arm, :3], moments[1 - arm, 3:], arm in tilts and tilts[arm].is_balanced)
        for arm in (0, 1)
    )
    return replace(unfinished, storage=replace(units.storage, last_steps=(of_controls, of_treated)))


def _standing_in(
    engine: Engine, layout: Layout, lending: Statement, sizes: Sequence[int], models: Models
) -> list[ArmSample]:
    """A sample of each arm's units that have a weight in the other's estimand.

    Where few are treated, those are so few of the controls that a sample of all the controls would miss them.
    """
    measures = [f"count(CASE WHEN arm = {arm} AND group_weight > 0 THEN 1 END)" for arm in (0, 1)]
    counts = engine.row(engine.sql("engines/measure", table=lending, measures=measures))
    sampled = read_columns(engine, lending, layout, counts, fitting_rows(layout, counts), "group_weight > 0", _READ)
    arms = [_arm_sample(models, layout, sampled[arm], arm) for arm in (0, 1)]
    return [
        replace(sample, left_out=(size - count) * len(sample.start) // max(count, 1))
        for sample, size, count in zip(arms, sizes, counts, strict=True)
    ]


def _arm_sample(models: Models, layout: Layout, columns: dict[str, Floats], arm: int) -> ArmSample:
    sample = sample_from(columns, layout, slice(None))
    values = values_of([*models.variables, *models.bins], sample) | {score: columns[score.sql] for score in _SCORES}
    values[ARM] = np.full(len(sample), float(arm))
    return ArmSample(values, sample.weight, columns["target"], columns["start"])


def _line(variable: Variable, arms: Sequence[ArmSample]) -> Curve:
    """Straight over the range of both samples, with a place for a gap."""
    known = np.concatenate([values[~np.isnan(values)] for values in (arm.values[variable] for arm in arms)])
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    # What differs only by rounding is a constant, which any weights balance.
    is_constant = high - low <= 1e-11 * max(-low, high)
    return Curve(variable, np.array([low, low + max(abs(low), 1.0) if is_constant else high]), True)


def _tilts(models: Models, arms: Sequence[ArmSample], predictions: Sequence[Curve]) -> dict[int, Tilt]:
    """For each arm that stands in for units of the other."""

    def term_of(variable: Variable) -> Term:
        return Term((_line(variable, arms) if variable.ordered else Levels(variable),))

    lenders = [arm for arm in (0, 1) if not np.isnan(arms[arm].start).all()]
    covariates = [variable for variable in (*models.variables, *models.bins) if variable.name not in models.unbalanced]
    fewest_rows = min((int(np.count_nonzero(~np.isnan(arms[arm].start))) for arm in lenders), default=0)
    terms = _within_reach(list(map(term_of, covariates)), models, fewest_rows)
    terms += map(term_of, [_LOG_ODDS, _PROGNOSIS] if "prognosis" in models.given else [_LOG_ODDS])
    untreated, treated = (Term((line,)) for line in predictions)
    balanced = {0: (terms, untreated), 1: ([*terms, untreated], treated)}
    return dict(zip(lenders, each_in_parallel(lambda arm: Tilt(arms[arm], *balanced[arm]), lenders), strict=True))


def _within_reach(terms: Sequence[Term], models: Models, rows: int) -> list[Term]:
    """So many rows can balance only so many means. The important covariates come first, and the numbers' bins last."""
    room = max(_LEAST_ROOM, min(rows // 2, _ROOM_AT_TWO_ROWS), rows // _ROWS_PER_MEAN)
    importance = models.selection.importance()
    bins, kept = set(models.bins), set()

    def priority(term: Term) -> tuple[bool, float]:
        variable = term.factors[0].variable
        return variable in bins, -importance.get(variable.name, 0.0)

    for term in sorted(terms, key=priority):
        means = 0 if is_raked(term) else 1 if term.factors[0].variable.ordered else term.size - 1
        if means <= room:
            kept.add(term)
            room -= means
    return [term for term in terms if term in kept]


def _balance(tilts: Mapping[int, Tilt], gaps: Gaps, sizes: Sequence[int], is_whole: bool) -> None:
    """Each covariate of very many levels is raked in turn. The others are then balanced together."""
    terms = list(dict.fromkeys(term for tilt in tilts.values() for term in tilt.terms))
    raked, together = [term for term in terms if is_raked(term)], [term for term in terms if not is_raked(term)]

    def closed(measured: Sequence[Term]) -> float:
        shares = gaps.shares(measured)
        return max(each_in_parallel(lambda arm: tilts[arm].close(shares[arm], sizes[1 - arm]), list(tilts)), default=0)

    for passes in range(_MOST_PASSES if raked or not is_whole else 1):
        for term in raked[:-1]:
            closed([term])
        # Balancing the others together unsettles what was raked, so that is done at least twice.
        if closed([*raked[-1:], *together]) < _LARGE_GAP and (passes or not raked):
            break


def _last_step(centre: float, tilted: Floats, target: Floats, can_balance: bool) -> LastStep:
    """The straight line in the prediction that gives the tilted weights the target's total and mean prediction.

    `tilted` has Σ weight × (prediction − centre) ** (0, 1, 2), and `target` the first two of those.
    """
    if not (tilted[0] and target[0]):
        return LastStep(level=0.0)
    mean, ratio = tilted[1] / tilted[0], target[0] / tilted[0]
    variance, gap = tilted[2] / tilted[0] - mean**2, target[1] / target[0] - mean
    is_slight = can_balance and variance > 1e-12 * mean**2 and gap**2 < variance * _MOST_LEFT_FOR_LAST_STEP**2
    slope = gap / variance if is_slight else 0.0
    return LastStep(centre, float(ratio * (1 - slope * mean)), float(ratio * slope))
