"""Each further outcome's own model. They share a sample, the covariates' terms and the model of the treatment.

The units that have an outcome may have other odds of treatment than the whole match. So for the ATT each control's
weight is multiplied by (its odds of treatment among those with the outcome ÷ its odds among all), and for the ATC each
treated unit's by the inverse. That is valid if the outcome is missing at random, given the arm and the covariates.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flame_db.common.arms import ByArm, less
from flame_db.common.arrays import Floats
from flame_db.common.parallel import each_in_parallel
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.estimation.outcomes.coverage import Coverage
from flame_db.estimation.weights.inflation import UNINFLATED, Balancing, Weighted, variance_inflation
from flame_db.matching.layout import Layout
from flame_db.matching.sample import FITTING_ROWS, Sample, fitting_rows, read_columns, sample_from
from flame_db.scores.learning import OutcomeLearner
from flame_db.scores.predictor import OutcomePredictor
from flame_db.scores.terms import Coefficients
from flame_db.sources.values import Outcome

# The most that missing outcomes may move the log of a comparison weight, so that a few units cannot take over.
MOST_SHIFT = 3.0


@dataclass(frozen=True)
class Fitted:
    # None if the outcome is compared as it is.
    predictor: OutcomePredictor | None
    balancing: Balancing
    # What having this outcome adds to the log odds of treatment; empty if every sampled unit has it.
    shift: Coefficients
    # The sampled controls and treated that have it.
    samples: ByArm[Sample]


@dataclass(frozen=True)
class SampledOutcomes:
    """A sample of the matched controls, and one of the matched treated."""

    engine: Engine
    layout: Layout
    samples: ByArm[Sample]
    # Over the rows of both: each outcome's centred values, with NaN for a gap, and the weights of the estimates.
    outcomes: Sequence[Floats]
    att: Floats
    atc: Floats
    coverages: Sequence[Coverage]
    seed: int

    def having(self, y: Floats) -> ByArm[Sample]:
        """The sampled controls and treated that have an outcome, with it."""
        parts = zip(self.samples, np.split(y, [len(self.samples[0])]), strict=True)
        return ByArm(*(replace(sample, y=values).take(np.flatnonzero(~np.isnan(values))) for sample, values in parts))


def sample_outcomes(
    engine: Engine,
    matched: TableOrQuery,
    layout: Layout,
    kind: str,
    outcomes: Sequence[tuple[Outcome, Coverage]],
    seed: int,
) -> SampledOutcomes:
    """`layout` has no outcome. `kind` is the prefix of the weights that the estimates use."""
    sizes = outcomes[0][1].matched
    sparsest = min(1 - sum(coverage.missing) / sum(sizes) for _, coverage in outcomes)
    usual = fitting_rows(layout, sizes)
    wanted = [
        min(size, max(rows, min(int(rows / sparsest), FITTING_ROWS[1])))
        for size, rows in zip(sizes, usual, strict=True)
    ]
    more = [f"{outcome.number(engine)} AS outcome{at}" for at, (outcome, _) in enumerate(outcomes)]
    more += [f"{kind}att AS weight_att", f"{kind}atc AS weight_atc"]
    arms = read_columns(engine, matched, layout, sizes, wanted, more=more)
    samples = ByArm(*(sample_from(arm, layout, slice(None)) for arm in arms))

    def joined(name: str) -> Floats:
        return np.concatenate([arm[name] for arm in arms]).astype(float)

    coverages = [coverage for _, coverage in outcomes]
    values = [joined(f"outcome{at}") - coverage.centre for at, coverage in enumerate(coverages)]
    weights = joined("weight_att"), joined("weight_atc")
    return SampledOutcomes(engine, layout, samples, values, *weights, coverages, seed)


def unmodelled(sampled: SampledOutcomes) -> list[Fitted]:
    return [Fitted(None, UNINFLATED, {}, sampled.having(y)) for y in sampled.outcomes]


def learn_outcomes(sampled: SampledOutcomes) -> list[Fitted]:
    matched = sampled.coverages[0].matched
    learner = OutcomeLearner.of(sampled.engine, sampled.layout, sampled.samples, matched, sampled.seed)
    outcomes = list(zip(sampled.outcomes, sampled.coverages, strict=True))
    return each_in_parallel(lambda outcome: _fit(sampled, learner, *outcome), outcomes)


def _fit(sampled: SampledOutcomes, learner: OutcomeLearner, y: Floats, coverage: Coverage) -> Fitted:
    samples = sampled.having(y)
    if not all(map(len, samples)):
        return Fitted(None, UNINFLATED, {}, samples)
    shift, models = learner.odds_shift(y), learner.learn(y, coverage.centre)
    is_treated, is_missing, residual = models.training.arm == 1, np.isnan(y), models.sampling_error.residual
    toward_other_arm = np.where(is_treated, -shift.sampled, shift.sampled).clip(-MOST_SHIFT, MOST_SHIFT)
    target = np.where(is_treated, sampled.att, sampled.atc)
    comparison = np.where(is_treated, sampled.atc, sampled.att) * np.exp(toward_other_arm)
    target[is_missing] = comparison[is_missing] = 0
    predicted = np.nan_to_num(y) - residual

    def weighted(arm: int) -> Weighted:
        rows = np.flatnonzero(models.training.arm == arm)
        return Weighted(
            model_row=rows,
            others={},
            target=target[rows],
            comparison=comparison[rows],
            predicted=predicted[rows],
            residual=residual[rows],
            stands_for=models.training.stands_for[arm],
        )

    inflation = variance_inflation(models, ByArm(weighted(0), weighted(1)))
    balancing = Balancing(inflation, models.likely_bias(less(coverage.matched, coverage.missing)))
    return Fitted(models.predictor, balancing, shift.coefficients, samples)
