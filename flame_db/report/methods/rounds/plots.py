"""The rounds: what each matched, and on which covariates."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from flame_db.report.facts import Facts
from flame_db.report.figures import (
    BLUE,
    GREY,
    MOST_ROWS,
    ORANGE,
    PALE,
    legend,
    new_figure,
    plain,
    rows_figure,
    short_numbers,
)

# Beyond this, a bitmap is smaller than shapes.
_MOST_SQUARES = 1500


def _round_axis(axes: Any, count: int) -> None:
    axes.set(xlabel="round", xlim=(-0.6, count - 0.4))
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def rounds(facts: Facts) -> Figure:
    done = facts.record.rounds
    has_pe = done[0].pe is not None
    figure, _ = new_figure(3.8 if has_pe else 2.4, 1 + has_pe)
    axes, numbers = figure.axes[-1], np.arange(len(done))
    treated, control = np.array([[row.matched_treated, row.matched_control] for row in done]).T
    for name, bottom, top, colour in (
        ("treated", 0 * treated, treated, BLUE),
        ("controls", treated, treated + control, GREY),
    ):
        if len(done) <= MOST_ROWS:
            axes.bar(numbers, top - bottom, bottom=bottom, color=colour, label=name)
        else:
            axes.stairs(top, np.arange(len(done) + 1) - 0.5, baseline=bottom, fill=True, color=colour, label=name)
    axes.set(ylabel="units matched", ylim=(0, 1.05 * max(1, (treated + control).max())))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    short_numbers(axes.yaxis)
    _round_axis(axes, len(done))
    if has_pe:
        errors = np.array([row.pe for row in done], float)
        figure.axes[0].plot(numbers, errors, color=ORANGE, marker="o" if len(done) <= MOST_ROWS else "", ms=4)
        # At least 5% either way, or a change of no account would fill the panel.
        figure.axes[0].update_datalim([(0, 0.95 * errors[0]), (0, 1.05 * errors[0])])
        figure.axes[0].set_ylabel("predictive error")
    legend(figure, 2)
    return figure


def covariates(facts: Facts) -> Figure:
    done = facts.record.rounds
    dropped = [set(row.dropped) for row in done]
    times = Counter(name for names in dropped for name in names)
    names = sorted(facts.record.covariates, key=lambda name: times[name])
    kept = np.array([[name not in dropped_in_round for dropped_in_round in dropped] for name in names])
    if len(names) <= 2 * MOST_ROWS:
        figure, axes = rows_figure([plain(name) for name in names])
    else:
        figure, axes = new_figure(3.8)
        axes.set(ylabel="covariates, the most used first", ylim=(len(names) - 0.5, -0.5))
    colours = {"cmap": ListedColormap([PALE, BLUE]), "vmin": 0, "vmax": 1}
    if kept.size <= _MOST_SQUARES and len(done) <= 2 * MOST_ROWS:
        edges = (np.arange(count + 1) - 0.5 for count in (len(done), len(names)))
        axes.pcolormesh(*edges, kept, edgecolors="white", linewidth=0.8, **colours)
    else:
        axes.imshow(kept, aspect="auto", interpolation="nearest", **colours)
    _round_axis(axes, len(done))
    legend(figure, 2, handles=[Patch(color=BLUE, label="matched on"), Patch(color=PALE, label="dropped")])
    return figure
