"""Restricted mean survival, risk and the hazard ratio, from the weighted curves.

Their variances are those of their pseudo-values as ordinary outcomes, so they allow for what the weights balance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.common.notes import Notes
from flame_db.common.text import number
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.estimation.corrections import ByBalancing
from flame_db.estimation.effects import Effect, Effects, Layer, estimate_effects
from flame_db.estimation.layers import LayerColumns, layered_totals, stacked
from flame_db.estimation.raw_means import raw_gaps, with_raw_gaps
from flame_db.estimation.survival.curves import KaplanMeier, from_each_on, hazard_ratio
from flame_db.estimation.survival.life_table import LifeTable, Lives
from flame_db.estimation.totals import BALANCED
from flame_db.estimation.weights.inflation import UNINFLATED, Balancing
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout

CURVES = pa.schema(
    [
        ("estimand", pa.string()),
        ("time", pa.float64()),
        *((f"{arm}_survival", pa.float64()) for arm in ("treated", "control")),
        *((f"{arm}_{count}", pa.int64()) for count in ("at_risk", "events") for arm in ("treated", "control")),
    ]
)
_FIGURES = ("mean", "risk", "hazard")
# In standard errors: a bias of this size takes a 95% interval down to 92%.
_MOST_CENSORING_BIAS = 0.5
# In standard errors of the bias itself, so that chance seldom sets off the warning.
_CLEAR = 3.0
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Survival:
    effects: Effects
    # Of the first subgroup, which is all there is with no `by`.
    curves: pa.Table
    # The steps of the grid that the times were rounded to, if they were.
    steps: int | None
    # What censoring by risk may add to that subgroup's first estimate, if that is clear and it matters.
    censoring_bias: float | None = None


class _Compared:
    """The two arms of one subgroup, under one estimand's weights."""

    def __init__(self, lives: Lives, estimand: str, horizon: float) -> None:
        self.lives, self._estimand = lives, estimand
        self._weight, self._units = lives.sums[f"weight_{estimand}"], lives.sums[f"units_{estimand}"]
        self.curves = [KaplanMeier(lives.times, weights, horizon) for weights in self._weight]
        control, treated = (KaplanMeier(lives.times, weights, horizon) for weights in lives.sums[f"grouped_{estimand}"])
        self.unadjusted = treated.restricted_mean - control.restricted_mean
        self.is_known = all(curve.at_risk[0] > 0 and curve.reaches_horizon for curve in self.curves)
        self.hazard = hazard_ratio(self._weight, self._units[:, 1].sum(axis=0)) if self.is_known else None
        self.pseudo = {
            "mean": np.array([curve.pseudo_means() for curve in self.curves]),
            "risk": np.array([curve.pseudo_risks() for curve in self.curves]),
            "hazard": self.hazard.pseudo if self.hazard else np.full(self._weight.shape, np.nan),
        }

    def slope(self, figure: str, arm: int) -> float:
        """Of a figure's pseudo-values on the arm's predicted restricted time."""
        weight, pseudo = self._weight[arm], np.nan_to_num(self.pseudo[figure][arm])
        first, second = (self.lives.sums[f"{power}_{self._estimand}"][arm] for power in ("predicted", "squared"))
        mean = first.sum() / weight.sum()
        spread = second.sum() - mean * first.sum()
        return float(np.sum(pseudo * (first - mean * weight)) / spread) if spread > _ROUNDING * second.sum() else 0.0

    def effect(self, modelled: dict[str, Effect | None]) -> Effect:
        """The curves' own figures, with their pseudo-values' variances. What the model would still correct is bias."""
        control, treated = self.curves
        mean, risk, hazard = (modelled[figure] for figure in _FIGURES)
        assert mean
        assert risk

        def on_the_curves(on_pseudo_values: Effect, value: float) -> Any:
            return replace(on_pseudo_values.difference, value=value).plus_square_of(
                on_pseudo_values.figures["weighted"] - on_pseudo_values.difference.value
            )

        ratios = {"hazard_ratio": on_the_curves(hazard, self.hazard.log)} if hazard and self.hazard else {}
        if "risk_ratio" in risk.ratios and control.risk > 0 and treated.risk > 0:
            ratios["risk_ratio"] = replace(risk.ratios["risk_ratio"], value=math.log(treated.risk / control.risk))
        left, bias = mean.figures["weighted"] - mean.difference.value, mean.figures["bias"]
        is_rounding = max(abs(left), abs(bias)) <= _ROUNDING * mean.outcome_sd
        figures = {name: value for name, value in mean.figures.items() if name != "weighted"} | {
            "unadjusted": self.unadjusted,
            "treated_mean": treated.restricted_mean,
            "control_mean": control.restricted_mean,
            "bias": 0.0 if is_rounding else math.copysign(math.hypot(left, bias), left + bias),
        }
        difference = on_the_curves(mean, treated.restricted_mean - control.restricted_mean)
        risk_difference = on_the_curves(risk, treated.risk - control.risk)
        means = mean.means and ByArm(
            # The difference's allowance for what the model would correct lies in the mean that is not observed.
            replace(mean.means.control, value=control.restricted_mean).plus_square_of(left),
            replace(mean.means.treated, value=treated.restricted_mean),
        )
        return Effect(difference, ratios, figures, mean.outcome_sd, risk_difference, means=means)

    def censoring_bias(self, std_error: float | None) -> float | None:
        sums = [self.lives.sums[f"{name}_{self._estimand}"] for name in ("weight", "units", "predicted", "squared")]
        (control, noise), (treated, more) = (
            curve.censoring_bias(*(by_arm[arm] for by_arm in sums)) for arm, curve in enumerate(self.curves)
        )
        least = max(_MOST_CENSORING_BIAS * (std_error or math.inf), _CLEAR * math.hypot(noise, more))
        return treated - control if abs(treated - control) > least else None

    def rows(self) -> pa.Table:
        """At the start, at each event and at the last time."""
        times, events, (control, treated) = self.lives.times, ByArm(*self._units[:, 1]), self.curves
        at_risk = ByArm(*from_each_on(self._units.sum(axis=1)))
        counts = [at_risk.treated, at_risk.control, events.treated, events.control]
        is_shown = (events.control + events.treated > 0) | (times == times[-1])
        rows = np.array([times, treated.survival, control.survival, *counts])[:, is_shown]
        if rows[0, 0] > 0:
            rows = np.column_stack([[0, 1, 1, at_risk.treated[0], at_risk.control[0], 0, 0], rows])
        return pa.table([[self._estimand] * rows.shape[1], *rows], names=CURVES.names).cast(CURVES)


