"""Each outcome's own model. They share a sample, a design and the model of the treatment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flame_db.common.parallel import each_in_parallel
from flame_db.engines.base import Engine
from flame_db.estimation.models.bias import likely_bias
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.terms import Coefficients
from flame_db.estimation.outcomes.coverage import Coverage
from flame_db.estimation.weights.widening import UNWIDENED, Balancing, Weighted, widening
from flame_db.matching.layout import Layout
from flame_db.matching.sample import FITTING_ROWS, Sample, fitting_rows, read_columns, sample_from
from flame_db.planner.columns import Floats
from flame_db.sources.values import Outcome

# The most that gaps may move the log of a lent weight.
MOST_SHIFT = 3.0


@dataclass(frozen=True)
class Fitted:
    # None if the outcome is compared as it is.
    models: Models | None
    balancing: Balancing
    # What having this outcome adds to the log odds of treatment; empty if every sampled unit has it.
    shift: Coefficients
    # The sampled controls and treated that have it.
    samples: Sequence[Sample]


@dataclass(frozen=True)
class SampledOutcomes:
    """A sample of the matched controls, and one of the matched treated."""

    engine: Engine
    layout: Layout
    samples: Sequence[Sample]
    # Over the rows of both: each outcome's centred values, with NaN for a gap, and the weights of the estimates.
    outcomes: Sequence[Floats]
    att: Floats
    atc: Floats
    coverages: Sequence[Coverage]
    seed: int

    def having(self, y: Floats) -> list[Sample]:
        """The sampled controls and treated that have an outcome, with it."""
        parts = zip(self.samples, np.split(y, [len(self.samples[0])]), strict=True)
        return [replace(sample, y=values).take(np.flatnonzero(~np.isnan(values))) for sample, values in parts]


def sample_outcomes(
    engine: Engine,
    matched: object,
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
    samples = [sample_from(arm, layout, slice(None)) for arm in arms]

    def joined(name: str) -> Floats:
        return np.concatenate([arm[name] for arm in arms]).astype(float)

    coverages = [coverage for _, coverage in outcomes]
    values = [joined(f"outcome{at}") - coverage.centre for at, coverage in enumerate(coverages)]
    weights = joined("weight_att"), joined("weight_atc")
    return SampledOutcomes(engine, layout, samples, values, *weights, coverages, seed)


def unmodelled(sampled: SampledOutcomes) -> list[Fitted]:
    return [Fitted(None, UNWIDENED, {}, sampled.having(y)) for y in sampled.outcomes]


def learn_outcomes(sampled: SampledOutcomes) -> list[Fitted]:
    shared = Models(sampled.engine, sampled.layout, sampled.samples, sampled.coverages[0].matched, sampled.seed)
    outcomes = list(zip(sampled.outcomes, sampled.coverages, strict=True))
    return each_in_parallel(lambda outcome: _fit(sampled, shared, *outcome), outcomes)


def _fit(sampled: SampledOutcomes, shared: Models, y: Floats, coverage: Coverage) -> Fitted:
    engine, att, atc, samples = sampled.engine, sampled.att, sampled.atc, sampled.having(y)
    arm, observed, design = shared.selection.arm, ~np.isnan(y), shared.selection.design
    if not all(map(len, samples)):
        return Fitted(None, UNWIDENED, {}, samples)
    shift = np.zeros(design.width) if observed.all() else shared.shift_among(observed.astype(float))
    lent = (
        np.where(arm, atc, att) * observed * np.exp((1 - 2 * arm) * design.times(shift).clip(-MOST_SHIFT, MOST_SHIFT))
    )
    models, target = shared.for_outcome(y, coverage.centre, engine.check_cancelled), np.where(arm, att, atc) * observed
    residual = models.residual * models.scale
    predicted = np.nan_to_num(y) - residual
    weighted = [
        Weighted(rows, {}, target[rows], lent[rows], predicted[rows], residual[rows], stands_for)
        for rows, stands_for in zip(map(np.flatnonzero, (arm == 0, arm == 1)), shared.stands_for, strict=True)
    ]
    sizes = [size - lacking for size, lacking in zip(coverage.matched, coverage.missing, strict=True)]
    balancing = Balancing(widening(models, weighted), likely_bias(models, sizes))
    models.selection.search = None  # It is large, and there may be many outcomes.
    return Fitted(models, balancing, design.split(shift), samples)
