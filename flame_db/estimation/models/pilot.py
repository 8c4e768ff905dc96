"""Finds the plainest products of categories on a few rows, which spares the whole sample a search for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from flame_db.estimation.models.design import MOST_DENSE_LEVELS, Design
from flame_db.estimation.models.fitting import LEAST_PENALTY, Fit, identity
from flame_db.estimation.models.screening import MOST_PLACES
from flame_db.estimation.models.search import TermSearch, standardised
from flame_db.estimation.models.terms import CONSTANT, MEAN_EFFECT, Term
from flame_db.estimation.models.thresholds import Scanner
from flame_db.estimation.models.variables import Values, Variable
from flame_db.planner.columns import Floats

_ROWS, _LEAST_SAVING = 5000, 4
_MOST_ROUNDS, _MOST_COLUMNS = 6, 300
_LEAST_EVIDENCE = 3.0


def plain_products(mains: Sequence[Term], important: Sequence[Variable], values: Values, y: Floats) -> list[Term]:
    every = len(y) // _ROWS
    categories = [variable for variable in important if not variable.ordered and variable.levels <= MOST_PLACES]
    if every < _LEAST_SAVING or 2 * len(categories) <= len(important):
        return []
    values, y = {variable: column[::every].copy() for variable, column in values.items()}, y[::every]
    # So few rows cannot fit very many levels.
    mains = [term for term in mains if term.size <= MOST_DENSE_LEVELS]
    design = Design([CONSTANT, MEAN_EFFECT, *mains], values)
    fit = Fit(design, identity, dict.fromkeys(design.columns, 0.1) | {CONSTANT: LEAST_PENALTY})
    fit.solve(design.totals(y), 1e-9)
    effects = {term.factors[0].variable: fit.coefficients[design.columns[term]] for term in mains}
    search, found = TermSearch(categories, values, Scanner(values), effects.__getitem__, fit.unexplained), list[Term]()
    for _ in range(_MOST_ROUNDS):
        residual = standardised(y - fit.mean)
        proposed = search.proposals(list(design.columns), *residual, of_outcome=True) if residual else []
        new = [term for term in proposed if term.evidence > _LEAST_EVIDENCE and term.is_exact]
        if not new or sum(term.size for term in (*found, *new)) > _MOST_COLUMNS:
            break
        design.add(new)
        fit.penalties |= dict.fromkeys(new, 0.1)
        fit.solve(design.totals(y), 1e-9)
        found += new
    return [replace(term, evidence=term.evidence * every) for term in found]
