"""Proposes the terms that a residual calls for: jumps, rules, products, and finer versions of those admitted.

A candidate is judged by a score test. With r the residual, v its variance and x one of the candidate's columns,

    χ² = Σ over its columns of (Σ r x)² / Σ v x²

A rule is a product of sharp conditions, and a product of splines is a tensor-product grid. Which candidates are tried,
and in what order, is our own heuristic.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from flame_db.common.arrays import NEAR_ZERO, Floats
from flame_db.common.parallel import each_in_parallel
from flame_db.scores.fitting import NO_NOISE
from flame_db.scores.screening import MOST_PLACES, Lead, LevelEffects, Screen, common_places, needed_excess
from flame_db.scores.terms import Factor, Levels, Spline, Step, Term
from flame_db.scores.thresholds import Box, Scanner
from flame_db.scores.variables import ARM, LINEAR_PREDICTOR, Values, Variable

# Knots along each number of a product, by how many variables it has, from the first try to the finest.
_KNOTS = {1: (6, 14), 2: (4, 8, 14, 18, 18), 3: (3, 5)}
# From this stage on, a grid is about as fine as it gets, and only its knots move.
FINE_STAGE = 3
# In columns: a grid of 18 × 18 knots fits, with places for missing values.
_LARGEST_TERM = 520
# Only the strongest findings of a screen are followed up in one round. The others show again in the next.
_MOST_LEADS = 12
# Only so many of the most important numbers are scanned for jumps.
_MOST_SCANNED = 64
# A row draws knots this strongly for being there.
_LEAST_MASS = 0.01
# It draws them up to this much more for its squared residual.
_MOST_MASS = 200
# Roughly how many different thresholds a scan amounts to.
_THRESHOLDS = 200
# A proposal waits while one on some of the same variables has this many times its χ², since that may explain it.
_MUCH_STRONGER = 8
# A threshold is fitted, so each condition of a rule must gain this much χ² to beat a smooth term.
_PRICE_OF_A_CONDITION = 4
# About how many finer versions of a term one search tests.
_REFINEMENTS = 10
# Neighbouring knots share rows, so along each spline this many count as one independent test.
_KNOTS_PER_TEST = 1.25
# A place with a smaller share of the largest variance holds no rows.
_EMPTY = 1e-9
# A row's variance is its own squared residual, which allows for unequal noise, but at least this share of the mean
# square, so that a few rows cannot pass for a pattern.
_LEAST_NOISE = 0.1
# A proposal waits unless it keeps this share of what it explains beside the stronger ones.
_LEAST_OWN_SHARE = 0.3


class TermSearch:
    def __init__(
        self,
        variables: Sequence[Variable],
        values: Values,
        scanner: Scanner,
        effects: LevelEffects,
        unexplained: Callable[[Floats], Floats],
        earlier: TermSearch | None = None,
    ) -> None:
        """`unexplained` gives what the terms so far leave of a column. An `earlier` search admitted some of them."""
        self._values, self._scanner, self._unexplained = values, scanner, unexplained
        self.screen: Screen = Screen(variables, values, scanner, effects, earlier.screen if earlier else None)
        self._factors: dict[tuple[Variable, int], Factor] = {}
        self._ranks = {variable: rank for rank, variable in enumerate(variables)}
        # How many the last screen of the outcome found, under True, and that of the treatment.
        self.leads_on_numbers = {True: 0, False: 0}
        # How often each product has been refined.
        self.stage: dict[Term, int] = dict(earlier.stage) if earlier else {}

    def factor(self, variable: Variable, knots: int) -> Factor:
        key = variable, knots if variable.ordered else 0
        if key not in self._factors:
            column = self._values[variable]
            if variable.ordered:
                ascending = self._scanner.ascending(variable)
                self._factors[key] = Spline.through(variable, ascending, knots, len(ascending) < len(column))
            else:
                places = common_places(variable, column).astype(int) if variable.levels > MOST_PLACES else None
                self._factors[key] = Levels(variable, places)
        return self._factors[key]

    def proposals(self, terms: Sequence[Term], residual: Floats, noise: Floats, of_outcome: bool) -> list[Term]:
        """`noise` is each row's variance. A proposal waits while a much stronger one may explain it."""
        leads = self.leads(residual, noise, of_outcome)
        leads = leads[:_MOST_LEADS]
        boxes = each_in_parallel(lambda lead: self._box(lead, residual, noise), leads)
        found = [self._for_lead(lead, box, terms) for lead, box in zip(leads, boxes, strict=True)]
        if not any(found) or all(term.is_main or not term.factors for term in terms):
            found += self._jumps(terms, residual, noise)
        found += self._finer_terms(terms, residual, noise, of_outcome)
        chosen: list[tuple[float, Term]] = []
        for excess, term in sorted(filter(None, found), key=lambda pair: -pair[0]):
            rivals = (
                other.variables & term.variables
                and (other.variables >= term.variables or stronger > _MUCH_STRONGER * excess)
                for stronger, other in chosen
            )
            if term.size <= _LARGEST_TERM and not any(rivals):
                chosen.append((excess, term))
        terms = [term for _, term in chosen]
        return list(self._without_proxies(terms, residual)) if len(terms) > 1 else terms

    def leads(self, residual: Floats, noise: Floats, of_outcome: bool) -> list[Lead]:
        pairs, triples = each_in_parallel(lambda test: test(residual, noise), [self.screen.pairs, self.screen.triples])
        leads = pairs + triples
        leads = [lead for lead in leads if of_outcome or not {ARM, LINEAR_PREDICTOR} & set(lead.variables)]
        self.leads_on_numbers[of_outcome] = sum(any(each.ordered for each in lead.variables) for lead in leads)
        return sorted(leads, key=lambda lead: -lead.excess)

    def _without_proxies(self, terms: Sequence[Term], residual: Floats) -> Iterator[Term]:
        """Where covariates go together, many terms stand out for the same reason. The strongest comes first."""

        def shape_of(term: Term) -> Floats:
            matrix = term.matrix(self._values)
            return self._unexplained(matrix @ (residual @ matrix / (matrix.sum(axis=0) + 1)))

        shapes: list[Floats] = []
        for term, shape in zip(terms, each_in_parallel(shape_of, terms), strict=True):
            alone = (shape @ residual) ** 2 / (shape @ shape + NEAR_ZERO)
            for earlier in shapes:
                shape -= earlier * (earlier @ shape)
            shape /= np.sqrt(shape @ shape + NEAR_ZERO)
            if not shapes or (shape @ residual) ** 2 > _LEAST_OWN_SHARE * alone:
                shapes.append(shape)
                yield term

    def _product(self, variables: Sequence[Variable], treated_only: bool, evidence: float) -> Term:
        knots = _KNOTS[len(variables)][0]
        term = Term(tuple(self.factor(variable, knots) for variable in variables), treated_only, evidence)
        self.stage[term] = 0
        return term

    def _box(self, lead: Lead, residual: Floats, noise: Floats) -> Box | None:
        if LINEAR_PREDICTOR in lead.variables or not any(variable.ordered for variable in lead.variables):
            return None
        starts = [self.screen.plainest(variable) for variable in lead.variables]
        return self._scanner.box(lead.variables, starts, residual, noise)

    def _for_lead(self, lead: Lead, box: Box | None, terms: Sequence[Term]) -> tuple[float, Term] | None:
        """A rule if sharp conditions explain the lead better than smooth shapes do."""
        variables = [variable for variable in lead.variables if variable is not ARM]
        evidence, modifies = lead.excess / lead.needed, len(variables) < len(lead.variables)
        if box and box.score - _PRICE_OF_A_CONDITION * len(variables) > lead.excess:
            on_covariates = tuple(condition for condition in box.conditions if condition.variable is not ARM)
            return self._new_rule(box.score, Term(on_covariates, modifies, evidence), terms)
        products = (term for term in terms if term in self.stage or (term.is_exact and not term.is_main))
        if any((term.variables, term.treated_only) == (frozenset(variables), modifies) for term in products):
            return None
        return lead.excess, self._product(variables, modifies, evidence)

    def _new_rule(self, score: float, rule: Term, terms: Sequence[Term]) -> tuple[float, Term] | None:
        known = (_conditions(term) for term in terms if term.treated_only == rule.treated_only)
        return None if _conditions(rule) in known else (score, rule)

    def _jumps(self, terms: Sequence[Term], residual: Floats, noise: Floats) -> Iterator[tuple[float, Term] | None]:
        splines = [f for term in terms if term.is_main for f in term.factors if isinstance(f, Spline)]
        if len(splines) > _MOST_SCANNED:
            splines = sorted(splines, key=lambda spline: self._ranks.get(spline.variable, math.inf))[:_MOST_SCANNED]
        needed = needed_excess(1, _THRESHOLDS * max(len(splines), 1))
        for score, step in each_in_parallel(lambda spline: self._scanner.jump(spline, residual, noise), splines):
            if step and score > needed:
                yield self._new_rule(score, Term((step,), evidence=score / needed), terms)

    def _finer_terms(
        self, terms: Sequence[Term], residual: Floats, noise: Floats, of_outcome: bool
    ) -> Iterator[tuple[float, Term]]:
        """Each product on a finer grid, whose knots crowd where the fit is worst."""
        finest = {(term.variables, term.treated_only): term for term in terms if term in self.stage}
        mass = knot_mass(residual)
        for term in finest.values():
            stage, counts = self.stage[term] + 1, _KNOTS[len(term.factors)]
            if stage < len(counts) and (of_outcome or not term.treated_only):
                finer = Term(
                    tuple(self._finer(factor, mass, counts[stage]) for factor in term.factors), term.treated_only
                )
                if _most_knots(finer) > counts[stage - 1] or stage > FINE_STAGE:
                    yield from self._if_called_for(finer, stage, residual, noise)

    def _if_called_for(self, term: Term, stage: int, residual: Floats, noise: Floats) -> Iterator[tuple[float, Term]]:
        excess, needed = self.excess(term, residual, noise)
        if excess > needed:
            proposal = replace(term, evidence=excess / needed)
            self.stage[proposal] = stage
            yield excess, proposal

    def _finer(self, factor: Factor, mass: Floats, knots: int) -> Factor:
        if not isinstance(factor, Spline):
            return factor
        order, ascending, _ = self._scanner.sorted(factor.variable)
        return Spline.spread_over(factor.variable, ascending, mass.take(order), knots, factor.has_missing)

    def excess(self, term: Term, residual: Floats, noise: Floats) -> tuple[float, float]:
        """How far the residual's sums at a term's places stand out, and how far would be enough."""
        matrix = term.matrix(self._values)
        sums, spreads = matrix.T @ residual, matrix.power(2).T @ noise
        seen = spreads > _EMPTY * spreads.max()
        shared = _KNOTS_PER_TEST ** sum(isinstance(factor, Spline) for factor in term.factors)
        freedom = max(int(seen.sum()), 1) / shared
        return float(np.sum(sums[seen] ** 2 / spreads[seen]) / shared - freedom), needed_excess(freedom, _REFINEMENTS)


def standardised(residual: Floats) -> tuple[Floats, Floats] | None:
    """An outcome's residual, with each row's variance. None if the fit is exact."""
    if residual.std() <= NO_NOISE:
        return None
    residual = residual / residual.std()
    return residual, np.maximum(residual**2, _LEAST_NOISE)


def knot_mass(residual: Floats) -> Floats:
    return np.asarray(_LEAST_MASS + np.minimum(residual**2 / np.mean(residual**2), _MOST_MASS))


def _most_knots(term: Term) -> int:
    return max((len(factor.knots) for factor in term.factors if isinstance(factor, Spline)), default=0)


def _conditions(term: Term) -> frozenset[Hashable]:
    def key(factor: Factor) -> Hashable:
        if isinstance(factor, Step):
            return factor.threshold
        if isinstance(factor, Levels):
            return None if factor.places is None else (factor.places == factor.places[0]).tobytes()
        return factor

    return frozenset((factor.variable, key(factor)) for factor in term.factors)
