"""Moves the rules' thresholds to where the fitted jumps are likeliest.

With the coefficients held fixed, a threshold maximises the sum of the outcome's normal log likelihood and the
treatment's binomial one. Outcome and treatment often jump at the same place, so a row on the wrong side of it is
confounded outright. This step is our own heuristic.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flame_db.common.arrays import Floats
from flame_db.scores.fitting import Fit
from flame_db.scores.terms import Step, Term, predict
from flame_db.scores.thresholds import Scanner
from flame_db.scores.variables import ARM

# In log likelihood. A smaller gain is noise, and every move costs a refit.
_LEAST_GAIN = 1.0


def better_placed(scanner: Scanner, outcome: Fit, treatment: Fit, y: Floats) -> dict[Term, Term]:
    """The rules whose thresholds should move, each with its successor."""
    design, changes = outcome.design, dict[Term, Term]()
    values, residual, log_odds = design.values, y - outcome.mean, treatment.eta
    for rule, columns in design.columns.items():
        for at, step in enumerate(rule.factors):
            if not isinstance(step, Step) or not outcome.noise > 0:
                continue
            term = changes.get(rule, rule)
            order, ascending, starts = scanner.sorted(step.variable)
            # What each row's predictions would change by on the threshold's other side.
            was_above = values[step.variable] >= step.threshold
            sides = [_moved(term, at, threshold) for threshold in (-np.inf, np.inf)]
            to_outcome, to_odds = (
                np.where(was_above, -1, 1)
                * np.subtract(*(predict({side: fit.coefficients[columns]}, values) for side in sides))
                for fit in (outcome, treatment)
            )
            gain = outcome.weight * (residual - to_outcome / 2) * to_outcome / outcome.noise + values[ARM] * to_odds
            gain -= np.logaddexp(0, log_odds + to_odds) - np.logaddexp(0, log_odds)
            running, now = np.append(0, np.cumsum(gain[order])), np.searchsorted(ascending, step.threshold)
            gains = (running[starts] - running[now]) * np.sign(starts - now)
            if len(gains) and gains.max() > _LEAST_GAIN:
                threshold = scanner.step(step.variable, starts[np.argmax(gains)]).threshold
                crossed = was_above != (values[step.variable] >= threshold)
                residual, log_odds = residual - crossed * to_outcome, log_odds + crossed * to_odds
                changes[rule] = _moved(term, at, threshold)
    return changes


def _moved(term: Term, at: int, threshold: float) -> Term:
    step = Step(term.factors[at].variable, threshold)
    return replace(term, factors=(*term.factors[:at], step, *term.factors[at + 1 :]))
