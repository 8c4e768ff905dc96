"""Forward selection of the terms that the outcome model and the treatment model share.

Both start from a linear spline or a set of level effects for each covariate. Each round fits both, tests their
residuals, and admits what either calls for. A term that bears on only one of them still enters both, so a confounder
that is faint in one is adjusted for. The rounds and their limits are our own heuristic.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.common.parallel import each_in_parallel, stop_if_cancelled
from flame_db.scores import candidates
from flame_db.scores.clusters import TreatedClusters
from flame_db.scores.deriving import Relations, Residual, each_called_for
from flame_db.scores.design import MOST_DENSE_LEVELS, Design
from flame_db.scores.directions import directions_called_for
from flame_db.scores.fitting import EXACT, FIRST_PENALTY, LEAST_PENALTY, Fit, identity, link_for, logistic
from flame_db.scores.main_terms import ROWS_PER_COLUMN, main_terms
from flame_db.scores.pilot import plain_products
from flame_db.scores.placing import better_placed
from flame_db.scores.regressions import Regressions
from flame_db.scores.search import FINE_STAGE, TermSearch, standardised
from flame_db.scores.terms import CONSTANT, MEAN_EFFECT, Factor, Spline, Term
from flame_db.scores.thresholds import Scanner
from flame_db.scores.variables import ARM, LINEAR_PREDICTOR, Derivation, Values, Variable

# These two bound the time of a search. Most end sooner, when a round finds nothing.
_MOST_ROUNDS = 8
_MOST_ADMITTED_COLUMNS = 1200
_MOST_RELATIONS = 8
# With more leads than these left after a round, for the outcome and for the treatment, the search gives up.
_HOPELESS_LEADS = 150
_HOPELESS_LEADS_OF_TREATMENT = 25
# With fewer rows, the score tests have no power and their χ² limits do not hold.
_LEAST_ROWS_TO_SEARCH = 100
# On fewer rows the bias that they remove there is lost in the noise, and fitting them twice adds as much.
_LEAST_ROWS_FOR_PRODUCTS_IN_THE_LINK = 40_000
# Enough for a link function that bends twice.
_LINEAR_PREDICTOR_KNOTS = 14
# In logarithms or log odds. Knots that are nearer lie on one value.
_LEAST_KNOT_SPACING = 1e-6
# A rarer level's effect is largely its own rows' noise, which a spline of the linear predictor would then fit twice.
_LEAST_ROWS_IN_LINEAR_PREDICTOR = 40
# However little a covariate seems to matter, its penalty is at most 1 + this × columns ÷ rows, so it is barely shrunk.
_MAIN_PENALTY_CAP = 100
# A fit through a curved link is steadier if it starts from more shrinkage. Tuning then lowers these.
_FIRST_TREATMENT_PENALTY = 3.0
_FIRST_LINK_PENALTY = 10.0
# Shrinking a confounder's many levels leaves bias, so they get this share of the penalty that would predict best.
# So nearly unshrunk, the fit is a projection: a unit's residual is then uncorrelated with its own prognosis, and
# blocks of that prognosis add no bias.
_WIDE_PENALTY_SHARE = 0.01
# A level with one row must leave a trace of it in the residual, or its noise could not be told.
_LEAST_WIDE_PENALTY = 0.01
# Keeps rows whose treatment is all but certain from passing for a pattern.
_LEAST_TREATMENT_NOISE = 1e-3


@dataclass(frozen=True)
class Target:
    """The outcome of each sampled row, with NaN where it is missing."""

    standardised: Floats
    # As the user gave it. Its kind chooses the link of the linear predictor.
    raw: Floats


@dataclass(frozen=True)
class Selection:
    """The end of a search: its regressions, and what the checks of bias and a further outcome's search go on from."""

    regressions: Regressions
    # The products that went on calling for finer grids.
    finest: Sequence[Term]
    # Whether the search ended because it found nothing more.
    is_complete: bool
    scanner: Scanner
    # None if there were too few rows to search.
    search: TermSearch | None
    penalty_caps: Mapping[Term, float]
    main_penalty_cap: float


