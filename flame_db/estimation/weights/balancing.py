"""Adds the balanced weights to a unit table, by entropy balancing (Hainmueller, 2012) from the groups' own weights.

For the ATT the controls are reweighted until they have the treated's means of the scores and covariates, and for the
ATC the other way round. `entropy.py` solves for the weights. A last factor, which is linear in the predicted outcome,
makes the balance of that prediction exact, so that

    bias-corrected estimate = Σ weight × outcome among the treated − Σ weight × outcome among the controls

where each arm's weights add up to 1.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flame_db.common.arms import ByArm, Counts
from flame_db.common.arrays import Floats
from flame_db.common.parallel import each_in_parallel
from flame_db.engines.base import Engine, Statement
from flame_db.estimation.storage import LastStep
from flame_db.estimation.unit_tables import StoredUnits
from flame_db.estimation.weights.entropy import ArmSample, EntropyBalancer, is_raked
from flame_db.estimation.weights.imbalance import Imbalance, SampleImbalance, TableImbalance
from flame_db.matching.layout import Layout
from flame_db.matching.sample import fitting_rows, read_columns, sample_from
from flame_db.scores.contract import Models
from flame_db.scores.terms import Levels, Spline, Term
from flame_db.scores.variables import ARM, Variable, values_of

# Columns of the units. The first two are the modelled outcome without treatment, and with it.
_PREDICTIONS = (Variable(None, "mu0", ordered=True), Variable(None, "mu1", ordered=True))
_LOG_ODDS, _PROGNOSIS = Variable(None, "log_odds", ordered=True), Variable(None, "prognosis", ordered=True)
_SCORES = (*_PREDICTIONS, _LOG_ODDS, _PROGNOSIS)
_READ = ("target", "start", *(score.sql for score in _SCORES))
# The stored columns that a large table may keep in single precision.
_SINGLES = ("mu0", "mu1", "log_odds", "comparison_weight")
# Closing a gap on a sample leaves about a tenth of it in the table. So it is done again, up to this often, if the
# gap was over this many standard deviations.
_MOST_PASSES, _LARGE_IMBALANCE = 3, 0.05
# The weights may balance a mean for every two comparison units, or past the second number for every five. Any more
# take long to solve for, and are then given up.
_LEAST_ROOM, _ROOM_AT_TWO_ROWS, _ROWS_PER_MEAN = 50, 400, 5
# The last step closes a gap in the predicted outcome of up to this many of its standard deviations.
_MOST_LEFT_FOR_LAST_STEP = 0.2
# Relative to a column's size, a smaller range or variance is rounding error.
_ROUNDING, _LEAST_RELATIVE_VARIANCE = 1e-11, 1e-12


class _Moments(NamedTuple):
    """One arm's row of `sql/estimation/weights/moments.sql`. Predictions are centred."""

    # Sums under its comparison weights, of its own predicted outcome.
    weight: float
    prediction: float
    squared_prediction: float
    # Sums under its weights as a target, of the other arm's predicted outcome.
    target: float
    target_prediction: float


def add_balanced_weights(
    engine: Engine, layout: Layout, units: StoredUnits, sizes: Counts, models: Models, into: str | None
) -> StoredUnits:
    """`sizes` counts the matched controls and treated. The units' rows are replaced."""
    starting = engine.sql("estimation/weights/starting", units=units.whole(engine, layout), layout=layout)
    is_whole = fitting_rows(layout, sizes) == sizes
    if is_whole:
        sampled = read_columns(engine, starting, layout, sizes, sizes, "status = 'matched'", _READ)
        arms = ByArm(*(_arm_sample(models, layout, sampled[arm], arm) for arm in (0, 1)))
    else:
        arms = _standing_in(engine, layout, starting, sizes, models)
    predictions = ByArm(*(_line(variable, arms) for variable in _PREDICTIONS))
    balancers = _balancers(models, arms, predictions)
    in_table = TableImbalance(engine, layout, starting, balancers)
    _balance(balancers, SampleImbalance(arms, balancers) if is_whole else in_table, sizes, is_whole)

    columns = [column.name for column in engine.columns_of(units.rows)]
    singles = _SINGLES if models.findings.allows_single_precision else ()
    with engine.scratch() as scratch:
        scratch.add(units.rows)
        rows = engine.materialise(in_table.reweighted(scratch, columns, singles), into)
    unfinished = StoredUnits(replace(units.storage, last_steps=ByArm(LastStep(), LastStep())), rows, units.places)
    centres = ByArm(*(float(line.knots[0]) for line in predictions))
    query = engine.sql(
        "estimation/weights/moments", rows=unfinished.whole(engine, layout), centres=centres, layout=layout
    )
    moments = {arm: _Moments(*np.array(sums, float)) for arm, *sums in engine.rows(query)}
    last_steps = (
        _last_step(centres[arm], moments[arm], moments[1 - arm], arm in balancers and balancers[arm].is_balanced)
        for arm in (0, 1)
    )
    return replace(unfinished, storage=replace(units.storage, last_steps=ByArm(*last_steps)))


