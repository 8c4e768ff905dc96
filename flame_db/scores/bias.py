"""How much bias the models may have left. These checks are our own heuristics.

A doubly robust estimate is biased only by what both the outcome model and the weights missed:

    bias = Σ signed weight × (true mean outcome − prediction)

The true mean is unknown, so each check puts something in its place: the residuals of like rows, or the correction that
the last refinement of the model made. A finding counts only where it is beyond chance. Two checks
see only a part of a shape that is spread over many columns, so what they find is multiplied by what simulations show.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, ndtr, ndtri

from flame_db.common.arms import ByArm, Counts
from flame_db.common.arrays import Floats, Ints
from flame_db.scores.derived import Day, Departure
from flame_db.scores.fitting import NEARLY_EXACT, NO_NOISE
from flame_db.scores.outcome_fit import OutcomeFit
from flame_db.scores.screening import MOST_PLACES
from flame_db.scores.search import knot_mass
from flame_db.scores.selection import Selection
from flame_db.scores.terms import Spline, Term, predict
from flame_db.scores.variables import LINEAR_PREDICTOR, Variable, codes_of
from flame_db.sources.values import DAY

# Weights by the odds are capped, so that one unit cannot set off a check.
_MOST_LOG_ODDS = 4.0
# In standard errors. Several checks run on every table, and a false alarm widens its interval.
_LEAST_SIGNIFICANCE = 3.0
_BEYOND_DOUBT = 3.5
# The whole bias over the part that a check sees. It was 4 to 7 on `targeted`, and up to 2.5 on shapes in few numbers.
_WHOLE_IN_MANY_COLUMNS = 4.0
_WHOLE_IN_FEW_COLUMNS = 2.0
# As fine a cell as still has other rows to compare each with.
_ROWS_PER_CELL = 12
# Twice the knots leave a third as much error as they remove from a smooth shape, and as much as that at a jump.
_LEFT_BY_THE_GRIDS = 0.5
_MOST_CROSSED = 4
# Each resample is already a sum over many levels.
_RESAMPLES = 4
_NEIGHBOURS = 8
# In fewer dimensions, the grids have already been checked.
_FEWEST_DIMENSIONS = 3
# In more, neighbours are no longer near.
_MOST_DIMENSIONS = 6
# On more rows the trees find what neighbours would.
_MOST_ROWS_FOR_NEIGHBOURS = 30_000
# This slight noise parts equal rows, so that each is its own nearest.
_JITTER = 1e-3
# Neighbours may be this much too far, for speed.
_NEIGHBOUR_SLACK = 0.5


class LikelyBias(NamedTuple):
    # With their signs, in the outcome's units.
    att: float
    atc: float
    # Those in which the missed pattern lies, the likeliest first.
    covariates: list[str]

    def by_estimand(self, matched: Counts) -> dict[str, float]:
        ate = (matched.treated * self.att + matched.control * self.atc) / (sum(matched) or 1)
        return {"att": self.att, "atc": self.atc, "ate": ate}


class _Finding(NamedTuple):
    # In standard deviations, for the ATT and for the ATC.
    biases: Floats
    variables: Sequence[Variable] = ()


_NOTHING = _Finding(np.zeros(2))


@dataclass(frozen=True)
class BiasChecks:
    fit: OutcomeFit
    selected: Selection
    two_sided: NDArray[np.bool_]
    # How many such models the run checks. They share one chance of a false alarm.
    repeats: int = 1

    def likely_bias(self) -> LikelyBias:
        # These measure the same unresolved shape, so only the largest counts.
        checks = (
            self._within_the_grids,
            self._beyond_the_grids,
            self._beyond_the_trees,
            self._among_neighbours,
            self._within_pairs_of_levels,
            self._within_days,
        )
        unresolved = reduce(_greater, (check() for check in checks))
        findings = [unresolved, self._in_faint_products(), *self._in_the_references()]
        att, atc = (np.sum([finding.biases for finding in findings], axis=0) * self.fit.scale).tolist()
        involved = reduce(_greater, findings).variables
        covariates = dict.fromkeys(name for variable in involved for name in sorted(variable.covariates))
        return LikelyBias(att, atc, list(covariates))

    @cached_property
    def _signed_weights(self) -> ByArm[Floats]:
        """Plain weights by the odds, by the arm that is reweighted: the controls for the ATT, the treated for the ATC.

        Those of the treated add up to 1, and those of the controls to −1.
        """
        regressions = self.fit.regressions
        arm, log_odds = regressions.arm.astype(int), regressions.treatment.eta

        def reweighting(which: int, log_odds_of_other_arm: Floats) -> Floats:
            odds = np.exp(np.minimum(log_odds_of_other_arm, _MOST_LOG_ODDS))
            weight = np.where(self.two_sided, np.sign(regressions.observed) * np.where(arm == which, odds, 1), 0.0)
            totals = np.bincount(arm, weight)
            return np.asarray(np.where(arm == 1, weight, -weight) / np.where(totals > 0, totals, 1)[arm])

        return ByArm(reweighting(0, log_odds), reweighting(1, -log_odds))

    @cached_property
    def _is_exact(self) -> bool:
        return bool(self.fit.residual.std() <= NO_NOISE)

    def _is_beyond(self, std_errors: float, total: float, variance: float) -> bool:
        return bool(total**2 > ndtri(ndtr(-std_errors) / self.repeats) ** 2 * variance)

    def _whole_of(self, parts: Floats, factor: float) -> float:
        """The sum of independent parts: 0 if chance could have given it, and times the factor if it is beyond doubt."""
        total, variance = float(parts.sum()), float(parts @ parts)
        if not self._is_beyond(_LEAST_SIGNIFICANCE, total, variance):
            return 0.0
        return total * factor if self._is_beyond(_BEYOND_DOUBT, total, variance) else total

    def _in_faint_products(self) -> _Finding:
        """Products that are each too faint to be admitted can add up, if they sway both treatment and outcome.

        So the residuals are summed against the part of the weights that all the screen's products together explain.
        """
        search, residual, found = self.selected.search, self.fit.residual, np.zeros(2)
        if search is None or self._is_exact:
            return _NOTHING
        covariates = [variable for variable in search.screen.variables if variable.covariate]
        factor = _WHOLE_IN_MANY_COLUMNS if len(covariates) > _MOST_DIMENSIONS else _WHOLE_IN_FEW_COLUMNS
        for arm, weights in enumerate(self._signed_weights):
            rows, explained = search.screen.explain(weights)
            found[arm] = self._whole_of(explained * residual[rows], factor) * len(residual) / len(rows)
        return _Finding(found, covariates)

    def _in_the_references(self) -> Iterator[_Finding]:
        """A level's usual value is an estimate, so some rows fall on the wrong side of a threshold in both models.

        The models with resampled references stand for the truth. The levels' own effects absorb any common shift.
        """
        regressions, random = self.fit.regressions, np.random.default_rng(0)
        design, values, log_odds = regressions.design, regressions.values, regressions.treatment.eta
        for variable in regressions.derived:
            if not isinstance(departure := variable.derivation, Departure):
                continue
            terms = [
                term
                for term in design.columns
                if term.variables & {variable, LINEAR_PREDICTOR} and not term.treated_only
            ]
            of_outcome, of_treatment = (
                {term: fit.coefficients[design.columns[term]] for term in terms}
                for fit in (regressions.outcome, regressions.treatment)
            )
            level, found = codes_of(departure.category, values), np.zeros(2)
            for _ in range(_RESAMPLES):
                moved = values | {variable: departure.resampled(values, random).compute(values)}
                moved[LINEAR_PREDICTOR] = predict(regressions.linear_predictor, moved)
                missed, swayed = (
                    _within_levels(predict(model, moved) - predict(model, values), level)
                    for model in (of_outcome, of_treatment)
                )
                found += _doubly_missed(missed[self.two_sided], log_odds[self.two_sided], swayed[self.two_sided])
            yield _Finding(found / _RESAMPLES, [variable])

    def _within_the_grids(self) -> _Finding:
        """A product's grid can be too coarse. In much finer cells, each row's weight meets the others' residuals."""
        residual, found = self.fit.residual, _NOTHING
        if self._is_exact:
            return found
        admitted = self.fit.regressions.admitted
        curved = (term for term in admitted if any(isinstance(factor, Spline) for factor in term.factors))
        products = {
            term.variables: term for term in curved if len(term.factors) > 1 and LINEAR_PREDICTOR not in term.variables
        }
        for term in products.values():
            biases = self._within_cells(self._fine_cells(term, knot_mass(residual)))
            found = _greater(found, _Finding(biases, [factor.variable for factor in term.factors]))
        return found

    def _within_pairs_of_levels(self) -> _Finding:
        """The same for two categories of many levels, whose pairs have too few rows each to be learned."""
        regressions, found = self.fit.regressions, _NOTHING
        if self._is_exact:
            return found
        variables = (term.factors[0].variable for term in regressions.mains_by_importance())
        categories = [variable for variable in variables if not variable.ordered and variable.levels > 2]
        many_levels = [category for category in categories if category.levels > MOST_PLACES][:_MOST_CROSSED]
        for at, category in enumerate(many_levels):
            untried = (other for other in categories if other not in many_levels[: at + 1])
            unrelated = [other for other in untried if other.covariates.isdisjoint(category.covariates)]
            for other in unrelated[:_MOST_CROSSED]:
                pair = codes_of(category, regressions.values) * other.levels + codes_of(other, regressions.values)
                biases = self._within_cells(np.unique(pair, return_inverse=True)[1])
                found = _greater(found, _Finding(biases, [category, other]))
        return found

    def _within_days(self) -> _Finding:
        """And for a date whose days have too few rows each, or differ too little, to have been admitted."""
        regressions, found = self.fit.regressions, _NOTHING
        admitted = {each.derivation.date for each in regressions.derived if isinstance(each.derivation, Day)}
        dates = [each for each in regressions.by_importance() if each.ordered and each.is_date and each not in admitted]
        for date in dates[:_MOST_CROSSED] if not (self._is_exact or regressions.clusters) else ():
            days = np.unique(np.floor(regressions.values[date] / DAY), return_inverse=True)[1]
            found = _greater(found, _Finding(self._within_cells(days), [date]))
        return found

    def _within_cells(self, cell: Ints) -> Floats:
        residual, counts, found = self.fit.residual, np.bincount(cell), np.zeros(2)
        others = np.maximum(counts - 1, 1)
        for arm, weight in enumerate(self._signed_weights):
            bias = float(np.sum(_over_pairs(cell, weight, residual) / others))
            variance = float(np.sum(_over_pairs(cell, weight**2, residual**2) / others**2))
            if self._is_beyond(_LEAST_SIGNIFICANCE, bias, variance):
                # A row that is alone in its cell is taken to hide as much as the others show.
                found[arm] = bias * len(cell) / counts[counts > 1].sum()
        return found

    def _fine_cells(self, term: Term, mass: Floats) -> Ints:
        splines = [factor for factor in term.factors if isinstance(factor, Spline)]
        levels = math.prod(factor.size for factor in term.factors if not isinstance(factor, Spline))
        knots = int((len(mass) / _ROWS_PER_CELL / levels) ** (1 / len(splines))) + 2
        cell = np.zeros(len(mass), int)
        for factor in term.factors:
            if isinstance(factor, Spline):
                order, ascending, _ = self.selected.scanner.sorted(factor.variable)
                factor = Spline.spread_over(factor.variable, ascending, mass[order], knots, factor.has_missing)
            cell = cell * factor.size + factor.entries(self.fit.regressions.values)[0][0]
        return cell

    def _among_neighbours(self) -> _Finding:
        """A shape in many numbers at once shows where each row's weight meets its nearest rows' residuals."""
        regressions, residual, found = self.fit.regressions, self.fit.residual, np.zeros(2)
        numbers = [variable for variable in regressions.by_importance() if variable.ordered][:_MOST_DIMENSIONS]
        interacts = any(len(term.covariates) > 1 for term in regressions.admitted)
        is_too_large = len(residual) > _MOST_ROWS_FOR_NEIGHBOURS
        if not interacts or len(numbers) < _FEWEST_DIMENSIONS or is_too_large or self._is_exact:
            return _NOTHING
        from scipy.spatial import KDTree

        places = np.column_stack([_normal_scores(regressions.values[variable]) for variable in numbers])
        places += np.random.default_rng(0).normal(0, _JITTER, places.shape)
        near = KDTree(places).query(places, _NEIGHBOURS + 1, eps=_NEIGHBOUR_SLACK)[1][:, 1:]
        for arm, weight in enumerate(self._signed_weights):
            passed_on = np.bincount(near.ravel(), np.repeat(weight, _NEIGHBOURS), len(residual)) / _NEIGHBOURS
            found[arm] = self._whole_of(passed_on * residual, _WHOLE_IN_FEW_COLUMNS)
        return _Finding(found, numbers)

    def _beyond_the_grids(self) -> _Finding:
        """A shape that needed the finest grids is taken to have a part of the bias left that those grids removed."""
        regressions, finest = self.fit.regressions, self.selected.finest
        if not finest:
            return _NOTHING
        design, fine = regressions.design, regressions.outcome
        coarse = replace(fine, penalties={term: size for term, size in fine.penalties.items() if term not in finest})
        coarse.solve(design.totals(self.fit.left_by_trees), NEARLY_EXACT)
        added = design.times(regressions.without_effect(fine.coefficients - coarse.coefficients))
        biases = np.array([_LEFT_BY_THE_GRIDS * _corrected_by(weights, added) for weights in self._signed_weights])
        return _Finding(biases, [factor.variable for term in finest for factor in term.factors])

    def _beyond_the_trees(self) -> _Finding:
        """A table that needs trees has a shape that more rows go on resolving.

        What the trees have yet to explain is taken to confound as much, for its size, as what they did explain.
        """
        # The effect's trees play no part in the outcome without treatment.
        parts, found = ByArm([self.fit.untreated], [self.fit.untreated, self.fit.effect]), np.zeros(2)
        for arm, weights in enumerate(self._signed_weights):
            for part in parts[arm]:
                if part.trees:
                    found[arm] += _corrected_by(weights, np.asarray(part.predicted)) * part.trees.unresolved
        return _Finding(found, self.fit.regressions.by_importance())


