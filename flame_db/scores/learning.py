"""From a sample to the fitted models: choose the terms, find where the arms overlap, and add any trees."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flame_db.common.arms import ByArm, Counts
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.scores import support
from flame_db.scores.clusters import TreatedClusters
from flame_db.scores.contract import Models, Training
from flame_db.scores.fitted import FittedModels
from flame_db.scores.outcome_fit import OutcomeFit
from flame_db.scores.selection import Target, select_for_outcome, select_terms
from flame_db.scores.terms import Coefficients
from flame_db.scores.variables import ARM, given_scores, values_of, variables_of

# In log likelihood. The shift only multiplies weights, so it needs no more.
_SHIFT_TOLERANCE = 1e-3


def learn_models(
    engine: Engine, layout: Layout, samples: ByArm[Sample], arm_sizes: Counts, seed: int, with_trees: bool = True
) -> FittedModels:
    training = _training(engine, layout, samples, arm_sizes)
    sample, inputs = training.sample, [*training.covariates, *training.given_scores.values()]
    centre, scale = float(sample.y.mean()), float(sample.y.std()) or 1.0
    selected = select_terms(
        inputs,
        values_of(inputs, sample) | {ARM: training.arm},
        Target((sample.y - centre) / scale, sample.y + layout.centre),
        TreatedClusters.of(sample.fold, training.arm) if layout.cluster else None,
    )
    regressions, has_outcome = selected.regressions, layout.outcome is not None
    found = support.common_support(regressions, training.covariates, values_of(training.bins, sample))
    # With no outcome, or only a proxy, any covariate that sways the treatment may be a confounder.
    if has_outcome and "log_odds" not in training.given_scores:
        found = replace(found, instruments=support.instruments(regressions, found, training.stands_for))
    if found.instruments:
        regressions = regressions.without_in_treatment(found.instruments)
    fit = OutcomeFit(regressions, centre, scale)
    if with_trees:
        fit = fit.with_trees(selected.is_complete, sample.fold, seed)
    return FittedModels(training, selected, found, fit, has_outcome)


def _training(engine: Engine, layout: Layout, samples: ByArm[Sample], arm_sizes: Counts) -> Training:
    sample, sampled = Sample.joined(samples), [len(arm) for arm in samples]
    covariates = variables_of(engine, layout, sample)
    return Training(
        sample=sample,
        arm=np.repeat([0.0, 1.0], sampled),
        stands_for=ByArm(*(size / rows for size, rows in zip(arm_sizes, sampled, strict=True))),
        covariates=covariates,
        bins=support.binned_as_categories(covariates),
        given_scores=given_scores(engine, layout),
    )


class OddsShift(NamedTuple):
    """What having an outcome adds to the log odds of treatment: as a model, and for each sampled row."""

    coefficients: Coefficients
    sampled: Floats


@dataclass(frozen=True)
class OutcomeLearner:
    """Learns further outcomes, which share a sample, the covariates' terms and the model of the treatment."""

    _shared: FittedModels
    _seed: int

    @classmethod
    def of(cls, engine: Engine, layout: Layout, samples: ByArm[Sample], arm_sizes: Counts, seed: int) -> OutcomeLearner:
        """`layout` has no outcome."""
        return cls(learn_models(engine, layout, samples, arm_sizes, seed), seed)

    def learn(self, y: Floats, centre: float) -> Models:
        """`y` is the outcome of each sampled row, less `centre`, and NaN where it is missing."""
        shared, mean, scale = self._shared, float(np.nanmean(y)), float(np.nanstd(y)) or 1.0
        selected = select_for_outcome(shared.selected, Target((y - mean) / scale, y + centre))
        fit = OutcomeFit(selected.regressions, mean, scale)
        fit = fit.with_trees(selected.is_complete, shared.training.sample.fold, self._seed)
        return replace(shared, selected=selected, fit=fit, has_outcome=True)

    def odds_shift(self, y: Floats) -> OddsShift:
        regressions, has_outcome = self._shared.fit.regressions, ~np.isnan(y)
        if has_outcome.all():
            return OddsShift({}, np.zeros(len(y)))
        design, among_observed = regressions.design, copy.copy(regressions.treatment)
        among_observed.weight = has_outcome.astype(float) * among_observed.weight
        among_observed.solve(design.totals(regressions.arm * among_observed.weight), _SHIFT_TOLERANCE)
        shift = among_observed.coefficients - regressions.treatment.coefficients
        return OddsShift(design.split(shift), design.times(shift))