def survival_effects(
    engine: Engine,
    units: TableOrQuery,
    layout: Layout,
    by: Field | None,
    balancing: Balancing | None,
    estimands: Sequence[str],
) -> Survival:
    """`units` has the predicted restricted time as mu0 and mu1 and, with `balancing`, balanced weights."""
    assert layout.follow_up
    kind, code, codes = BALANCED if balancing else "", by.code_sql if by else "0", by.size if by else 1
    matched = engine.sql("sources/some_rows", rows=units, where="status = 'matched'")
    table = LifeTable(engine, matched, layout.follow_up, _sums(kind, estimands), subgroup=code, subgroups=codes)
    compared = {
        (lives.code, name): comparison
        for lives in table
        for name in estimands
        if (comparison := _Compared(lives, name, layout.follow_up.horizon)).is_known
    }
    effects: Effects = {lives.code: {} for lives in table} or ({} if by else {0: {}})
    curves = pa.concat_tables(
        [CURVES.empty_table(), *(comparison.rows() for (at, _), comparison in compared.items() if at == 0)]
    )
    if not compared:
        return Survival(effects, curves, table.steps)

    wanted = [(figure, name) for figure in _FIGURES for name in estimands]
    values: dict[str, Floats] = {}
    columns, layers, model = [], [], balancing or UNINFLATED
    for figure, name in wanted:
        pseudo, slopes = values.setdefault(f"{figure}_{name}", np.full(len(table), np.nan)), np.zeros((2, codes))
        for comparison in (comparison for (_, estimand), comparison in compared.items() if estimand == name):
            pseudo[comparison.lives.rows] = comparison.pseudo[figure][comparison.lives.places]
            slopes[:, comparison.lives.code] = comparison.slope(figure, 0), comparison.slope(figure, 1)
        mu0, mu1 = (f"mu{arm} * {engine.lookup(slopes[arm].tolist(), code)}" for arm in (0, 1))
        columns.append(LayerColumns(f"{figure}_{name}", mu0, mu1))
        bias = model.bias[name] * float(slopes[slopes != 0].mean() if slopes.any() else 0)
        layers.append(Layer(0.0, figure == "risk", ByBalancing(Balancing(model.inflation, {name: bias})), [name]))
    with engine.scratch() as scratch:
        rows = stacked(engine, table.joined(scratch, matched, values), layout, columns, kind)
        totals = layered_totals(engine, rows, layout, by, len(layers))
        modelled = dict(zip(wanted, estimate_effects(totals, None, layers), strict=True))
    for (at, name), comparison in compared.items():
        parts = {figure: modelled[figure, name].get(at, {}).get(name) for figure in _FIGURES}
        if parts["mean"]:
            effects[at][name] = comparison.effect(parts)
    if layout.outcome:
        gaps = raw_gaps(engine, units, layout, by, [(layout.outcome.number(engine), "1")])
        effects = with_raw_gaps(effects, gaps[:, 0])
    first = None if by else effects[0].get(estimands[0])
    censoring = compared[0, estimands[0]].censoring_bias(first.difference.std_error) if first else None
    return Survival(effects, curves, table.steps, censoring)


def tell_of_curves(survival: Survival, notes: Notes) -> None:
    if bias := survival.censoring_bias:
        notes.warn(
            "The units that are censored differ in predicted risk from those still followed, which may make the "
            f"difference in restricted mean survival too {'high' if bias > 0 else 'low'} by about "
            f"{number(abs(bias), 2)}. The intervals do not allow for that. Choose an earlier --horizon, or compare "
            "within --by groups of like risk."
        )
    if survival.steps:
        notes.notice(
            f"There are very many distinct times, so they are rounded to {survival.steps:,} steps up to the horizon."
        )


def _sums(kind: str, estimands: Sequence[str]) -> dict[str, str]:
    predicted, sums = "CASE WHEN arm = 1 THEN mu1 ELSE mu0 END", dict[str, str]()
    for name in estimands:
        weight, grouped = (f"({prefix}att + {prefix}atc)" if name == "ate" else prefix + name for prefix in (kind, ""))
        sums |= {
            f"weight_{name}": weight,
            f"units_{name}": f"sign({weight})",
            f"grouped_{name}": grouped,
            f"predicted_{name}": f"{weight} * {predicted}",
            f"squared_{name}": f"{weight} * power({predicted}, 2)",
        }
    return sums
