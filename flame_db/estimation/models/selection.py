"""Forward selection of the terms that the outcome model and the treatment model share.

Both start from a linear spline or a set of level effects for each covariate. Each round fits both, tests their
residuals, and admits what either calls for. A term that bears on only one of them still enters both, so a confounder
that is faint in one is adjusted for. The rounds and their limits are our own heuristic.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from flame_db.common.parallel import each_in_parallel, meanwhile
from flame_db.estimation.models.clusters import TreatedClusters
from flame_db.estimation.models.deriving import Ratios, Residual, calendars_called_for
from flame_db.estimation.models.design import MOST_MAIN_COLUMNS, Design
from flame_db.estimation.models.directions import directions_called_for
from flame_db.estimation.models.fitting import LEAST_PENALTY, Fit, Link, exponential_up_to, identity, logistic
from flame_db.estimation.models.pilot import plain_products
from flame_db.estimation.models.placing import better_placed
from flame_db.estimation.models.screening import MOST_PLACES
from flame_db.estimation.models.search import FINE_STAGE, TermSearch, standardised
from flame_db.estimation.models.terms import CONSTANT, MEAN_EFFECT, Coefficients, Curve, Levels, Term
from flame_db.estimation.models.thresholds import Scanner
from flame_db.estimation.models.variables import ARM, INDEX, Values, Variable
from flame_db.planner.columns import Floats

_MOST_ROUNDS = 8
# Each round admits at most one ratio for the outcome and one for the treatment.
_ROUNDS_OF_RATIOS = 3
_MOST_ADMITTED_COLUMNS = 1200
_ROWS_PER_COLUMN = 12
_LEAST_ROWS_TO_SEARCH = 100
# The bias that an unseen term can leave, in standard errors, falls with the root of the rows.
_MOST_ROWS_FOR_FAINT = 30_000
_MOST_KNOTS = 26
_INDEX_KNOTS = 14
_LEAST_ROWS_IN_INDEX = 40
# Shrinking a confounder's many levels leaves bias, so they get this share of the penalty that would predict best.
# So nearly unshrunk, the fit is a projection: a unit's residual is then uncorrelated with its own prognosis, and
# blocks of that prognosis add no bias.
_WIDE_PENALTY_SHARE = 0.01
# A level with one row must leave a trace of it in the residual, or its noise could not be told.
_LEAST_WIDE_PENALTY = 0.01


def _knots(rows: float, most: float = _MOST_KNOTS) -> int:
    return max(2, int(min(1.15 * rows**0.25, _MOST_KNOTS, most)))


def main_terms(
    variables: Sequence[Variable], values: Values, scanner: Scanner, clusters: TreatedClusters | None
) -> list[Term]:
    """A curve for each number, finer for more rows, and an effect for every level of each category."""
    rows, numbers = len(values[ARM]), sum(variable.ordered for variable in variables)
    room = min(MOST_MAIN_COLUMNS * 0.6, rows / _ROWS_PER_COLUMN) / max(numbers, 1)
    each_in_parallel(scanner.sorted, [variable for variable in variables if variable.ordered])
    terms = []
    for variable in variables:
        if variable.ordered:
            ascending = scanner.ascending(variable)
            # A fine curve on a number of the treated clusters themselves would take up the treatment's effect.
            knots = _knots(len(clusters) if clusters and clusters.is_constant_within(values[variable]) else rows, room)
            terms.append(Term((Curve.through(variable, ascending, knots, len(ascending) < rows),)))
        else:
            terms.append(Term((Levels(variable),)))
    return [term for term in terms if term.size > 1]


def _link_for(raw: Floats) -> tuple[Link | None, float]:
    """Chances add on the scale of log odds, and amounts that are never negative often on that of logs.

    Also what to divide the outcome by.
    """
    if np.isin(raw, (0, 1)).all() and 0 < raw.mean() < 1:
        return logistic, 1.0
    if raw.min() >= 0 and raw.std() > raw.mean() / 2 > 0:
        return exponential_up_to(float(np.log(np.quantile(raw[raw > 0] / raw.mean(), 0.999))) + 1), float(raw.mean())
    return None, 1.0


class Selection:
    """`y` is in standard deviations. `raw` is the outcome as it was given, whose kind chooses the index's link."""

    def __init__(
        self, variables: Sequence[Variable], values: Values, y: Floats, raw: Floats, clusters: TreatedClusters | None
    ) -> None:
        self.values, self.arm, self.clusters = values, values[ARM], clusters
        # The calendars, ratios and directions that were admitted. Each has a main term, as a covariate does.
        self.derived: list[Variable] = []
        self.scanner = Scanner(values)
        self.mains = main_terms(variables, values, self.scanner, clusters)
        self.design = design = Design([CONSTANT, MEAN_EFFECT, *self.mains], values)
        # However little a covariate seems to matter, it is barely shrunk.
        self._cap = 1 + 100 * len(design.gram) / design.rows
        self.caps = {term: self._cap for term in self.mains if term not in design.wide}
        penalties = {CONSTANT: LEAST_PENALTY, **dict.fromkeys(self.mains, 1.0)}
        self.treatment = Fit(design, logistic, penalties, weight=1 / self._design_effect(self.arm))
        self.search: TermSearch | None = None
        self._learns_treatment = True
        with meanwhile(lambda: self.treatment.learn(self.arm, {}, 1 + bool(design.wide))):
            self._start(y, raw, 1.0)

    def _design_effect(self, values: Floats) -> float:
        return self.clusters.design_effect(values) if self.clusters else 1.0

    def _start(self, y: Floats, raw: Floats, observed: Floats | float) -> None:
        self.y, self._raw, self.observed = y, raw, observed
        start = {CONSTANT: LEAST_PENALTY, **dict.fromkeys([*self.mains, *self.admitted], 1.0)}
        self.outcome = Fit(self.design, identity, start | {MEAN_EFFECT: LEAST_PENALTY}, weight=observed)
        self.outcome.learn(y, self.caps, 1 + bool(self.design.wide))
        self.index: Coefficients = {}
        # The products that went on calling for finer grids.
        self.finest: list[Term] = []
        # Whether the search ended because it found nothing more.
        self.is_complete = False

    def for_outcome(self, y: Floats, raw: Floats) -> Selection:
        """A copy of one that had no outcome, with its terms and its model of the treatment. NaN is a gap."""
        copied, observed = copy.copy(self), ~np.isnan(y)
        copied.values, copied.treatment, copied._learns_treatment = dict(self.values), copy.copy(self.treatment), False
        copied.mains, copied.caps, copied.derived = list(self.mains), dict(self.caps), list(self.derived)
        copied.scanner, copied.design = self.scanner.on(copied.values), self.design.on(copied.values)
        copied.treatment.design, copied.treatment.penalties = copied.design, dict(self.treatment.penalties)
        copied._start(np.nan_to_num(y), raw, 1.0 if observed.all() else observed.astype(float))
        return copied

    @property
    def residual(self) -> Floats:
        return (self.y - self.outcome.mean) * self.observed

    def grow(self, check_cancelled: Callable[[], None]) -> None:
        rows = self.design.rows * float(np.mean(self.observed))
        if rows >= _LEAST_ROWS_TO_SEARCH:
            room = min(_MOST_ADMITTED_COLUMNS, rows / _ROWS_PER_COLUMN) + len(self.design.gram)
            self._derive(room, check_cancelled)
            link, unit = _link_for(self._raw[~np.isnan(self._raw)])
            if link is None:
                filled = np.where(self.observed, self.y, self.outcome.mean)
                self._admit(plain_products(self.mains, self.by_importance(), self.values, filled), room)
            self._fit_index(link, np.nan_to_num(self._raw) / unit)
            variables = [INDEX, *self.by_importance()]
            self.search = search = TermSearch(
                variables, self.values, self.scanner, self.level_effects, self.outcome.unexplained, self.search
            )
            for _ in range(_MOST_ROUNDS):
                check_cancelled()
                proposed = self._proposals(search) or self._faint_confounders(search)
                self.is_complete = not proposed
                if not self._admit(proposed, room):
                    break
                self._place_thresholds()
            self._place_thresholds()
            self.finest = [term for term in self.admitted if search.stage.get(term, 0) >= FINE_STAGE]
        for term in self.design.wide:
            self.outcome.penalties[term] = max(self.outcome.penalties[term] * _WIDE_PENALTY_SHARE, _LEAST_WIDE_PENALTY)
        self.outcome.solve(self.design.totals(self.y), 1e-12)

    @property
    def admitted(self) -> list[Term]:
        return [term for term in self.design.columns if term.factors and not term.is_main]

    def without_effect(self, coefficients: Floats) -> Floats:
        shared = coefficients.copy()
        shared[self.design.places(term for term in self.design.columns if term.treated_only)] = 0
        return shared

    def leave_out_of_treatment(self, variables: set[Variable]) -> None:
        kept = {term: 1.0 for term in self.treatment.penalties if not term.variables & variables}
        self.treatment = Fit(self.design, logistic, kept | {CONSTANT: LEAST_PENALTY}, weight=self.treatment.weight)
        self.treatment.learn(self.arm, {}, 2)

    def by_importance(self) -> list[Variable]:
        """The variables that may interact. One with very many levels does so only through the index."""
        dense = [term for term in self.mains if term not in self.design.wide or term.size <= MOST_PLACES]
        return [term.factors[0].variable for term in sorted(dense, key=lambda term: -self._importance_of(term))]

    def importance(self) -> dict[str, float]:
        """By each variable's name."""
        return {term.factors[0].variable.name: self._importance_of(term) for term in self.mains}

    def _importance_of(self, term: Term) -> float:
        return self.spread(self.outcome, term) / self.outcome.noise + self.spread(self.treatment, term) / 4

    def level_effects(self, variable: Variable) -> Floats:
        """A category's own effects on the outcome, which order its levels whatever their labels."""
        main_term = next(term for term in self.mains if term.variables == {variable})
        return self.outcome.coefficients[self.design.columns[main_term]]

    def spread(self, fit: Fit, term: Term) -> float:
        """The variance of a term's part in a fit."""
        at, design = self.design.columns[term], self.design
        coefficients = fit.coefficients[at]
        if term in design.wide:
            counts = self.outcome.curvature.counts[at]
            return float(counts @ coefficients**2 / design.rows - (counts @ coefficients / design.rows) ** 2)
        block = slice(at.start - design.first_dense, at.stop - design.first_dense)
        return float(
            coefficients @ design.gram[block, block] @ coefficients / design.rows
            - (design.gram[0, block] @ coefficients / design.rows) ** 2
        )

    def joint_spread(self, names: frozenset[str]) -> float:
        """The variance of the outcome's terms on just these covariates, beyond what each could carry alone."""
        design = self.design
        joint = design.places(term for term in self.admitted if term.covariates == names)
        apart = design.places(
            [CONSTANT, MEAN_EFFECT, *(t for t in self.mains if t.covariates <= names and t not in design.wide)]
        )
        coefficients, rows, others = (
            self.outcome.coefficients[joint],
            joint - design.first_dense,
            apart - design.first_dense,
        )
        shared = design.gram[np.ix_(others, rows)] @ coefficients
        carried = shared @ np.linalg.pinv(design.gram[np.ix_(others, others)], 1e-10, hermitian=True) @ shared
        return max(float(coefficients @ design.gram[np.ix_(rows, rows)] @ coefficients - carried), 0.0) / design.rows

    def _derive(self, room: float, check_cancelled: Callable[[], None]) -> None:
        """Admit the calendars, ratios and directions that the covariates' own terms leave unexplained."""
        numbers = [variable for variable in self.by_importance() if variable.ordered and variable.covariate]
        self._admit_derived(calendars_called_for(numbers, self.values, self._residuals()), room)
        ratios = Ratios(numbers, self.values)
        for _ in range(_ROUNDS_OF_RATIOS):
            if not self._admit_derived(filter(None, map(ratios.called_for, self._residuals())), room):
                break
        if self._outcome_residual():
            observed = np.ones(len(self.y)) * self.observed
            found = directions_called_for(numbers, self.values, self.residual, observed, check_cancelled)
            self._admit_derived(found, room)

    def _admit_derived(self, proposed: Iterable[Variable], room: float) -> bool:
        known = [variable.derivation for variable in self.derived]
        variables = [variable for variable in proposed if variable.derivation not in known]
        self.values |= {v: v.derivation.compute(self.values) for v in variables if v.derivation}
        terms = main_terms(variables, self.values, self.scanner, self.clusters)
        self.caps |= dict.fromkeys(terms, self._cap)
        admitted = self._admit(terms, room)
        self.mains += admitted
        self.derived += [term.factors[0].variable for term in admitted]
        return bool(admitted)

    def _fit_index(self, link: Link | None, raw: Floats) -> None:
        fit = self.outcome
        if link:
            start = {term: 10.0 if term.factors else LEAST_PENALTY for term in fit.penalties}
            fit = Fit(self.design, link, start, weight=self.observed)
            fit.learn(raw, {}, 1)
        coefficients = fit.coefficients.copy()
        coefficients[self.design.places([CONSTANT, MEAN_EFFECT, *self.admitted])] = 0
        # A rare level's effect is largely its own rows' noise, which a curve on the index would then fit twice.
        wide = slice(self.design.first_dense)
        coefficients[wide] *= self.outcome.curvature.counts[wide] >= _LEAST_ROWS_IN_INDEX
        self.index, self.values[INDEX] = self.design.split(coefficients), self.design.times(coefficients)

    def _proposals(self, search: TermSearch) -> list[Term]:
        terms, proposed = list(self.design.columns), []
        if of_outcome := self._outcome_residual():
            residual, noise = of_outcome
            proposed = search.proposals(terms, residual, noise, of_outcome=True)
            if not any(term.variables == {INDEX} and not term.treated_only for term in terms):
                curve = Term((search.factor(INDEX, _INDEX_KNOTS),))
                excess, needed = search.excess(curve, residual, noise)
                if excess > needed:
                    # Every product of important covariates would stand out until the curve is in.
                    stronger = [term for term in proposed if term.evidence > 2 * excess / needed]
                    proposed = [*stronger, replace(curve, evidence=excess / needed)]
        if not self._learns_treatment:
            return proposed
        others = search.proposals(terms, *self._treatment_residual(), of_outcome=False)
        return proposed + [
            term for term in others if not any(term.variables == earlier.variables for earlier in proposed)
        ]

    def _outcome_residual(self) -> Residual | None:
        """None if the fit is exact."""
        found = standardised(self.residual)
        return Residual(found[0], found[1] * self._design_effect(found[0])) if found else None

    def _treatment_residual(self) -> Residual:
        chance = self.treatment.mean
        residual = self.arm - chance
        return Residual(residual, ((chance * (1 - chance) + residual**2) / 2 + 1e-3) * self._design_effect(residual))

    def _residuals(self) -> list[Residual]:
        """Of the models that are being learned."""
        residuals = [self._outcome_residual(), self._treatment_residual() if self._learns_treatment else None]
        return [residual for residual in residuals if residual]

    def _faint_confounders(self, search: TermSearch) -> list[Term]:
        """What is too faint in either residual alone can stand out in their sum, or in their difference."""
        of_outcome = self._outcome_residual()
        if of_outcome is None or self.design.rows > _MOST_ROWS_FOR_FAINT:
            return []
        (residual, noise), (other, other_noise) = of_outcome, self._treatment_residual()
        scale, terms = np.sqrt(other_noise.mean() / self._design_effect(residual)), list(self.design.columns)
        for sign in (1, -1):
            joint = residual + sign * other / scale
            if found := search.proposals(terms, joint, noise + other_noise / scale**2, of_outcome=False):
                return found
        return []

    def _place_thresholds(self) -> None:
        if changes := better_placed(self.scanner, self.outcome, self.treatment, self.y):
            self.design.swap(changes)
            for fit, target in ((self.outcome, self.y), (self.treatment, self.arm)):
                fit.penalties = {changes.get(term, term): penalty for term, penalty in fit.penalties.items()}
                fit.learn(target, self.caps if fit is self.outcome else {}, 0)

    def _admit(self, proposed: Iterable[Term], room: float) -> list[Term]:
        """Those that there is room for."""
        new, width = [], len(self.design.gram)
        for term in proposed:
            if width + term.size <= room:
                new.append(term)
                width += term.size
        if new:
            self.design.add(new)
            self.outcome.penalties |= dict.fromkeys(new, 1.0)
            learning = [partial(self.outcome.learn, self.y, self.caps, 1)]
            if shared := [term for term in new if self._learns_treatment and not term.treated_only]:
                self.treatment.penalties |= dict.fromkeys(shared, 3.0)
                learning.append(partial(self.treatment.learn, self.arm, {}, 1))
            each_in_parallel(lambda learn: learn(), learning)
            self.treatment.coefficients = np.pad(
                self.treatment.coefficients, (0, self.design.width - len(self.treatment.coefficients))
            )
        return new