def select_terms(
    variables: Sequence[Variable],
    values: Values,
    target: Target,
    clusters: TreatedClusters | None,
    weight: Floats | float = 1.0,
) -> Selection:
    """`weight` is each row's in the outcome model, and averages 1."""
    scanner = Scanner(values)
    mains = main_terms(variables, values, scanner, clusters)
    design = Design([CONSTANT, MEAN_EFFECT, *mains], values)
    cap = 1 + _MAIN_PENALTY_CAP * len(design.gram) / design.rows
    caps = {term: cap for term in mains if term not in design.wide}
    penalties = {CONSTANT: LEAST_PENALTY, **dict.fromkeys(mains, FIRST_PENALTY)}
    treatment = Fit(design, logistic, penalties, weight=1 / _design_effect(clusters, values[ARM]))

    def learned_treatment() -> Fit:
        treatment.learn(values[ARM], {}, passes=1)
        return treatment

    fits: list[Callable[[], Fit]] = [
        learned_treatment,
        lambda: _first_fit(design, mains, target.standardised, weight, caps),
    ]
    _, outcome = each_in_parallel(lambda fit: fit(), fits)
    start = Regressions(design, mains, [], clusters, target.standardised, weight, outcome, treatment, {})
    before = Selection(start, (), False, scanner, None, caps, cap)
    return _ForwardSelection(before, target.raw, learns_treatment=True).run()


def select_for_outcome(shared: Selection, target: Target) -> Selection:
    """Goes on from a search that had no outcome, with its terms and its model of the treatment."""
    earlier, has_outcome = shared.regressions, ~np.isnan(target.standardised)
    design = earlier.design.on(dict(earlier.values))
    treatment = copy.copy(earlier.treatment)
    treatment.design, treatment.penalties = design, dict(treatment.penalties)
    y = np.nan_to_num(target.standardised)
    observed = earlier.observed if has_outcome.all() else has_outcome * np.asarray(earlier.observed)
    outcome = _first_fit(design, [*earlier.mains, *earlier.admitted], y, observed, shared.penalty_caps)
    start = replace(earlier, design=design, y=y, observed=observed, outcome=outcome, treatment=treatment)
    before = replace(shared, regressions=start, scanner=shared.scanner.on(design.values))
    return _ForwardSelection(before, target.raw, learns_treatment=False).run()


def _first_fit(
    design: Design, terms: Sequence[Term], y: Floats, observed: Floats | float, caps: Mapping[Term, float]
) -> Fit:
    penalties = {CONSTANT: LEAST_PENALTY, **dict.fromkeys(terms, FIRST_PENALTY), MEAN_EFFECT: LEAST_PENALTY}
    outcome = Fit(design, identity, penalties, weight=observed)
    outcome.learn(y, caps, passes=1)
    return outcome


def _design_effect(clusters: TreatedClusters | None, values: Floats) -> float:
    return clusters.design_effect(values) if clusters else 1.0


