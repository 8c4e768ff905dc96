"""Plots of the bounds on hidden confounding, and of uplift curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from flame_db.record.decisions import Sensitivity, UpliftCurve
from flame_db.report.facts import Facts
from flame_db.report.figures import BLUE, GREY, INK, ORANGE, TEXT_SIZE, legend, new_figure, plain, rows_figure

_MOST_LABELLED = 3
_MOST_CURVES = 4
_CURVE_COLOURS = (BLUE, ORANGE, INK, GREY)


def decision_plots(facts: Facts) -> dict[str, Callable[[Facts], Figure]]:
    plots: dict[str, Callable[[Facts], Figure]] = {}
    if found := facts.record.sensitivity:
        plots["sensitivity"] = lambda facts: sensitivity(found, facts.estimate)
        plots["sensitivity contours"] = lambda _: contours(found)
    if facts.can_rank:
        plots["uplift"] = lambda facts: uplift({"predicted effect": facts.uplift})
    return plots


def sensitivity(found: Sensitivity, estimate: float | None) -> Figure:
    rows = found.benchmarks
    figure, axes = rows_figure([plain(row.covariate) for row in rows])
    low, high, outer_low, outer_high = np.array([[row.low, row.high, row.ci_low, row.ci_high] for row in rows], float).T
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.hlines(range(len(rows)), outer_low, outer_high, color=BLUE, linewidth=0.8)
    axes.hlines(range(len(rows)), low, high, color=BLUE, linewidth=6)
    axes.axvline(estimate, color=ORANGE, label="estimate")
    axes.set_xlabel("ATT")
    legend(figure, 1)
    return figure


def contours(found: Sensitivity) -> Figure:
    figure, axes = new_figure(3.2)
    rows = found.benchmarks
    shares = np.array([[row.treatment_r2, row.outcome_r2] for row in rows])
    reach = np.clip(np.maximum(2.5 * found.robustness_value, 1.25 * shares.max(axis=0)), 1e-3, 0.99)
    treatment = np.linspace(reach[0] / 500, reach[0], 200)
    for value, colour, name in (
        (found.robustness_value, ORANGE, "erases the estimate"),
        (found.robustness_value_ci, GREY, "interval reaches 0"),
    ):
        if value and value < 1:
            # The shares of the outcome that give the same bias as both shares at that value do.
            axes.plot(treatment, value**2 / (1 - value) * (1 - treatment) / treatment, color=colour, label=name)
    axes.plot(*shares.T, "o", color=BLUE, ms=4, clip_on=False, label="covariates")
    placed: list[Any] = []
    for row, place in zip(rows[:_MOST_LABELLED], shares, strict=False):
        if all(abs(place[1] - other[1]) > 0.07 * reach[1] for other in placed):
            is_right = place[0] > reach[0] / 2
            offset = {
                "xytext": (-5 if is_right else 5, 3),
                "textcoords": "offset points",
                "ha": "right" if is_right else "left",
            }
            axes.annotate(plain(row.covariate), place, fontsize=TEXT_SIZE, **offset)
            placed.append(place)
    axes.set(
        xlim=(0, reach[0]),
        ylim=(0, reach[1]),
        xlabel="share of the treatment explained",
        ylabel="share of the outcome explained",
    )
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1))
    legend(figure, 2)
    return figure


def uplift(curves: Mapping[str, UpliftCurve]) -> Figure:
    figure, axes = new_figure(3.0)
    axes.axhline(0, color=GREY, linewidth=0.8)
    for (name, curve), colour in zip(list(curves.items())[:_MOST_CURVES], _CURVE_COLOURS, strict=False):
        shares, gains, errors = np.array([[point.share, point.gain, point.std_error] for point in curve.curve]).T
        # A label that starts with an underscore would be left out of the legend.
        axes.plot(shares, gains, color=colour, label=f" {plain(name)}")
        if len(curves) == 1:
            axes.fill_between(
                shares, gains - 1.96 * errors, gains + 1.96 * errors, color=colour, alpha=0.15, linewidth=0
            )
    axes.set(xlim=(0, 1), xlabel="share treated, best first", ylabel="gain over chance, per unit")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    legend(figure, 2)
    return figure
