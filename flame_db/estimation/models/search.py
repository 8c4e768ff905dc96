"""Proposes the terms that a residual calls for: jumps, rules, products, and finer versions of those admitted."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from flame_db.common.parallel import each_in_parallel
from flame_db.estimation.models.screening import MOST_PLACES, Lead, LevelEffects, Screen, common_places, needed_excess
from flame_db.estimation.models.terms import Curve, Factor, Levels, Step, Term
from flame_db.estimation.models.thresholds import Scanner
from flame_db.estimation.models.variables import ARM, INDEX, Values, Variable
from flame_db.planner.columns import Floats

# Knots along each number of a product, by how many variables it has, from the first try to the finest.
_KNOTS = {1: (6, 14), 2: (4, 8, 14, 18, 18), 3: (3, 5)}
# From this stage on, a grid is about as fine as it gets, and only its knots move.
FINE_STAGE = 3
# The stage of a covariate's own second curve, which is never refined.
_SECOND_CURVE = -1
_LARGEST_TERM = 520
_MOST_LEADS = 12
# Only so many of the most important numbers are scanned for jumps.
_MOST_SCANNED = 64
# How strongly a row draws knots: this much for being there, and up to that much for its squared residual.
_LEAST_MASS, _MOST_MASS = 0.01, 200
# Roughly how many different thresholds a scan amounts to.
_THRESHOLDS = 200
_LEAST_CHANGE = 0.003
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
        self._blank: list[Floats] = []
        # How often each product has been refined.
        self.stage: dict[Term, int] = dict(earlier.stage) if earlier else {}

    def factor(self, variable: Variable, knots: int) -> Factor:
        key = variable, knots * variable.ordered
        if key not in self._factors:
            column = self._values[variable]
            if variable.ordered:
                ascending = self._scanner.ascending(variable)
                self._factors[key] = Curve.through(variable, ascending, knots, len(ascending) < len(column))
            else:
                places = common_places(variable, column).astype(int) if variable.levels > MOST_PLACES else None
                self._factors[key] = Levels(variable, places)
        return self._factors[key]

    def proposals(self, terms: Sequence[Term], residual: Floats, noise: Floats, of_outcome: bool) -> list[Term]:
        """`noise` is each row's variance. A proposal waits while a much stronger one may explain it."""
        leads = self._leads(residual, noise, of_outcome)
        found = [self._for_lead(lead, terms, residual, noise) for lead in leads[:_MOST_LEADS]]
        if not any(found) or all(term.is_main or not term.factors for term in terms):
            found += self._jumps(terms, residual, noise)
            found += self._finer_curves(terms, residual, noise) if of_outcome else ()
        found += [
            *self._longer_rules(terms, residual, noise, of_outcome),
            *self._finer_terms(terms, residual, noise, of_outcome),
        ]
        chosen: list[tuple[float, Term]] = []
        for excess, term in sorted(filter(None, found), key=lambda pair: -pair[0]):
            rivals = (
                other.variables & term.variables and (other.variables >= term.variables or stronger > 8 * excess)
                for stronger, other in chosen
            )
            if term.size <= _LARGEST_TERM and not any(rivals):
                chosen.append((excess, term))
        terms = [term for _, term in chosen]
        return list(self._without_proxies(terms, residual)) if len(terms) > 1 else terms

    def _leads(self, residual: Floats, noise: Floats, of_outcome: bool) -> list[Lead]:
        """A residual that showed nothing is not screened again until it has changed."""
        if any(np.var(residual - blank) < _LEAST_CHANGE * np.var(blank) for blank in self._blank):
            return []
        pairs, triples = each_in_parallel(lambda test: test(residual, noise), [self.screen.pairs, self.screen.triples])
        leads = pairs + triples
        leads = [lead for lead in leads if of_outcome or not {ARM, INDEX} & set(lead.variables)]
        if not (leads or of_outcome):
            self._blank.append(residual)
        return sorted(leads, key=lambda lead: -lead.excess)

    def _without_proxies(self, terms: Sequence[Term], residual: Floats) -> Iterator[Term]:
        """Where covariates go together, many terms stand out for the same reason. The strongest comes first."""
        shapes: list[Floats] = []
        for term in terms:
            matrix = term.matrix(self._values)
            shape = self._unexplained(matrix @ (residual @ matrix / (matrix.sum(axis=0) + 1)))
            alone = (shape @ residual) ** 2 / (shape @ shape + 1e-300)
            for earlier in shapes:
                shape -= earlier * (earlier @ shape)
            shape /= np.sqrt(shape @ shape + 1e-300)
            if not shapes or (shape @ residual) ** 2 > _LEAST_OWN_SHARE * alone:
                shapes.append(shape)
                yield term

    def _product(self, variables: Sequence[Variable], treated_only: bool, evidence: float) -> Term:
        knots = _KNOTS[len(variables)][0]
        term = Term(tuple(self.factor(variable, knots) for variable in variables), treated_only, evidence)
        self.stage[term] = 0
        return term

    def _for_lead(
        self, lead: Lead, terms: Sequence[Term], residual: Floats, noise: Floats
    ) -> tuple[float, Term] | None:
        """A rule if sharp conditions explain the lead better than smooth shapes do."""
        variables, evidence = (
            [variable for variable in lead.variables if variable is not ARM],
            lead.excess / lead.needed,
        )
        modifies = len(variables) < len(lead.variables)
        if any(variable.ordered for variable in variables) and INDEX not in variables:
            starts = [self.screen.plainest(variable) for variable in lead.variables]
            score, conditions = self._scanner.box(lead.variables, starts, residual, noise)
            if score - 4 * len(variables) > lead.excess:
                on_covariates = tuple(condition for condition in conditions if condition.variable is not ARM)
                return self._new_rule(score, Term(on_covariates, modifies, evidence), terms)
        products = (term for term in terms if term in self.stage or (term.is_exact and not term.is_main))
        if any((term.variables, term.treated_only) == (frozenset(variables), modifies) for term in products):
            return None
        return lead.excess, self._product(variables, modifies, evidence)

    def _new_rule(self, score: float, rule: Term, terms: Sequence[Term]) -> tuple[float, Term] | None:
        known = (_conditions(term) for term in terms if term.treated_only == rule.treated_only)
        return None if _conditions(rule) in known else (score, rule)

    def _jumps(self, terms: Sequence[Term], residual: Floats, noise: Floats) -> Iterator[tuple[float, Term] | None]:
        curves = [f for term in terms if term.is_main for f in term.factors if isinstance(f, Curve)]
        if len(curves) > _MOST_SCANNED:
            curves = sorted(curves, key=lambda curve: self._ranks.get(curve.variable, math.inf))[:_MOST_SCANNED]
        needed = needed_excess(1, _THRESHOLDS * max(len(curves), 1))
        for score, step in each_in_parallel(lambda curve: self._scanner.jump(curve, residual, noise), curves):
            if step and score > needed:
                yield self._new_rule(score, Term((step,), evidence=score / needed), terms)

    def _longer_rules(
        self, terms: Sequence[Term], residual: Floats, noise: Floats, of_outcome: bool
    ) -> Iterator[tuple[float, Term] | None]:
        """A rule with one more condition, or one under which a number has a curve of its own."""
        rules = [t for t in terms if 0 < len(t.factors) < 4 and not t.treated_only and _is_rule(t)][-_MOST_LEADS:]
        others = [variable for variable in self.screen.variables if variable is not INDEX]
        for rule in rules:
            sides = [self._scanner.centred(factor) for factor in rule.factors if not isinstance(factor, Curve)]
            joint = np.prod(sides, axis=0)
            scores = self.screen.singles(residual * joint, noise * joint**2)
            free = [v for v in others if v not in rule.variables and (of_outcome or v is not ARM)]
            needed = needed_excess(1, _THRESHOLDS * len(rules) * max(len(free), 1))
            if free and scores[best := max(free, key=scores.__getitem__)] > needed / 2:
                variables = [best, *(factor.variable for factor in rule.factors)]
                score, conditions = self._scanner.box(variables, [joint, *sides], residual, noise)
                if best.ordered and scores[best] > max(score, needed):
                    sloped = Term((self.factor(best, _KNOTS[1][0]), *rule.factors), evidence=scores[best] / needed)
                    yield self._new_rule(scores[best], sloped, terms)
                elif score > needed + 4 * len(sides):
                    on_covariates = tuple(condition for condition in conditions if condition.variable is not ARM)
                    yield self._new_rule(score, Term(on_covariates, best is ARM, score / needed), terms)

    def _finer_terms(
        self, terms: Sequence[Term], residual: Floats, noise: Floats, of_outcome: bool
    ) -> Iterator[tuple[float, Term]]:
        """Each product on a finer grid, whose knots crowd where the fit is worst."""
        finest = {(term.variables, term.treated_only): term for term in terms if self.stage.get(term, -1) >= 0}
        mass = knot_mass(residual)
        for term in finest.values():
            stage, counts = self.stage[term] + 1, _KNOTS[len(term.factors)]
            if stage < len(counts) and (of_outcome or not term.treated_only):
                finer = Term(
                    tuple(self._finer(factor, mass, counts[stage]) for factor in term.factors), term.treated_only
                )
                if _most_knots(finer) > counts[stage - 1] or stage > FINE_STAGE:
                    yield from self._if_called_for(finer, stage, residual, noise)

    def _finer_curves(self, terms: Sequence[Term], residual: Floats, noise: Floats) -> Iterator[tuple[float, Term]]:
        """A second curve for a number that bends between its own curve's knots."""
        refined, mass = {term.variables for term in terms if self.stage.get(term) == _SECOND_CURVE}, knot_mass(residual)
        curves = [
            f for t in terms if t.is_main and t.variables not in refined for f in t.factors if isinstance(f, Curve)
        ]

        def called_for(curve: Curve) -> list[tuple[float, Term]]:
            finer = Term((self._finer(curve, mass, 2 * len(curve.knots)),))
            if finer.size <= curve.size:
                return []
            return list(self._if_called_for(finer, _SECOND_CURVE, residual, noise, 10 * len(curves)))

        for found in each_in_parallel(called_for, curves):
            yield from found

    def _if_called_for(
        self, term: Term, stage: int, residual: Floats, noise: Floats, tests: int = 10
    ) -> Iterator[tuple[float, Term]]:
        excess, needed = self.excess(term, residual, noise, tests)
        if excess > needed:
            proposal = replace(term, evidence=excess / needed)
            self.stage[proposal] = stage
            yield excess, proposal

    def _finer(self, factor: Factor, mass: Floats, knots: int) -> Factor:
        if not isinstance(factor, Curve):
            return factor
        order, ascending, _ = self._scanner.sorted(factor.variable)
        return Curve.spread_over(factor.variable, ascending, mass.take(order), knots, factor.has_gap)

    def excess(self, term: Term, residual: Floats, noise: Floats, tests: int = 10) -> tuple[float, float]:
        """How far the residual's sums at a term's places stand out, and how far would be enough."""
        if len(term.factors) == 1 and isinstance(term.factors[0], Curve) and not term.treated_only:
            sums, spreads = self._scanner.sums_along(term.factors[0], residual, noise)
        else:
            matrix = term.matrix(self._values)
            sums, spreads = matrix.T @ residual, matrix.power(2).T @ noise
        seen = spreads > 1e-9 * spreads.max()
        # Neighbouring places share rows, so they count as fewer, larger tests.
        shared = 1.25 ** sum(isinstance(factor, Curve) for factor in term.factors)
        freedom = max(int(seen.sum()), 1) / shared
        return float(np.sum(sums[seen] ** 2 / spreads[seen]) / shared - freedom), needed_excess(freedom, tests)


def standardised(residual: Floats) -> tuple[Floats, Floats] | None:
    """An outcome's residual, with each row's variance. None if the fit is exact."""
    if residual.std() <= 1e-4:
        return None
    residual = residual / residual.std()
    # Each row's own square allows for unequal noise; the floor keeps a few rows from passing for a pattern.
    return residual, np.maximum(residual**2, 0.1)


def knot_mass(residual: Floats) -> Floats:
    return np.asarray(_LEAST_MASS + np.minimum(residual**2 / np.mean(residual**2), _MOST_MASS))


def _most_knots(term: Term) -> int:
    return max((len(factor.knots) for factor in term.factors if isinstance(factor, Curve)), default=0)


def _is_rule(term: Term) -> bool:
    return not term.is_main and all(not isinstance(factor, Curve) and factor.size == 2 for factor in term.factors)


def _conditions(term: Term) -> frozenset[object]:
    def key(factor: Factor) -> object:
        if isinstance(factor, Step):
            return factor.threshold
        if isinstance(factor, Levels):
            return None if factor.places is None else (factor.places == factor.places[0]).tobytes()
        return factor

    return frozenset((factor.variable, key(factor)) for factor in term.factors)
