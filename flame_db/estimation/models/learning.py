"""From a sample to the models that score every unit."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from flame_db.engines.base import Engine
from flame_db.estimation.models import support
from flame_db.estimation.models.clusters import TreatedClusters
from flame_db.estimation.models.selection import Selection
from flame_db.estimation.models.terms import CONSTANT, Coefficients, Term, predict
from flame_db.estimation.models.trees import Feature, Trees, grow_trees
from flame_db.estimation.models.variables import ARM, INDEX, Values, Variable, given_scores, values_of, variables_of
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.planner.columns import Floats

_MOST_FEATURES = 30
# A single has seven digits, and exponents up to 38. The noise is in standard deviations of the outcome.
_ROWS_FOR_SINGLE_PRECISION, _LEAST_NOISE_FOR_SINGLE_PRECISION, _MOST_SINGLE_EXPONENT = 250_000, 1e-3, 12


class Models:
    """Of the outcome, in standard deviations about `centre`, and of the log odds of treatment."""

    def __init__(
        self,
        engine: Engine,
        layout: Layout,
        samples: Sequence[Sample],
        arm_sizes: Sequence[int],
        seed: int,
    ) -> None:
        self.sample, self.seed = Sample.joined(samples), seed
        # With no outcome, or only a proxy, any covariate that sways the treatment may be a confounder.
        self.is_blind = layout.outcome is None
        sample, sizes = self.sample, [len(arm) for arm in samples]
        self.variables = variables_of(engine, layout, sample)
        self.bins = support.binned_as_categories(self.variables)
        # The user's own scores stand in for the learned ones, and the models may use them as they do a covariate.
        self.given = given_scores(engine, layout)
        inputs, arm = [*self.variables, *self.given.values()], np.repeat([0.0, 1.0], sizes)
        values = values_of(inputs, sample) | {ARM: arm}
        clusters = TreatedClusters.of(sample.fold, arm) if layout.cluster else None
        self.centre, self.scale = float(sample.y.mean()), float(sample.y.std()) or 1.0
        self.selection = selection = Selection(
            inputs, values, (sample.y - self.centre) / self.scale, sample.y + layout.centre, clusters
        )
        selection.grow(engine.check_cancelled)
        # Each arm is sampled at its own rate, which shifts the log odds.
        self.stands_for = np.divide(arm_sizes, sizes)
        self._shift = math.log(self.stands_for[1] / self.stands_for[0])
        self._find_support()
        self._boost()

    def for_outcome(self, y: Floats, centre: float, check_cancelled: Callable[[], None]) -> Models:
        """From models that had no outcome. `y` is that of each sampled row, less `centre`, and NaN for a gap."""
        copied = copy.copy(self)
        for cached in ("outcome", "_sampled_untreated"):
            vars(copied).pop(cached, None)
        copied.centre, copied.scale = float(np.nanmean(y)), float(np.nanstd(y)) or 1.0
        copied.selection = self.selection.for_outcome((y - copied.centre) / copied.scale, y + centre)
        copied.selection.grow(check_cancelled)
        copied._boost()
        return copied

    def shift_among(self, observed: Floats) -> Floats:
        """How the coefficients of the log odds of treatment change where only some rows count."""
        selection, fit = self.selection, copy.copy(self.selection.treatment)
        fit.weight = observed * fit.weight
        fit.solve(selection.design.totals(selection.arm * fit.weight), 1e-3)
        return fit.coefficients - selection.treatment.coefficients

    def _find_support(self) -> None:
        selection, codes = self.selection, values_of(self.bins, self.sample)
        calendars = [variable for variable in selection.derived if not variable.ordered]
        self.one_sided = support.one_sided_places(selection, [*self.variables, *calendars], codes)
        self.two_sided = predict(self.one_sided, selection.values | codes) < 0.5
        # Where nearly everyone is treated, high odds are no sign of poor overlap.
        usual = max(
            math.log(self.stands_for[1] * selection.arm.sum() / (self.stands_for[0] * np.sum(1 - selection.arm))), 0
        )
        treated = self.sampled_log_odds[self.two_sided & (selection.arm == 1)] - usual
        keeps_all = self.is_blind or "log_odds" in self.given
        self.instruments = set() if keeps_all else support.instruments(selection, self.one_sided, treated)
        if self.instruments:
            selection.leave_out_of_treatment(self.instruments)

    def _boost(self) -> None:
        selection, fold = self.selection, self.sample.fold
        # The trees of the outcome without treatment, and of the effect.
        self.trees: list[Trees | None] = [None, None]
        self.boosted = np.zeros((2, len(fold)))
        observed = np.ones(len(fold)) * selection.observed
        for which, rows in enumerate((np.flatnonzero(observed), np.flatnonzero(observed * selection.arm))):
            # Trees find nothing where the screens saw no interaction, or no effect that varies; nor beyond exact terms.
            seen = [term for term in selection.admitted if (term.treated_only if which else len(term.covariates) > 1)]
            is_settled = not seen or (selection.is_complete and all(term.is_exact for term in seen))
            if not is_settled and len(rows) and (residual := self.residual[rows]).std() > 1e-4:
                features = [
                    self._feature(important) for important in [INDEX, *selection.by_importance()[:_MOST_FEATURES]]
                ]
                values = {variable: column[rows] for variable, column in selection.values.items()}
                self.trees[which] = grow_trees(features, values, residual, fold[rows], self.seed)
            if trees := self.trees[which]:
                self.boosted[which] = trees.predict(selection.values, fold)
                selection.outcome.solve(selection.design.totals(self.left_by_trees), 1e-12)

    def _feature(self, variable: Variable) -> Feature:
        if variable.ordered or variable.levels <= 2:
            return Feature(variable)
        effects = self.selection.level_effects(variable)
        return Feature(variable, np.argsort(np.argsort(effects.round(9), kind="stable")).astype(float))

    @property
    def left_by_trees(self) -> Floats:
        selection = self.selection
        return np.asarray((selection.y - self.boosted[0] - selection.arm * self.boosted[1]) * selection.observed)

    @property
    def residual(self) -> Floats:
        return self.left_by_trees - self.selection.outcome.mean * self.selection.observed

    def values(self, sample: Sample, arm: Floats) -> Values:
        """For other rows than the models' own."""
        values = values_of([*self.variables, *self.given.values(), *self.selection.derived], sample)
        values[ARM] = arm
        return values | {INDEX: predict(self.selection.index, values)}

    @cached_property
    def outcome(self) -> Coefficients:
        return self.selection.design.split(self.selection.outcome.coefficients)

    @cached_property
    def treatment(self) -> Coefficients:
        by_term = self.selection.design.split(self.selection.treatment.coefficients)
        return by_term | {CONSTANT: by_term.get(CONSTANT, np.zeros(1)) + self._shift}

    @property
    def sampled_log_odds(self) -> Floats:
        if "log_odds" in self.given:
            return self.sample.scores["log_odds"]
        return np.asarray(self.selection.treatment.eta + self._shift)

    @cached_property
    def _sampled_untreated(self) -> Floats:
        """The centred outcome without treatment, in its own units."""
        shared = self.selection.without_effect(self.selection.outcome.coefficients)
        return np.asarray(self.centre + self.scale * (self.selection.design.times(shared) + self.boosted[0]))

    @property
    def sampled_prognosis(self) -> Floats:
        return self.sample.scores.get("prognosis", self._sampled_untreated)

    @property
    def prognosis_noise(self) -> float:
        """The controls' residual standard deviation, in the prognosis's units. A user's score may have others."""
        learned = float(self._sampled_untreated.std())
        if learned <= 1e-9 * self.scale:
            return self.scale if "prognosis" not in self.given else float(self.sampled_prognosis.std())
        return math.sqrt(self.noise[0]) * float(self.sampled_prognosis.std()) / learned

    @property
    def allows_single_precision(self) -> bool:
        """Whether the table is large enough for the scores' size to matter, and their rounding is lost in the noise."""
        is_large = self.stands_for @ np.bincount(self.selection.arm.astype(int)) >= _ROWS_FOR_SINGLE_PRECISION
        is_noisy = self.is_blind or min(self.noise) > (_LEAST_NOISE_FOR_SINGLE_PRECISION * self.scale) ** 2
        return bool(is_large and is_noisy and not self.given and abs(math.log10(self.scale)) < _MOST_SINGLE_EXPONENT)

    @property
    def untreated_column(self) -> str:
        """The scored units' column for the modelled outcome without treatment."""
        return "untreated" if "prognosis" in self.given else "prognosis"

    @property
    def cluster_variance(self) -> float:
        """Where whole clusters are treated, the part of the residual variance that a cluster's rows share."""
        clusters = self.selection.clusters
        return clusters.shared_variance(self.residual) * self.scale**2 if clusters else 0.0

    def independent_units(self, smaller_arm: int) -> float:
        """In the smaller arm: its units or, where whole clusters are treated, its clusters."""
        clusters = self.selection.clusters
        return (
            float(np.bincount(self.selection.arm.astype(int), clusters.row_shares).min()) if clusters else smaller_arm
        )

    @property
    def noise(self) -> tuple[float, float]:
        """Each arm's residual variance."""
        control, treated = (float(np.mean(self.residual[self.selection.arm == arm] ** 2)) for arm in (0, 1))
        return control * self.scale**2, treated * self.scale**2

    @property
    def unbalanced(self) -> list[str]:
        return sorted(variable.covariate.name for variable in self.instruments if variable.covariate)

    def interactions(self) -> dict[frozenset[str], float]:
        """For each set of covariates that interact, the variance of the outcome that they explain only together."""
        selection = self.selection
        sets = dict.fromkeys(term.covariates for term in selection.admitted if len(term.covariates) > 1)
        return {names: selection.joint_spread(names) * self.scale**2 for names in sets}

    def describe(self) -> dict[str, object]:
        def names(terms: Sequence[Term]) -> list[list[str]]:
            return [
                list(covariates_of_term)
                for covariates_of_term in dict.fromkeys(tuple(sorted(term.covariates)) for term in terms)
                if covariates_of_term
            ]

        admitted = self.selection.admitted
        return {
            "rows": len(self.sample),
            "interactions": names([term for term in admitted if len(term.covariates) > 1 and not term.treated_only]),
            "effect_varies_with": names([term for term in admitted if term.treated_only]),
            "trees": sum(trees.count for trees in self.trees if trees),
            "not_balanced": self.unbalanced,
            "derived": [variable.name for variable in self.selection.derived],
        }
