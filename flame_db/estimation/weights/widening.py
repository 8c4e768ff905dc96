"""How much the outcome model's own error adds to the variance, as a factor on each arm's residuals.

The fit shrinks its own rows' residuals. And where the weights leave a term out of balance, the noise in that term's
coefficient reaches the estimate, as if each sampled outcome had a little more or less weight.

The factor also allows for heavy tails under heavy weights. A variance that rests on a few units is too small whenever
none of them drew a large outcome, and the estimate is then off as well. So it is raised toward what units with the
same prediction show. That is our own heuristic.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.engines.base import Engine, Table
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.variables import ARM, Values
from flame_db.estimation.totals import ESTIMANDS
from flame_db.matching.layout import Layout
from flame_db.matching.sample import fitting_rows, read_columns, sample_from
from flame_db.planner.columns import Floats, Ints

# By estimand, for the controls and the treated.
Widening = dict[str, tuple[float, float]]
# The rows of greatest weight get their own leverage, and the rest the mean.
_EXACT_LEVERAGES = 4000
_LEAST_KEPT = 0.02
# A variance with fewer degrees of freedom than this is raised, the more the fewer it has. The noise of like units is
# measured in up to this many bins of the prediction, of at least this many units.
_STEADY_FREEDOM, _MOST_NOISE_BINS, _UNITS_PER_NOISE_BIN = 20, 10, 200


@dataclass(frozen=True)
class Balancing:
    """What the estimates need, besides the unit table, where that has balanced weights. By estimand."""

    widening: Widening
    bias: dict[str, float]


UNWIDENED = Balancing(dict.fromkeys(ESTIMANDS, (1.0, 1.0)), dict.fromkeys(ESTIMANDS, 0.0))


@dataclass(frozen=True)
class Weighted:
    """A sample of one arm's matched units, which holds every matched unit of the models' own."""

    # Each unit's row in the models' sample or −1, and the values of those that have none.
    model_row: Ints
    others: Values
    # Its weight in the arm's own estimand, and in the other's.
    target: Floats
    lent: Floats
    predicted: Floats
    residual: Floats
    stands_for: float


def weighted_samples(
    engine: Engine, layout: Layout, units: Table, sizes: Sequence[int], models: Models
) -> list[Weighted]:
    """Of each arm's matched units, with their stored weights."""
    more = ["balanced_att", "balanced_atc", "mu0", "mu1"]
    sampled = read_columns(engine, units, layout, sizes, fitting_rows(layout, sizes), "status = 'matched'", more)
    by_unit, weighted = np.argsort(models.sample.unit), []
    for arm, columns in enumerate(sampled):
        nearest = by_unit[np.searchsorted(models.sample.unit[by_unit], columns["unit"]).clip(max=len(by_unit) - 1)]
        model_row = np.where(models.sample.unit[nearest] == columns["unit"], nearest, -1)
        others = sample_from(columns, layout, np.flatnonzero(model_row < 0))
        target, lent = ("balanced_att", "balanced_atc") if arm else ("balanced_atc", "balanced_att")
        predicted = columns[f"mu{arm}"]
        weighted.append(
            Weighted(
                model_row=model_row,
                others=models.values(others, np.full(len(others), float(arm))),
                target=columns[target],
                lent=columns[lent],
                predicted=predicted,
                residual=columns["outcome"] - predicted,
                stands_for=sizes[arm] / len(predicted),
            )
        )
    return weighted


def _on_model_rows(models: Models, arms: Sequence[Weighted], amounts: Sequence[Floats]) -> Floats:
    """An unmatched row has none."""
    placed = np.zeros(len(models.sample))
    for arm, by_unit in zip(arms, amounts, strict=True):
        is_known = arm.model_row >= 0
        placed[arm.model_row[is_known]] = by_unit[is_known]
    return placed


def _imbalance(models: Models, arms: Sequence[Weighted], signed: Sequence[Floats], lender: int) -> Floats:
    """The signed weights' sum of each column, as if every row were in the lending arm."""
    design, amounts = (
        models.selection.design,
        [weights * arm.stands_for for arm, weights in zip(arms, signed, strict=True)],
    )

    def lending(values: Values) -> Values:
        return values | {ARM: np.full(len(values[ARM]), float(lender))}

    known = _on_model_rows(models, arms, amounts)
    totals = design.totals(known)
    for term in (term for term in design.columns if term.treated_only):
        totals[design.columns[term]] = term.totals(lending(design.values), known) if lender else 0.0
    for arm, by_unit in zip(arms, amounts, strict=True):
        if (arm.model_row < 0).any():
            totals += design.totals_elsewhere(lending(arm.others), by_unit[arm.model_row < 0])
    return totals


