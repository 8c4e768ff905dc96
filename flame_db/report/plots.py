"""The report's plots, as Matplotlib figures."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from flame_db.checks.balance import MOST_IMBALANCE
from flame_db.record.effects import ITT, estimand_words
from flame_db.report.decision_plots import decision_plots
from flame_db.report.effect_plots import effect_plots
from flame_db.report.facts import Facts
from flame_db.report.figures import (
    BLUE,
    GREY,
    INK,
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
_MOST_DOTS = 300
_CHANCES = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])
_MIDDLING_CHANCES = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99])


def match_plots(facts: Facts) -> dict[str, Callable[[Facts], Figure]]:
    """The plots that a run of any method has, by name."""
    plots: dict[str, Callable[[Facts], Figure]] = {"units": units}
    if facts.manifest.has_scores:
        plots["overlap"] = overlap
    plots["balance"] = balance
    if facts.record.groups and facts.manifest.layout.outcome and not facts.manifest.is_panel:
        plots["groups"] = groups
    return plots | effect_plots(facts) | decision_plots(facts)


def units(facts: Facts) -> Figure:
    figure, axes = rows_figure(["treated", "controls"], extra=1.2)
    counts = np.array([list(arm.values()) for arm in facts.arms.values()], float)
    shares = counts / counts.sum(axis=1, keepdims=True)
    for at, (name, colour) in enumerate(zip(facts.arms["treated"], (BLUE, ORANGE, PALE), strict=True)):
        axes.barh([0, 1], shares[:, at], 0.65, shares[:, :at].sum(axis=1), color=colour, label=name)
    axes.set_xlim(0, 1)
    axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    legend(figure, 3)
    return figure


def balance(facts: Facts) -> Figure:
    """A Love plot."""
    rows = sorted(facts.balance[:MOST_ROWS], key=lambda row: -(row["smd_before"] or 0))
    figure, axes = rows_figure([plain(row["covariate"]) for row in rows])
    before, after = (np.array([row[name] for row in rows], float) for name in ("smd_before", "smd_after"))
    axes.axvline(MOST_IMBALANCE, color=GREY, linestyle="--", linewidth=1)
    axes.grid(axis="y", color=PALE)
    axes.plot(before, range(len(rows)), "o", color=ORANGE, mfc="white", label="before", clip_on=False, zorder=3)
    axes.plot(after, range(len(rows)), "o", color=BLUE, ms=5, label="after matching", clip_on=False, zorder=4)
    if facts.is_balanced:
        balanced = np.array([row["smd_balanced"] for row in rows], float)
        axes.plot(balanced, range(len(rows)), "D", color=INK, ms=3.5, label="balanced", clip_on=False, zorder=5)
        after = np.fmax(after, balanced)
    axes.set(xlabel="standardised difference", xlim=(0, 1.08 * np.nanmax([*before, *after, MOST_IMBALANCE])))
    legend(figure, 3, columnspacing=1, handletextpad=0.2)
    return figure


def overlap(facts: Facts) -> Figure:
    """The treated above the line and the controls below it, each as shares of its own arm."""
    figure, axes = new_figure(3.0)
    for arm, sign, name, colour in ((1, 1, "treated", BLUE), (0, -1, "controls", GREY)):
        rows = [row for row in facts.overlap if row["arm"] == arm]
        scale, below = sign / sum(row["units"] for row in rows), dict[int, float]()
        for is_matched, shade, label in ((False, ORANGE, "unmatched" if arm == 0 else None), (True, colour, name)):
            steps = [row for row in rows if row["is_matched"] == is_matched]
            heights, bottoms = [row["units"] * scale for row in steps], [below.get(row["step"], 0) for row in steps]
            # An empty bar gives the legend its colour.
            starts = [row["from"] for row in steps] or [rows[0]["from"]]
            axes.bar(starts, heights or 0, rows[0]["width"], bottoms or 0, align="edge", color=shade, label=label)
            below = {row["step"]: height for row, height in zip(steps, heights, strict=True)}
    axes.axhline(0, color=INK, linewidth=0.8)
    low, high = axes.get_xlim()
    chances = _CHANCES if high - low > 5 else _MIDDLING_CHANCES
    axes.set_xticks(np.log(chances / (1 - chances)), [f"{chance:g}" for chance in chances])
    axes.set(xlabel="propensity (chance of treatment)", ylabel="share of the arm", xlim=(low, high))
    axes.yaxis.set_major_formatter(lambda value, _: f"{abs(value) * 100:.3g}%")
    legend(figure, 3)
    return figure


def groups(facts: Facts) -> Figure:
    figure, axes = new_figure(3.4)
    size, effect, count = (np.array([s[name] for s in facts.effects_by_size]) for name in ("size", "effect", "found"))
    is_crowded = len(size) > _MOST_DOTS
    area = (12 if is_crowded else 30) + 100 * np.sqrt((count - 1) / max(count.max() - 1, 8))
    axes.scatter(size, effect, area, BLUE, alpha=0.55, linewidths=0, rasterized=is_crowded)
    axes.axhline(0, color=GREY, linewidth=0.8)
    overall = facts.estimate
    if overall is not None:
        axes.axhline(overall, color=ORANGE, label=estimand_words(ITT if facts.record.instrument else facts.estimand))
        legend(figure, 1)
    counted = "treated units whose main group it is" if facts.shows_corrected_effects else "units in the group"
    axes.set(xscale="log", xlabel=counted, ylabel="the group's effect")
    axes.set_xlim(size.min() / 1.6, size.max() * 1.6)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if size.max() < 200 * size.min() else (1,)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    short_numbers(axes.xaxis)
    return figure
