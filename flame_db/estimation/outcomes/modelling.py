"""Each further outcome's own model. They share a sample, the covariates' terms and the model of the treatment.

Where some units lack an outcome, each that has it is weighted by the inverse of its chance of having it. So the effect
is still that on all the matched, if the outcome is missing at random given the arm and the covariates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flame_db.common.arms import ByArm, less
from flame_db.common.arrays import Floats
from flame_db.common.parallel import each_in_parallel
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.estimation.outcomes.coverage import Coverage
from flame_db.estimation.weighted_sample import WEIGHTED_COLUMNS, MatchedSample
from flame_db.estimation.weights.inflation import Balancing, variance_inflation
from flame_db.matching.layout import Layout
from flame_db.matching.sample import FITTING_ROWS, Sample, Stratum, fitting_rows, read_strata
from flame_db.scores.learning import OutcomeLearner
from flame_db.scores.predictor import OutcomePredictor
from flame_db.scores.sampling import Response
from flame_db.sources.values import Outcome


@dataclass(frozen=True)
class OutcomeModel:
    predictor: OutcomePredictor | None
    balancing: Balancing | None
    # None if every sampled unit has the outcome.
    response: Response | None
    # The covariates in which any bias lies.
    missed_in: Sequence[str] = ()


# The outcome is compared as it is.
NO_MODEL = OutcomeModel(None, None, None)


@dataclass(frozen=True)
class SampledOutcomes:
    matched: MatchedSample
    # For each outcome: the sampled units' centred values, with NaN for a gap, and who has it in the whole match.
    outcomes: Sequence[Floats]
    coverages: Sequence[Coverage]

    @classmethod
    def of(
        cls, engine: Engine, units: TableOrQuery, layout: Layout, outcomes: Mapping[Outcome, Coverage]
    ) -> SampledOutcomes:
        """`layout` has no outcome. The sparser an outcome is, the more rows are read."""
        coverages = list(outcomes.values())
        sizes = coverages[0].matched
        sparsest = min(1 - sum(coverage.missing) / sum(sizes) for coverage in coverages)
        wanted = [
            min(size, max(rows, min(int(rows / sparsest), FITTING_ROWS[1])))
            for size, rows in zip(sizes, fitting_rows(engine, layout, sizes), strict=True)
        ]
        more = [*WEIGHTED_COLUMNS, *(f"{outcome.number(engine)} AS outcome{at}" for at, outcome in enumerate(outcomes))]
        (arms,) = read_strata(engine, units, layout, [Stratum("status = 'matched'", sizes, wanted)], more)
        values = [
            np.concatenate([arm.pop(f"outcome{at}") for arm in arms]).astype(float) - coverage.centre
            for at, coverage in enumerate(coverages)
        ]
        return cls(MatchedSample.of(arms, layout, sizes), values, coverages)

    def having(self, y: Floats) -> ByArm[Sample]:
        """The sampled controls and treated that have an outcome, with it."""
        sample = replace(self.matched.sample, y=y)
        return ByArm(*(sample.take(np.flatnonzero(~np.isnan(y) & (self.matched.arm == arm))) for arm in (0, 1)))


def learn_outcomes(engine: Engine, layout: Layout, sampled: SampledOutcomes, seed: int) -> list[OutcomeModel]:
    learner = OutcomeLearner.of(engine, layout, sampled.matched.by_arm, sampled.coverages[0].matched, seed)
    outcomes = list(zip(sampled.outcomes, sampled.coverages, strict=True))
    return each_in_parallel(lambda outcome: _learn(sampled.matched, learner, *outcome), outcomes)


def _learn(matched: MatchedSample, learner: OutcomeLearner, y: Floats, coverage: Coverage) -> OutcomeModel:
    has_outcome, is_treated = ~np.isnan(y), matched.arm == 1
    if not (has_outcome[is_treated].any() and has_outcome[~is_treated].any()):
        return NO_MODEL
    response, models = learner.response(y), learner.learn(y, coverage.centre)
    stands_for = has_outcome * (response.weights if response else 1.0)
    predicted = np.nan_to_num(y) - models.sampling_error.residual
    among_those_with_it = replace(
        matched,
        sample=replace(matched.sample, y=np.nan_to_num(y)),
        att=matched.att * stands_for,
        atc=matched.atc * stands_for,
        mu0=predicted,
        mu1=predicted,
    )
    bias = models.likely_bias()
    balancing = Balancing(
        variance_inflation(models, among_those_with_it), bias.by_estimand(less(coverage.matched, coverage.missing))
    )
    return OutcomeModel(models.predictor, balancing, response, bias.covariates)
