"""How much bias the models may have left. These checks are our own heuristics.

A doubly robust estimate is biased only by what both the outcome model and the weights missed:

    bias = Σ signed weight × (true mean outcome − prediction)

The true mean is unknown, so each check puts something in its place: the residuals of like rows, or the correction that
the last refinement of the model made. A finding counts only where it is beyond chance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.search import knot_mass
from flame_db.estimation.models.selection import Selection
from flame_db.estimation.models.terms import Curve, Term
from flame_db.estimation.models.variables import INDEX
from flame_db.planner.columns import Floats, Ints

# Weights by the odds are capped, so that one unit cannot set off a check.
_MOST_LOG_ODDS = 4.0
# In standard errors. Several checks run on every table, and a false alarm widens its interval.
_LEAST_SIGNIFICANCE = 3.0
# A residual this small, in standard deviations of the outcome, means that the model is exact.
_NO_NOISE = 1e-4
_ROWS_PER_CELL = 12
_NEIGHBOURS, _MOST_DIMENSIONS = 8, 6
# On more rows the trees find what neighbours would.
_MOST_ROWS_FOR_NEIGHBOURS = 30_000


def likely_bias(models: Models, sizes: Sequence[float]) -> dict[str, float]:
    """By estimand, with its sign, in the outcome's units. `sizes` counts the matched controls and treated."""
    # These all measure the same unresolved shape.
    checks = (_within_the_grids, _beyond_the_grids, _beyond_the_trees, _among_neighbours)
    by_check = np.array([check(models) for check in checks])
    biases = by_check[np.abs(by_check).argmax(axis=0), [0, 1]] + _in_faint_products(models)
    att, atc = (biases * models.scale).tolist()
    return {"att": att, "atc": atc, "ate": (sizes[1] * att + sizes[0] * atc) / (sum(sizes) or 1)}


def _signed_weights(models: Models, lender: int) -> Floats:
    """Plain weights by the odds: those of the treated add up to 1, and those of the controls to −1."""
    arm, log_odds = models.selection.arm, models.selection.treatment.eta
    weight = (
        models.two_sided
        * models.selection.observed
        * np.where(arm == lender, np.exp(np.minimum((1 - 2 * lender) * log_odds, _MOST_LOG_ODDS)), 1)
    )
    totals = np.bincount(arm.astype(int), weight)
    return np.asarray((2 * arm - 1) * weight / np.where(totals > 0, totals, 1)[arm.astype(int)])


def _in_faint_products(models: Models) -> Floats:
    """Products that are each too faint to be admitted can add up, if they sway both treatment and outcome.

    So the residuals are summed against the part of the weights that all the screen's products together explain.
    """
    search, residual, found = models.selection.search, models.residual, np.zeros(2)
    if search is None or residual.std() <= _NO_NOISE:
        return found
    for lender in (0, 1):
        weights = _signed_weights(models, lender)
        rows, explained = search.screen.explain(weights)
        parts = explained * residual[rows]
        if parts.sum() ** 2 > _LEAST_SIGNIFICANCE**2 * (parts @ parts):
            found[lender] = parts.sum() * len(residual) / len(rows)
    return found


def _within_the_grids(models: Models) -> Floats:
    """A product's grid can be too coarse. In much finer cells, each row's weight meets the other rows' residuals."""
    selection, residual, found = models.selection, models.residual, np.zeros(2)
    if residual.std() <= _NO_NOISE:
        return found
    curved = (term for term in selection.admitted if any(isinstance(factor, Curve) for factor in term.factors))
    products = {term.variables: term for term in curved if len(term.factors) > 1 and INDEX not in term.variables}
    weights = [_signed_weights(models, lender) for lender in (0, 1)]
    for term in products.values():
        cell = _fine_cells(selection, term, knot_mass(residual))
        others = np.maximum(np.bincount(cell) - 1, 1)
        for lender, weight in enumerate(weights):
            in_pairs = np.bincount(cell, weight) * np.bincount(cell, residual) - np.bincount(cell, weight * residual)
            squares = np.bincount(cell, weight**2) * np.bincount(cell, residual**2)
            squares -= np.bincount(cell, (weight * residual) ** 2)
            bias, variance = float(np.sum(in_pairs / others)), float(np.sum(squares / others**2))
            if bias**2 > _LEAST_SIGNIFICANCE**2 * variance and abs(bias) > abs(found[lender]):
                found[lender] = bias
    return found