def _greater(first: _Finding, second: _Finding) -> _Finding:
    """For each estimand the greater bias, with the variables of the greatest of all."""
    biases = np.where(np.abs(second.biases) > np.abs(first.biases), second.biases, first.biases)
    return _Finding(biases, max(first, second, key=lambda finding: np.abs(finding.biases).max()).variables)


def _within_levels(amounts: Floats, level: Ints) -> Floats:
    return np.asarray(amounts - np.bincount(level, amounts)[level] / np.bincount(level)[level])


def _doubly_missed(missed: Floats, log_odds: Floats, swayed: Floats) -> Floats:
    """The ATT's and the ATC's bias where the true outcome is `missed` above the model's, and the log odds `swayed`."""
    if not len(missed):
        return np.zeros(2)
    log_odds = log_odds.clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS)
    chance = expit(log_odds)
    shared = (expit(log_odds + swayed) - chance) * missed
    return np.array([np.sum(shared / (1 - chance)) / chance.sum(), np.sum(shared / chance) / np.sum(1 - chance)])


def _over_pairs(cell: Ints, first: Floats, second: Floats) -> Floats:
    """For each cell, the sum of first × second over all pairs of two different rows."""
    return np.asarray(np.bincount(cell, first) * np.bincount(cell, second) - np.bincount(cell, first * second))


def _normal_scores(values: Floats) -> Floats:
    """Missing values come last."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((np.cumsum(counts) - counts / 2) / len(values))[place])


def _corrected_by(weights: Floats, predicted: Floats) -> float:
    """The imbalance in part of a prediction, beyond what chance would give."""
    if not weights.any():
        return 0.0
    centred = predicted - np.average(predicted, weights=np.abs(weights))
    corrected, by_chance = float(weights @ centred), float(weights**2 @ centred**2)
    return math.copysign(math.sqrt(max(corrected**2 - by_chance, 0)), corrected)
