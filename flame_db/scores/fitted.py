"""The fitted models, as `contract.Models` shows them to the rest of a run."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine, Table
from flame_db.matching.layout import Layout
from flame_db.record.matching import ModelTerms
from flame_db.scores.bias import BiasChecks, LikelyBias
from flame_db.scores.blocks import Blocks, Prognosis
from flame_db.scores.contract import DerivedColumn, Findings, Training
from flame_db.scores.outcome_fit import OutcomeFit
from flame_db.scores.predictor import OutcomePredictor
from flame_db.scores.sampling_error import SamplingError
from flame_db.scores.selection import Selection
from flame_db.scores.support import Support, overlap_range, sampling_shift
from flame_db.scores.terms import CONSTANT, Coefficients, Term
from flame_db.scores.writer import ScoreWriter

# In a smaller table, the scores' size does not matter.
_ROWS_FOR_SINGLE_PRECISION = 250_000
# In standard deviations of the outcome. A single has seven digits.
_LEAST_NOISE_FOR_SINGLE_PRECISION = 1e-3
# A single has exponents up to 38.
_MOST_SINGLE_EXPONENT = 12
# In standard deviations of the outcome: a prognosis that varies less is a constant.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class FittedModels:
    training: Training
    selected: Selection
    support: Support
    fit: OutcomeFit
    has_outcome: bool

    @cached_property
    def findings(self) -> Findings:
        regressions, fit = self.fit.regressions, self.fit
        clusters, instruments = (
            regressions.clusters,
            sorted(variable.name for variable in self.support.instruments if variable.covariate),
        )
        return Findings(
            importance={term.factors[0].variable.name: regressions.importance_of(term) for term in regressions.mains},
            instruments=instruments,
            derived=[self._derived_column(term) for term in regressions.mains if term.factors[0].variable.derivation],
            residual_variance=self._residual_variance,
            cluster_variance=clusters.shared_variance(fit.residual) * fit.scale**2 if clusters else 0.0,
            allows_single_precision=self._allows_single_precision,
            description=self._description(instruments),
        )

    def _derived_column(self, term: Term) -> DerivedColumn:
        regressions = self.fit.regressions
        fit, scale = (regressions.outcome, self.fit.scale) if self.has_outcome else (regressions.treatment, 1.0)
        return DerivedColumn(
            term.factors[0].variable, {term: fit.coefficients[regressions.design.columns[term]] * scale}
        )

    @cached_property
    def predictor(self) -> OutcomePredictor:
        return OutcomePredictor.of(self.fit, is_on_a_sample=max(self.training.stands_for) > 1)

    @property
    def sampling_error(self) -> SamplingError:
        return SamplingError(self.fit, [*self.training.covariates, *self.training.given_scores.values()])

    def interactions(self) -> dict[frozenset[str], float]:
        regressions = self.fit.regressions
        sets = dict.fromkeys(term.covariates for term in regressions.admitted if len(term.covariates) > 1)
        return {names: regressions.interaction_variance(names) * self.fit.scale**2 for names in sets}

    def blocks(self, smaller_arm: int, predicted: str | None) -> Blocks:
        regressions, log_odds, two_sided = self.fit.regressions, self._log_odds, self.support.two_sided
        # Where whole clusters are treated, the propensity is known only as well as their number allows.
        clusters, arm = regressions.clusters, self.training.arm
        independent = float(np.bincount(arm.astype(int), clusters.row_shares).min()) if clusters else smaller_arm
        return Blocks.of(
            is_treated=arm == 1,
            two_sided=two_sided,
            log_odds=log_odds,
            overlap=overlap_range(regressions, log_odds, two_sided),
            prognosis=Prognosis(predicted, self._prognosis, self._prognosis_noise) if predicted else None,
            smaller_arm=smaller_arm,
            independent_units=independent,
        )

    def score(self, engine: Engine, units: Table, layout: Layout, blocks: Blocks | None, into: str | None) -> Table:
        with engine.scratch() as scratch:
            writer = ScoreWriter(engine, scratch, layout.has_excluded, self.predictor.linear_predictor)
            untreated, lift = self.predictor.sql(writer, units, layout)
            scores = {self.training.untreated_column: untreated, "lift": lift} | layout.given_scores(engine)
            if "log_odds" not in scores:
                scores["log_odds"] = writer.sum(self._treatment)
            columns = [*layout.unit_columns, *scores]
            singles = list(scores) if self.findings.allows_single_precision else []
            if blocks:
                scores["one_sided"] = writer.sum(self.support.one_sided)
            query = engine.sql(
                "scores/units",
                scored=writer.statement(units, layout.unit_columns, scores),
                columns=columns,
                singles=singles,
                blocks=blocks,
                scores=blocks.bins_sql(engine) if blocks else {},
            )
            return engine.materialise_copy(query, units, into)

    def likely_bias(self, levels: int = 1) -> LikelyBias:
        return BiasChecks(self.fit, self.selected, self.support.two_sided, levels).likely_bias()

    @property
    def _treatment(self) -> Coefficients:
        regressions = self.fit.regressions
        by_term = regressions.design.split(regressions.treatment.coefficients)
        return by_term | {CONSTANT: by_term.get(CONSTANT, np.zeros(1)) + sampling_shift(self.training.stands_for)}

    @property
    def _log_odds(self) -> Floats:
        """Of each sampled row."""
        if "log_odds" in self.training.given_scores:
            return self.training.sample.scores["log_odds"]
        return np.asarray(self.fit.regressions.treatment.eta + sampling_shift(self.training.stands_for))

    @property
    def _prognosis(self) -> Floats:
        return self.training.sample.scores.get("prognosis", self.fit.prognosis)

    @property
    def _prognosis_noise(self) -> float:
        """The controls' residual standard deviation, in the prognosis's units. A user's score may have others."""
        learned, used = float(self.fit.prognosis.std()), float(self._prognosis.std())
        if learned <= _ROUNDING * self.fit.scale:
            return used if "prognosis" in self.training.given_scores else self.fit.scale
        return math.sqrt(self._residual_variance.control) * used / learned

    @cached_property
    def _residual_variance(self) -> ByArm[float]:
        squares, arm = self.fit.residual * self.fit.unweighted_residual, self.training.arm
        return ByArm(*(float(np.mean(squares[arm == which])) * self.fit.scale**2 for which in (0, 1)))

    @property
    def _allows_single_precision(self) -> bool:
        training, scale = self.training, self.fit.scale
        is_large = np.dot(training.stands_for, np.bincount(training.arm.astype(int))) >= _ROWS_FOR_SINGLE_PRECISION
        is_noisy = min(self._residual_variance) > (_LEAST_NOISE_FOR_SINGLE_PRECISION * scale) ** 2
        is_in_range = abs(math.log10(scale)) < _MOST_SINGLE_EXPONENT
        return bool(is_large and (is_noisy or not self.has_outcome) and is_in_range and not training.given_scores)

    def _description(self, instruments: list[str]) -> ModelTerms:
        admitted = self.fit.regressions.admitted
        return ModelTerms(
            rows=len(self.training.sample),
            interactions=_names(term for term in admitted if len(term.covariates) > 1 and not term.treated_only),
            effect_varies_with=_names(term for term in admitted if term.treated_only),
            trees=sum(part.trees.count for part in (self.fit.untreated, self.fit.effect) if part.trees),
            not_balanced=instruments,
            derived=[variable.name for variable in self.fit.regressions.derived],
        )


def _names(terms: Iterable[Term]) -> list[list[str]]:
    """Each distinct set of covariates among the terms."""
    return [list(names) for names in dict.fromkeys(tuple(sorted(term.covariates)) for term in terms) if names]