class _ForwardSelection:
    """One search. It adds terms to the design that it is given, and refits that design's regressions in place."""

    def __init__(self, before: Selection, raw_outcome: Floats, learns_treatment: bool) -> None:
        self._before, self._learns_treatment = before, learns_treatment
        self._link, unit = link_for(raw_outcome[~np.isnan(raw_outcome)])
        self._on_the_link = np.nan_to_num(raw_outcome) / unit
        self._link_fit: Fit | None = None
        self._found: Regressions = replace(before.regressions, linear_predictor={})
        self._design, self._outcome, self._treatment = self._found.design, self._found.outcome, self._found.treatment
        self._scanner, self._caps = before.scanner, dict(before.penalty_caps)

    def run(self) -> Selection:
        rows = self._design.rows * float(np.mean(self._found.observed))
        search, is_complete, finest = self._before.search, False, []
        if rows >= _LEAST_ROWS_TO_SEARCH:
            room = min(_MOST_ADMITTED_COLUMNS, rows / ROWS_PER_COLUMN) + len(self._design.gram)
            search = self._prepare_search(room)
            is_complete = self._admit_in_rounds(search, room)
            if rows >= _LEAST_ROWS_FOR_PRODUCTS_IN_THE_LINK:
                self._predict_through_the_link(search)
            finest = [term for term in self._found.admitted if search.stage.get(term, 0) >= FINE_STAGE]
        penalties = self._outcome.penalties
        for term in self._design.wide:
            penalties[term] = max(penalties[term] * _WIDE_PENALTY_SHARE, _LEAST_WIDE_PENALTY)
        self._outcome.solve(self._design.totals(self._found.y * self._found.observed), EXACT)
        return replace(
            self._before,
            regressions=self._found,
            finest=finest,
            is_complete=is_complete,
            search=search,
            penalty_caps=self._caps,
        )

    def _prepare_search(self, room: float) -> TermSearch:
        self._derive(room)
        found = self._found
        if self._link is None:
            filled = np.where(found.observed, found.y, self._outcome.mean)
            self._admit(plain_products(found.mains, found.by_importance(), found.values, filled), room)
        left_out = [CONSTANT, MEAN_EFFECT, *self._found.admitted]
        self._set_linear_predictor(self._of_linear_predictor(self._through_the_link(), left_out))
        variables = [LINEAR_PREDICTOR, *found.by_importance()]
        return TermSearch(
            variables, found.values, self._scanner, found.level_effects, self._outcome.unexplained, self._before.search
        )

    def _predict_through_the_link(self, search: TermSearch) -> None:
        """Where effects multiply, so do those of the products and rules. So the linear predictor is given them too."""
        design, admitted = self._design, self._found.admitted
        on_it = [term for term in admitted if LINEAR_PREDICTOR in term.variables]
        joining = [term for term in admitted if term not in on_it and not term.treated_only]
        if self._link is None or not (on_it and joining):
            return
        earlier, first = np.sort(design.values[LINEAR_PREDICTOR]), self._link_fit
        assert first
        penalties = first.penalties | dict.fromkeys(joining, _FIRST_LINK_PENALTY)
        fit = Fit(design, self._link, penalties, first.coefficients, weight=self._found.observed)
        fit.learn(self._on_the_link, {}, passes=1)
        coefficients = self._of_linear_predictor(fit, [CONSTANT, MEAN_EFFECT])
        later = np.sort(design.times(coefficients))
        splines = {
            f for term in on_it for f in term.factors if isinstance(f, Spline) and f.variable is LINEAR_PREDICTOR
        }
        moved: dict[Factor, Spline] = {
            old: replace(old, knots=later[np.searchsorted(earlier, old.knots)]) for old in splines
        }
        if any((np.diff(spline.knots) <= _LEAST_KNOT_SPACING).any() for spline in moved.values()):
            return
        self._set_linear_predictor(coefficients)
        changes = {term: replace(term, factors=tuple(moved.get(f, f) for f in term.factors)) for term in on_it}
        search.stage |= {after: search.stage[before] for before, after in changes.items() if before in search.stage}
        self._swap(changes, passes=1)

    def _admit_in_rounds(self, search: TermSearch, room: float) -> bool:
        """Returns whether the last round found nothing more."""
        proposed: list[Term] = []
        for _ in range(_MOST_ROUNDS):
            stop_if_cancelled()
            proposed = self._proposals(search)
            if not self._admit(proposed, room):
                break
            if self._is_hopeless(search):
                return False
            self._place_thresholds()
        self._place_thresholds()
        return not proposed

    def _is_hopeless(self, search: TermSearch) -> bool:
        """Whether both residuals still show far more products than the rounds can admit, as under a forest's score.

        More rounds would take long and leave most of the bias, which the checks of bias will find.
        """
        has_products = any(len(term.covariates) > 1 for term in self._found.admitted)
        leads = search.leads_on_numbers

        def are_too_many() -> bool:
            return leads[True] > _HOPELESS_LEADS and leads[False] > _HOPELESS_LEADS_OF_TREATMENT

        # Those were counted before the last round, which may have explained them all.
        if not (has_products and are_too_many() and (of_outcome := self._outcome_residual())):
            return False
        of_treatment = self._treatment_residual()
        search.leads(of_outcome.values, of_outcome.noise, of_outcome=True)
        search.leads(of_treatment.values, of_treatment.noise, of_outcome=False)
        return are_too_many()

    def _derive(self, room: float) -> None:
        """Admit the calendars, directions and relations that the covariates' own terms leave unexplained."""
        found, values = self._found, self._found.values
        variables = (term.factors[0].variable for term in found.mains_by_importance())
        covariates = [variable for variable in variables if variable.covariate]
        self._admit_derived(each_called_for(candidates.calendars(covariates), values, self._residuals()), room)
        if self._outcome_residual():
            numbers = [variable for variable in covariates if variable.ordered]
            observed = np.ones(self._design.rows) * self._found.observed
            self._admit_derived(directions_called_for(numbers, values, self._unexplained, observed), room)
        self._admit_relations(covariates, room)

    def _admit_relations(self, covariates: Sequence[Variable], room: float) -> None:
        """One at a time, since several may stand out for the same reason."""
        values, built_on = self._found.values, 0
        relations = Relations(values)
        relations.offer(candidates.relations(covariates, values))
        for _ in range(_MOST_RELATIONS):
            for derived in self._found.derived[built_on:]:
                relations.offer(candidates.built_on(derived, covariates, values))
            built_on = len(self._found.derived)
            of_treatment = self._treatment_residual() if self._learns_treatment else None
            if not (relation := relations.called_for(self._outcome_residual(), of_treatment, self._link_residual)):
                break
            self._admit_derived([relation], room)

    def _admit_derived(self, proposed: Iterable[Derivation], room: float) -> None:
        found = self._found
        # A further outcome's search goes on from one that may have admitted the same.
        known = {variable.name for variable in self._before.regressions.derived}
        new = {Variable.derived(each): each for each in proposed if each.words not in known}
        found.values.update({variable: derivation.compute(found.values) for variable, derivation in new.items()})
        terms = main_terms(list(new), found.values, self._scanner, found.clusters)
        wide = [term for term in terms if term.size > MOST_DENSE_LEVELS]
        for term in wide:
            for fit in (self._outcome, self._treatment):
                fit.coefficients = np.insert(fit.coefficients, self._design.first_dense, np.zeros(term.size))
            self._design.add_wide(term)
        dense = [term for term in terms if term not in wide]
        self._caps |= dict.fromkeys(dense, self._before.main_penalty_cap)
        admitted = [*wide, *self._add(dense, room)]
        self._learn(admitted)
        derived = [term.factors[0].variable for term in admitted]
        self._found = replace(found, mains=[*found.mains, *admitted], derived=[*found.derived, *derived])

    def _through_the_link(self) -> Fit:
        """The same terms, adding up on the outcome's own scale."""
        if self._link is None:
            return self._outcome
        if self._link_fit is None or self._link_fit.penalties.keys() != self._outcome.penalties.keys():
            penalties = {
                term: _FIRST_LINK_PENALTY if term.factors else LEAST_PENALTY for term in self._outcome.penalties
            }
            self._link_fit = Fit(self._design, self._link, penalties, weight=self._found.observed)
            self._link_fit.learn(self._on_the_link, {}, passes=1)
        return self._link_fit

    def _link_residual(self) -> Residual | None:
        if self._link is None:
            return self._outcome_residual()
        return self._as_residual((self._on_the_link - self._through_the_link().mean) * self._found.observed)

    def _of_linear_predictor(self, fit: Fit, left_out: Sequence[Term]) -> Floats:
        design = self._design
        coefficients = fit.coefficients.copy()
        coefficients[design.places(left_out)] = 0
        level_counts = self._outcome.curvature.counts[: design.first_dense]
        coefficients[np.flatnonzero(level_counts < _LEAST_ROWS_IN_LINEAR_PREDICTOR)] = 0
        return coefficients

    def _set_linear_predictor(self, coefficients: Floats) -> None:
        self._design.values[LINEAR_PREDICTOR] = self._design.times(coefficients)
        self._found = replace(self._found, linear_predictor=self._design.split(coefficients))

    def _proposals(self, search: TermSearch) -> list[Term]:
        terms, proposed = list(self._design.columns), []
        if of_outcome := self._outcome_residual():
            residual, noise, _ = of_outcome
            proposed = search.proposals(terms, residual, noise, of_outcome=True)
            if not any(term.variables == {LINEAR_PREDICTOR} and not term.treated_only for term in terms):
                link = Term((search.factor(LINEAR_PREDICTOR, _LINEAR_PREDICTOR_KNOTS),))
                excess, needed = search.excess(link, residual, noise)
                if excess > needed:
                    # Every product of important covariates would stand out until the link is in.
                    proposed = [replace(link, evidence=excess / needed)]
        if not self._learns_treatment:
            return proposed
        residual, noise, _ = self._treatment_residual()
        for_treatment = search.proposals(terms, residual, noise, of_outcome=False)
        taken = {term.variables for term in proposed}
        return proposed + [term for term in for_treatment if term.variables not in taken]

    @property
    def _unexplained(self) -> Floats:
        return (self._found.y - self._outcome.mean) * self._found.observed

    def _outcome_residual(self) -> Residual | None:
        return self._as_residual(self._unexplained)

    def _as_residual(self, unexplained: Floats) -> Residual | None:
        """None if the fit is exact."""
        if not (found := standardised(unexplained)):
            return None
        return self._with_design_effect(*found)

    def _with_design_effect(self, residual: Floats, noise: Floats) -> Residual:
        design_effect = _design_effect(self._found.clusters, residual)
        return Residual(residual, noise * design_effect, design_effect)

    def _treatment_residual(self) -> Residual:
        chance = self._treatment.mean
        residual = self._found.arm - chance
        # Halfway between the modelled variance and the observed one, since either may be too small.
        noise = (chance * (1 - chance) + residual**2) / 2 + _LEAST_TREATMENT_NOISE
        return self._with_design_effect(residual, noise)

    def _residuals(self) -> list[Residual]:
        """Of the models that are being learned."""
        residuals = [self._outcome_residual(), self._treatment_residual() if self._learns_treatment else None]
        return [residual for residual in residuals if residual]

    def _place_thresholds(self) -> None:
        if changes := better_placed(self._scanner, self._outcome, self._treatment, self._found.y):
            self._swap(changes, passes=0)

    def _swap(self, changes: Mapping[Term, Term], passes: int) -> None:
        self._design.swap(changes)
        for fit in (self._outcome, self._treatment):
            fit.penalties = {changes.get(term, term): penalty for term, penalty in fit.penalties.items()}
        self._outcome.learn(self._found.y, self._caps, passes)
        self._treatment.learn(self._found.arm, {}, passes=0)

    def _admit(self, proposed: Iterable[Term], room: float) -> list[Term]:
        new = self._add(proposed, room)
        self._learn(new)
        return new

    def _add(self, proposed: Iterable[Term], room: float) -> list[Term]:
        """Those that there is room for."""
        new, width = [], len(self._design.gram)
        for term in proposed:
            if width + term.size <= room:
                new.append(term)
                width += term.size
        if new:
            self._design.add(new)
        return new

    def _learn(self, new: Sequence[Term]) -> None:
        if not new:
            return
        outcome, treatment = self._outcome, self._treatment
        outcome.penalties |= dict.fromkeys(new, FIRST_PENALTY)
        learning = [partial(outcome.learn, self._found.y, self._caps, passes=1)]
        if shared := [term for term in new if self._learns_treatment and not term.treated_only]:
            treatment.penalties |= dict.fromkeys(shared, _FIRST_TREATMENT_PENALTY)
            learning.append(partial(treatment.learn, self._found.arm, {}, passes=1))
        each_in_parallel(lambda learn: learn(), learning)
        treatment.coefficients = np.pad(treatment.coefficients, (0, self._design.width - len(treatment.coefficients)))
