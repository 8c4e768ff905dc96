"""Finds the plainest products of categories on a few rows, which spares the whole sample a search for each.

It is our own shortcut, and is there only for speed: on the FLAME paper's design it makes the search four times quicker.
It uses the tests of `search.py` with a stricter limit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from flame_db.common.arrays import Floats
from flame_db.scores.design import MOST_DENSE_LEVELS, Design
from flame_db.scores.fitting import LEAST_PENALTY, NEARLY_EXACT, Fit, identity
from flame_db.scores.screening import MOST_PLACES
from flame_db.scores.search import TermSearch, standardised
from flame_db.scores.terms import CONSTANT, MEAN_EFFECT, Term
from flame_db.scores.thresholds import Scanner
from flame_db.scores.variables import Values, Variable

# It runs on about this many rows, and only if the sample has this many times more.
_ROWS, _LEAST_SAVING = 5000, 4
_MOST_ROUNDS, _MOST_COLUMNS = 6, 300
# In multiples of the usual limit. Anything fainter is left to the whole sample.
_LEAST_EVIDENCE = 3.0
# Slight, and not tuned, since these fits only steer the search.
_PENALTY = 0.1


def plain_products(mains: Sequence[Term], important: Sequence[Variable], values: Values, y: Floats) -> list[Term]:
    every = len(y) // _ROWS
    categories = [variable for variable in important if not variable.ordered and variable.levels <= MOST_PLACES]
    if every < _LEAST_SAVING or 2 * len(categories) <= len(important):
        return []
    values, y = {variable: column[::every].copy() for variable, column in values.items()}, y[::every]
    # So few rows cannot fit very many levels.
    mains = [term for term in mains if term.size <= MOST_DENSE_LEVELS]
    design = Design([CONSTANT, MEAN_EFFECT, *mains], values)
    fit = Fit(design, identity, dict.fromkeys(design.columns, _PENALTY) | {CONSTANT: LEAST_PENALTY})
    fit.solve(design.totals(y), NEARLY_EXACT)
    effects = {term.factors[0].variable: fit.coefficients[design.columns[term]] for term in mains}
    search, found = TermSearch(categories, values, Scanner(values), effects.__getitem__, fit.unexplained), list[Term]()
    for _ in range(_MOST_ROUNDS):
        residual = standardised(y - fit.mean)
        proposed = search.proposals(list(design.columns), *residual, of_outcome=True) if residual else []
        new = [term for term in proposed if term.evidence > _LEAST_EVIDENCE and term.is_exact]
        if not new or sum(term.size for term in (*found, *new)) > _MOST_COLUMNS:
            break
        design.add(new)
        fit.penalties |= dict.fromkeys(new, _PENALTY)
        fit.solve(design.totals(y), NEARLY_EXACT)
        found += new
    return [replace(term, evidence=term.evidence * every) for term in found]
