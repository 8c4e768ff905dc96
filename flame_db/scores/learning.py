"""From a sample to the fitted models: choose the terms, find where the arms overlap, and add any trees."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
from flame_db.scores.sampling import Response, response_of, usual_weight
from flame_db.scores.selection import Target, select_for_outcome, select_terms
from flame_db.scores.variables import ARM, given_scores, values_of, variables_of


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
        training.usual_weight.relative if training.usual_weight else 1.0,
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
    covariates, arm, usual = variables_of(engine, layout, sample), np.repeat([0.0, 1.0], sampled), None
    if layout.weight and np.ptp(sample.weight):
        usual = usual_weight(covariates, values_of(covariates, sample) | {ARM: arm}, sample.weight)
    return Training(
        sample=sample,
        arm=arm,
        stands_for=ByArm(*(size / rows for size, rows in zip(arm_sizes, sampled, strict=True))),
        covariates=covariates,
        bins=support.binned_as_categories(covariates),
        given_scores=given_scores(engine, layout),
        usual_weight=usual,
    )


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

    def response(self, y: Floats) -> Response | None:
        """None if every sampled row has the outcome."""
        if not np.isnan(y).any():
            return None
        return response_of(self._shared.training.covariates, self._shared.fit.regressions.values, ~np.isnan(y))
