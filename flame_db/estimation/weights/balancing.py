"""Adds the balanced weights to a unit table: the groups' own, tilted until the arms agree on scores and covariates.

For the ATT the controls are tilted, and for the ATC the treated.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from flame_db.engines.base import Engine, Statement, Table
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.terms import Curve, Levels, Term
from flame_db.estimation.models.variables import Variable
from flame_db.estimation.weights.entropy import ArmSample, Tilt, is_raked
from flame_db.estimation.weights.gaps import Gaps, SampleGaps, TableGaps
from flame_db.estimation.weights.widening import Weighted, Widening, widening
from flame_db.matching.layout import Layout
from flame_db.matching.sample import fitting_rows, read_columns, sample_from
from flame_db.planner.columns import Floats

# Columns of the units. The first two are the modelled outcome without treatment, and with it.
_PREDICTIONS = (Variable(None, "mu0", ordered=True), Variable(None, "mu1", ordered=True))
_LOG_ODDS, _PROGNOSIS = Variable(None, "log_odds", ordered=True), Variable(None, "prognosis", ordered=True)
_SCORES = (*_PREDICTIONS, _LOG_ODDS, _PROGNOSIS)
# Closing a gap on a sample leaves about a tenth of it in the table. So it is done again, up to this often, if the
# gap was over this many standard deviations.
_MOST_PASSES, _LARGE_GAP = 3, 0.05
# The last step closes a gap in the predicted outcome of up to this many of its standard deviations.
_MOST_LEFT_FOR_LAST_STEP = 0.2


def add_balanced_weights(
    engine: Engine, layout: Layout, units: Statement, sizes: Sequence[int], models: Models, into: str | None
) -> tuple[Table, Widening]:
    """`sizes` counts the matched controls and treated."""
    columns, wanted = [column.name for column in engine.columns_of(units)], fitting_rows(layout, sizes)
    lending = engine.sql("estimation/weights/lending", units=units, layout=layout)
    is_whole = wanted == list(sizes)
    more = ["target", "start", *(score.sql for score in _SCORES)]
    sampled = read_columns(engine, lending, layout, sizes, wanted, "status = 'matched'", more)
    arms = [_arm_sample(models, layout, sampled[arm], arm, sizes[arm]) for arm in (0, 1)]

    predictions = [_line(variable, arms) for variable in _PREDICTIONS]
    tilts = _tilts(models, arms, predictions)
    in_table = TableGaps(engine, layout, lending, tilts)
    gaps = SampleGaps(arms, tilts) if is_whole else in_table
    _balance(tilts, gaps, sizes, is_whole)
    moments = gaps.moments(predictions)
    last_steps = [
        _last_step(moments[arm, :3], moments[1 - arm, 3:], arm in tilts and tilts[arm].is_balanced) for arm in (0, 1)
    ]

    tilted, scratch = in_table.tilted(columns)
    number = engine.finite
    factors = [
        f"{number(level)} + {number(slope)} * ({line.variable.sql} - {number(float(line.knots[0]))})"
        for (level, slope), line in zip(last_steps, predictions, strict=True)
    ]
    query = engine.sql("estimation/weights/balanced", rows=tilted, columns=columns, tilts=factors)
    table = engine.materialise(query, into)
    engine.drop(*scratch)

    weighted = []
    for arm, (sample, read) in enumerate(zip(arms, sampled, strict=True)):
        lent = (
            tilts[arm].weights * moments[1 - arm, 3] / moments[arm, 0] if arm in tilts else np.zeros(len(sample.target))
        )
        residual = read["outcome"] - read[f"mu{arm}"]
        weighted.append(Weighted(sample.values, read["unit"], sample.target, lent, residual, sample.stands_for))
    return table, widening(models, weighted)


def _arm_sample(models: Models, layout: Layout, columns: dict[str, Floats], arm: int, size: int) -> ArmSample:
    sample = sample_from(columns, layout, slice(None))
    values = models.values(sample, np.full(len(sample), float(arm))) | {score: columns[score.sql] for score in _SCORES}
    return ArmSample(values, sample.weight, columns["target"], columns["start"], size / len(sample))


def _line(variable: Variable, arms: Sequence[ArmSample]) -> Curve:
    """Straight over the range of both samples, with a place for a gap."""
    known = np.concatenate([values[~np.isnan(values)] for values in (arm.values[variable] for arm in arms)])
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    # What differs only by rounding is a constant, which any weights balance.
    is_constant = high - low <= 1e-11 * max(-low, high)
    return Curve(variable, np.array([low, low + max(abs(low), 1.0) if is_constant else high]), True)


def _tilts(models: Models, arms: Sequence[ArmSample], predictions: Sequence[Curve]) -> dict[int, Tilt]:
    """For each arm that stands in for units of the other."""
    covariates = [variable for variable in (*models.variables, *models.bins) if variable.name not in models.unbalanced]
    scores = [_LOG_ODDS, _PROGNOSIS] if "prognosis" in models.given else [_LOG_ODDS]
    terms = [
        Term((_line(variable, arms) if variable.ordered else Levels(variable),)) for variable in (*covariates, *scores)
    ]
    untreated, treated = (Term((line,)) for line in predictions)
    balanced = {0: (terms, untreated), 1: ([*terms, untreated], treated)}
    return {
        arm: Tilt(arms[arm], *balanced[arm])
        for arm in (0, 1)
        if arms[1 - arm].target.any() and not np.isnan(arms[arm].start).all()
    }


def _balance(tilts: Mapping[int, Tilt], gaps: Gaps, sizes: Sequence[int], is_whole: bool) -> None:
    """Each covariate of very many levels is raked in turn. The others are then balanced together."""
    terms = list(dict.fromkeys(term for tilt in tilts.values() for term in tilt.terms))
    raked, together = [term for term in terms if is_raked(term)], [term for term in terms if not is_raked(term)]
    for passes in range(_MOST_PASSES if raked or not is_whole else 1):
        for term in raked:
            for arm, shares in gaps.shares([term]).items():
                tilts[arm].rake(term, shares[term], sizes[1 - arm])
        closed = [tilts[arm].close(shares) for arm, shares in gaps.shares(together).items()]
        # Balancing the others together unsettles what was raked, so that is done at least twice.
        if max(closed, default=0) < _LARGE_GAP and (passes or not raked):
            break


def _last_step(tilted: Floats, target: Floats, can_balance: bool) -> tuple[float, float]:
    """The straight line in the prediction that gives the tilted weights the target's total and mean prediction."""
    if not (tilted[0] and target[0]):
        return 0.0, 0.0
    mean, ratio = tilted[1] / tilted[0], target[0] / tilted[0]
    variance, gap = tilted[2] / tilted[0] - mean**2, target[1] / target[0] - mean
    is_slight = can_balance and variance > 1e-12 * mean**2 and gap**2 < variance * _MOST_LEFT_FOR_LAST_STEP**2
    slope = gap / variance if is_slight else 0.0
    return float(ratio * (1 - slope * mean)), float(ratio * slope)