def _standing_in(
    engine: Engine, layout: Layout, starting: Statement, sizes: Counts, models: Models
) -> ByArm[ArmSample]:
    """A sample of each arm's units that have a weight in the other's estimand.

    Where few are treated, those are so few of the controls that a sample of all the controls would miss them.
    """
    counts = ByArm(*engine.count_where(starting, *(f"arm = {arm} AND group_weight > 0" for arm in (0, 1))))
    sampled = read_columns(engine, starting, layout, counts, fitting_rows(layout, counts), "group_weight > 0", _READ)

    def sample_of(arm: int) -> ArmSample:
        sample = _arm_sample(models, layout, sampled[arm], arm)
        return replace(sample, left_out=(sizes[arm] - counts[arm]) * len(sample.start) // max(counts[arm], 1))

    return ByArm(sample_of(0), sample_of(1))


def _arm_sample(models: Models, layout: Layout, columns: dict[str, Floats], arm: int) -> ArmSample:
    sample = sample_from(columns, layout, slice(None))
    values = values_of([*models.training.covariates, *models.training.bins], sample) | {
        score: columns[score.sql] for score in _SCORES
    }
    values[ARM] = np.full(len(sample), float(arm))
    return ArmSample(values, sample.weight, columns["target"], columns["start"])


def _line(variable: Variable, arms: ByArm[ArmSample]) -> Spline:
    """Straight over the range of both samples, with a place for a missing value."""
    known = np.concatenate([values[~np.isnan(values)] for values in (arm.values[variable] for arm in arms)])
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    # What differs only by rounding is a constant, which any weights balance.
    is_constant = high - low <= _ROUNDING * max(-low, high)
    return Spline(variable, np.array([low, low + max(abs(low), 1.0) if is_constant else high]), True)


def _balancers(models: Models, arms: ByArm[ArmSample], predictions: ByArm[Spline]) -> dict[int, EntropyBalancer]:
    """For each arm that stands in for units of the other."""

    def term_of(variable: Variable) -> Term:
        return Term((_line(variable, arms) if variable.ordered else Levels(variable),))

    comparison_arms = [arm for arm in (0, 1) if not np.isnan(arms[arm].start).all()]
    covariates = [
        variable
        for variable in (*models.training.covariates, *models.training.bins)
        if variable.name not in models.findings.instruments
    ]
    fewest_rows = min((int(np.count_nonzero(~np.isnan(arms[arm].start))) for arm in comparison_arms), default=0)
    terms = _within_reach(list(map(term_of, covariates)), models, fewest_rows)
    terms += map(term_of, [_LOG_ODDS, _PROGNOSIS] if "prognosis" in models.training.given_scores else [_LOG_ODDS])
    untreated, treated = (Term((line,)) for line in predictions)

    def balancer(arm: int) -> EntropyBalancer:
        if arm == 0:
            return EntropyBalancer(arms.control, terms, untreated)
        return EntropyBalancer(arms.treated, [*terms, untreated], treated)

    return dict(zip(comparison_arms, each_in_parallel(balancer, comparison_arms), strict=True))


def _within_reach(terms: Sequence[Term], models: Models, rows: int) -> list[Term]:
    """So many rows can balance only so many means. The important covariates come first, and the numbers' bins last."""
    room = max(_LEAST_ROOM, min(rows // 2, _ROOM_AT_TWO_ROWS), rows // _ROWS_PER_MEAN)
    importance = models.findings.importance
    bins, kept = set(models.training.bins), set()

    def priority(term: Term) -> tuple[bool, float]:
        variable = term.factors[0].variable
        return variable in bins, -importance.get(variable.name, 0.0)

    for term in sorted(terms, key=priority):
        means = 0 if is_raked(term) else 1 if term.factors[0].variable.ordered else term.size - 1
        if means <= room:
            kept.add(term)
            room -= means
    return [term for term in terms if term in kept]


def _balance(balancers: Mapping[int, EntropyBalancer], imbalance: Imbalance, sizes: Counts, is_whole: bool) -> None:
    """Each covariate of very many levels is raked in turn. The others are then balanced together."""
    terms = list(dict.fromkeys(term for balancer in balancers.values() for term in balancer.terms))
    raked, together = [term for term in terms if is_raked(term)], [term for term in terms if not is_raked(term)]

    def closed(measured: Sequence[Term]) -> float:
        shares = imbalance.shares(measured)
        return max(
            each_in_parallel(lambda arm: balancers[arm].close(shares[arm], sizes[1 - arm]), list(balancers)), default=0
        )

    for passes in range(_MOST_PASSES if raked or not is_whole else 1):
        for term in raked[:-1]:
            closed([term])
        # Balancing the others together unsettles what was raked, so that is done at least twice.
        if closed([*raked[-1:], *together]) < _LARGE_IMBALANCE and (passes or not raked):
            break


def _last_step(centre: float, reweighted: _Moments, other_arm: _Moments, can_balance: bool) -> LastStep:
    """The straight line in the prediction that gives an arm's weights the other's total and mean prediction."""
    if not (reweighted.weight and other_arm.target):
        return LastStep(level=0.0)
    mean, ratio = reweighted.prediction / reweighted.weight, other_arm.target / reweighted.weight
    variance = reweighted.squared_prediction / reweighted.weight - mean**2
    gap = other_arm.target_prediction / other_arm.target - mean
    is_slight = variance > _LEAST_RELATIVE_VARIANCE * mean**2 and gap**2 < variance * _MOST_LEFT_FOR_LAST_STEP**2
    slope = gap / variance if can_balance and is_slight else 0.0
    return LastStep(centre, level=float(ratio * (1 - slope * mean)), slope=float(ratio * slope))