def _fine_cells(selection: Selection, term: Term, mass: Floats) -> Ints:
    curves = [factor for factor in term.factors if isinstance(factor, Curve)]
    levels = math.prod(factor.size for factor in term.factors if not isinstance(factor, Curve))
    knots = int((len(mass) / _ROWS_PER_CELL / levels) ** (1 / len(curves))) + 2
    cell = np.zeros(len(mass), int)
    for factor in term.factors:
        if isinstance(factor, Curve):
            order, ascending, _ = selection.scanner.sorted(factor.variable)
            factor = Curve.spread_over(factor.variable, ascending, mass[order], knots, factor.has_gap)
        cell = cell * factor.size + factor.entries(selection.values)[0][0]
    return cell


def _among_neighbours(models: Models) -> Floats:
    """A shape in many numbers at once shows where each row's weight meets its nearest rows' residuals."""
    selection, residual, found = models.selection, models.residual, np.zeros(2)
    numbers = [variable for variable in selection.by_importance() if variable.ordered][:_MOST_DIMENSIONS]
    interacts = any(len(term.covariates) > 1 for term in selection.admitted)
    if not interacts or len(numbers) < 3 or len(residual) > _MOST_ROWS_FOR_NEIGHBOURS or residual.std() <= _NO_NOISE:
        return found
    from scipy.spatial import KDTree

    # The slight noise parts equal rows, so that each is its own nearest.
    places = np.column_stack([_normal_scores(selection.values[variable]) for variable in numbers])
    places += np.random.default_rng(0).normal(0, 1e-3, places.shape)
    near = KDTree(places).query(places, _NEIGHBOURS + 1, eps=0.5)[1][:, 1:]
    for lender in (0, 1):
        weight = _signed_weights(models, lender)
        met = np.bincount(near.ravel(), np.repeat(weight, _NEIGHBOURS), len(residual)) / _NEIGHBOURS * residual
        if met.sum() ** 2 > _LEAST_SIGNIFICANCE**2 * (met @ met):
            found[lender] = met.sum()
    return found


def _normal_scores(values: Floats) -> Floats:
    """Gaps come last."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(ndtri((np.cumsum(counts) - counts / 2) / len(values))[place])


def _beyond_the_grids(models: Models) -> Floats:
    """A shape that needed the finest grids is taken to have as much bias left as those grids removed."""
    selection = models.selection
    if not selection.finest:
        return np.zeros(2)
    design, fine = selection.design, selection.outcome
    coarse = replace(fine, penalties={t: penalty for t, penalty in fine.penalties.items() if t not in selection.finest})
    coarse.solve(design.totals(models.left_by_trees), 1e-9)
    added = design.times(selection.without_effect(fine.coefficients - coarse.coefficients))
    return np.array([_corrected_by(_signed_weights(models, lender), added) for lender in (0, 1)])


def _corrected_by(weights: Floats, predicted: Floats) -> float:
    """The imbalance in part of a prediction, beyond what chance would give."""
    if not weights.any():
        return 0.0
    centred = predicted - np.average(predicted, weights=np.abs(weights))
    corrected, by_chance = float(weights @ centred), float(weights**2 @ centred**2)
    return math.copysign(math.sqrt(max(corrected**2 - by_chance, 0)), corrected)


def _beyond_the_trees(models: Models) -> Floats:
    """A table that needs trees has a shape that more rows go on resolving.

    What the trees have yet to explain is taken to confound as much, for its size, as what they did explain.
    """
    found = np.zeros(2)
    for lender in (0, 1):
        weights = _signed_weights(models, lender)
        # The effect's trees play no part in the outcome without treatment.
        for trees, predicted in list(zip(models.trees, models.boosted, strict=True))[: 1 + lender]:
            if trees:
                found[lender] += _corrected_by(weights, predicted) * trees.unresolved
    return found