def widening(models: Models, arms: Sequence[Weighted]) -> Widening:
    selection, design = models.selection, models.selection.design
    sizes = [float(arm.target.sum() * arm.stands_for) for arm in arms]
    # For the ATT and then the ATC: each arm's signed weights, and the weights that the model adds.
    signed, implied = [], []
    for lender in (0, 1):
        signed.append(
            arm_weights := [(2 * at - 1) * (arm.lent if at == lender else arm.target) for at, arm in enumerate(arms)]
        )
        implied.append(
            -design.times(selection.outcome.curvature.solve(_imbalance(models, arms, arm_weights, lender), 1e-4))
        )
    heaviest = sum(
        np.abs(_on_model_rows(models, arms, arm_weights)) / (size or 1)
        for arm_weights, size in zip(signed, sizes[::-1], strict=True)
    )
    squares = (models.residual * models.scale) ** 2
    noise = squares / _kept_by_the_fit(models, np.asarray(heaviest))
    cluster_shrinking = _kept_of_clusters(models)
    found = {}
    for estimand, parts in (("att", [0]), ("ate", [0, 1]), ("atc", [1])):
        weights = [np.sum([signed[part][arm] for part in parts], axis=0) for arm in (0, 1)]
        plain = _on_model_rows(models, arms, weights)
        added = (plain + np.sum([implied[part] for part in parts], axis=0)) ** 2 * noise - plain**2 * squares
        factors = []
        for arm in (0, 1):
            base = arms[arm].stands_for * (weights[arm] ** 2 @ arms[arm].residual ** 2)
            extra = added[selection.arm == arm].sum() / base if base > 0 else 0.0
            extra += _unseen_tails(arms[arm], weights[arm])
            factors.append(float(np.sqrt(max(1 + extra, 0.0) / cluster_shrinking)))
        found[estimand] = factors[0], factors[1]
    return found


def _unseen_tails(arm: Weighted, weights: Floats) -> float:
    """The share to add to Σ weight² × residual². Only a sample that is the whole arm can tell."""
    squares = arm.residual**2
    seen = float(weights**2 @ squares)
    if arm.stands_for > 1 or seen <= 0 or arm.residual.std() == 0:
        return 0.0
    count = int(np.clip(len(squares) // _UNITS_PER_NOISE_BIN, 1, _MOST_NOISE_BINS))
    # Rounded, so that equal predictions share a bin on every engine.
    predicted = (arm.predicted / (arm.predicted.std() + arm.residual.std())).round(6)
    _, bins = np.unique(
        np.searchsorted(np.quantile(predicted, np.arange(1, count) / count), predicted), return_inverse=True
    )
    noise, fourths = ((np.bincount(bins, powers) / np.bincount(bins))[bins] for powers in (squares, squares**2))
    expected, spread = float(weights**2 @ noise), float(weights**4 @ (fourths - noise**2))
    if spread <= 0:
        return 0.0
    # Satterthwaite's, for a sum of squares with these tails.
    freedom = 2 * expected**2 / spread
    return max(1 - freedom / _STEADY_FREEDOM, 0.0) * max(expected / seen - 1, 0.0)


def _kept_of_clusters(models: Models) -> float:
    """Where whole clusters are treated, the share of their shocks that the fit of their own covariates leaves."""
    selection = models.selection
    if not (clusters := selection.clusters):
        return 1.0
    of_clusters = [t for t in selection.mains if clusters.is_constant_within(selection.values[t.factors[0].variable])]
    return max(1 - sum(term.size - 1 for term in of_clusters) / len(clusters), _LEAST_KEPT)


def _kept_by_the_fit(models: Models, weight: Floats) -> Floats:
    """The share of each row's noise that is left in its squared residual."""
    design, curvature = models.selection.design, models.selection.outcome.curvature
    inverse = np.zeros_like(design.gram)
    in_gram = curvature.dense - design.first_dense
    inverse[np.ix_(in_gram, in_gram)] = curvature.inverse()
    leverage = np.full(design.rows, np.sum(inverse * design.gram) / design.rows)
    heaviest = np.argsort(-weight.round(12), kind="stable")[:_EXACT_LEVERAGES]
    rows = design.dense_rows(heaviest)
    leverage[heaviest] = np.sum(rows @ inverse * rows, axis=1)
    kept = np.maximum(1 - leverage, _LEAST_KEPT)
    for term in design.wide:
        count = term.matrix(design.values) @ curvature.counts[design.columns[term]]
        share = 1 / (count + curvature.penalties[term])
        kept *= 1 - 2 * share + count * share**2
    return kept
