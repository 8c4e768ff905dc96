"""Proposes the terms that a residual calls for: jumps, rules, products, and finer versions of those admitted."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from flame_db.estimation.models.screening import MOST_PLACES, Lead, LevelEffects, Screen, common_places, needed_excess
from flame_db.estimation.models.terms import Curve, Factor, Levels, Step, Term
from flame_db.estimation.models.thresholds import Scanner
from flame_db.estimation.models.variables import ARM, INDEX, Values, Variable
from flame_db.planner.columns import Floats

# Knots along each number of a product, by how many variables it has, from the first try to the finest.
_KNOTS = {1: (6, 14), 2: (4, 8, 14, 22), 3: (3, 5)}
_LARGEST_TERM = 520
_MOST_LEADS = 12
# Roughly how many different thresholds a scan amounts to.
_THRESHOLDS = 200


class Search:
    def __init__(self, variables: Sequence[Variable], values: Values, scanner: Scanner, effects: LevelEffects) -> None:
        self._values, self._scanner = values, scanner
        self.screen = Screen(variables, values, scanner, effects)
        self._factors: dict[tuple[Variable, int], Factor] = {}
        self._finer: dict[Term, Term | None] = {}
        self._stage: dict[Term, int] = {}

    def factor(self, variable: Variable, knots: int) -> Factor:
        key = variable, knots * variable.ordered
        if key not in self._factors:
            own = self._values[variable]
            if variable.ordered:
                ascending = self._scanner.ascending(variable)
                self._factors[key] = Curve.through(variable, ascending, knots, len(ascending) < len(own))
            else:
                places = common_places(variable, own).astype(int) if variable.levels > MOST_PLACES else None
                self._factors[key] = Levels(variable, places)
        return self._factors[key]

    def proposals(self, terms: Sequence[Term], residual: Floats, noise: Floats, of_outcome: bool) -> list[Term]:
        """`noise` is each row's variance. A proposal waits while a much stronger one may explain it."""
        leads = self.screen.pairs(residual, noise) + self.screen.triples(residual, noise)
        leads = [lead for lead in leads if of_outcome or not {ARM, INDEX} & set(lead.variables)]
        leads.sort(key=lambda lead: -lead.excess)
        found = [self._for_lead(lead, terms, residual, noise) for lead in leads[:_MOST_LEADS]]
        if not any(found) or all(term.is_main or not term.factors for term in terms):
            found += self._jumps(terms, residual, noise)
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
        return [term for _, term in chosen]

    def _product(self, variables: Sequence[Variable], stage: int, treated_only: bool, evidence: float) -> Term:
        knots = _KNOTS[len(variables)][stage]
        term = Term(tuple(self.factor(variable, knots) for variable in variables), treated_only, evidence)
        self._stage[term] = stage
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
                own = tuple(condition for condition in conditions if condition.variable is not ARM)
                return self._new_rule(score, Term(own, modifies, evidence), terms)
        if any(t in self._stage and (t.variables, t.treated_only) == (frozenset(variables), modifies) for t in terms):
            return None
        return lead.excess, self._product(variables, 0, modifies, evidence)

    def _new_rule(self, score: float, rule: Term, terms: Sequence[Term]) -> tuple[float, Term] | None:
        known = (_conditions(term) for term in terms if term.treated_only == rule.treated_only)
        return None if _conditions(rule) in known else (score, rule)

    def _jumps(self, terms: Sequence[Term], residual: Floats, noise: Floats) -> Iterator[tuple[float, Term] | None]:
        curves = [f for term in terms if term.is_main for f in term.factors if isinstance(f, Curve)]
        needed = needed_excess(1, _THRESHOLDS * max(len(curves), 1))
        for curve in curves:
            score, step = self._scanner.jump(curve, residual, noise)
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
                    own = tuple(condition for condition in conditions if condition.variable is not ARM)
                    yield self._new_rule(score, Term(own, best is ARM, score / needed), terms)

    def _finer_terms(
        self, terms: Sequence[Term], residual: Floats, noise: Floats, of_outcome: bool
    ) -> Iterator[tuple[float, Term]]:
        for term in terms:
            finer = self._finer_than(term)
            if (
                finer
                and not any(self._is_same(finer, other) for other in terms)
                and (of_outcome or not term.treated_only)
            ):
                excess, needed = self.excess(finer, residual, noise)
                if excess > needed:
                    own = replace(finer, evidence=excess / needed)
                    self._stage[own] = self._stage[finer]
                    yield excess, own

    def _finer_than(self, term: Term) -> Term | None:
        if term not in self._finer:
            stage, variables = self._stage.get(term, math.inf) + 1, [factor.variable for factor in term.factors]
            self._finer[term] = None
            if stage < len(_KNOTS.get(len(variables), ())):
                finer = self._product(variables, int(stage), term.treated_only, 0.0)
                self._finer[term] = finer if finer.size > term.size else None
        return self._finer[term]

    @staticmethod
    def _is_same(one: Term, other: Term) -> bool:
        return one.factors == other.factors and one.treated_only == other.treated_only

    def excess(self, term: Term, residual: Floats, noise: Floats) -> tuple[float, float]:
        """How far the residual's sums at a term's places stand out, and how far would be enough."""
        matrix = term.matrix(self._values)
        sums, spreads = matrix.T @ residual, matrix.power(2).T @ noise
        seen = spreads > 1e-9 * spreads.max()
        # Neighbouring places share rows, so they count as fewer, larger tests.
        shared = 1.25 ** sum(isinstance(factor, Curve) for factor in term.factors)
        freedom = max(int(seen.sum()), 1) / shared
        return float(np.sum(sums[seen] ** 2 / spreads[seen]) / shared - freedom), needed_excess(freedom, 10)


def _is_rule(term: Term) -> bool:
    return not term.is_main and all(not isinstance(factor, Curve) and factor.size == 2 for factor in term.factors)


def _conditions(term: Term) -> frozenset[object]:
    def key(factor: Factor) -> object:
        if isinstance(factor, Step):
            return factor.threshold
        if isinstance(factor, Levels) and factor.places is not None:
            return (factor.places == factor.places[0]).tobytes()
        return factor

    return frozenset((factor.variable, key(factor)) for factor in term.factors)
