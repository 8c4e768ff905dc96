"""The report's plots, as Matplotlib figures."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from flame_db.estimation.diagnostics import MOST_IMBALANCE
from flame_db.report import method_plots
from flame_db.report.facts import Facts
from flame_db.report.figures import BLUE, GREY, INK, ORANGE, PALE, legend, new_figure, plain, rows_figure, short_numbers
from flame_db.spec import ROUND_METHODS

MOST_ROWS = 40
# Beyond these, a bitmap is smaller than shapes.
_MOST_SQUARES, _MOST_DOTS = 1500, 300
_CHANCES = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])
_MIDDLING_CHANCES = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99])


def plots_of(facts: Facts) -> dict[str, Callable[[], Figure]]:
    """The plots that this run has, by name, each drawn on call."""
    summary = facts.summary
    if summary["method"] == "assess":
        return {"ranking": partial(ranking, summary)}
    plots: dict[str, Callable[[Facts], Figure]] = {"units": units}
    if summary["method"] in ROUND_METHODS:
        plots |= {"rounds": rounds, "covariates": covariates}
    if facts.manifest.has_scores:
        plots["overlap"] = overlap
    plots["balance"] = balance
    if summary["groups"]:
        plots["groups"] = groups
    if facts.manifest.has_boxes and any(sides for _, sides in facts.boxes):
        plots["boxes"] = method_plots.boxes
    if facts.manifest.tree:
        plots |= {"tree": method_plots.tree, "map": method_plots.score_map}
    drawn: dict[str, Callable[[], Figure]] = {name: partial(plot, facts) for name, plot in plots.items()}
    for by in dict.fromkeys(row["by"] for row in summary["subgroups"]):
        drawn[f"by {by}"] = partial(subgroups, facts, by)
    return drawn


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


def _round_axis(axes: Any, count: int) -> None:
    axes.set(xlabel="round", xlim=(-0.6, count - 0.4))
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def rounds(facts: Facts) -> Figure:
    done = facts.summary["rounds"]
    has_pe = done[0]["pe"] is not None
    figure, _ = new_figure(3.8 if has_pe else 2.4, 1 + has_pe)
    axes, numbers = figure.axes[-1], np.arange(len(done))
    treated, control = (np.array([row[f"matched_{arm}"] for row in done]) for arm in ("treated", "control"))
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
        errors = np.array([row["pe"] for row in done], float)
        figure.axes[0].plot(numbers, errors, color=ORANGE, marker="o" if len(done) <= MOST_ROWS else "", ms=4)
        # At least 5% either way, or a change of no account would fill the panel.
        figure.axes[0].update_datalim([(0, 0.95 * errors[0]), (0, 1.05 * errors[0])])
        figure.axes[0].set_ylabel("predictive error")
    legend(figure, 2)
    return figure


def covariates(facts: Facts) -> Figure:
    done = facts.summary["rounds"]
    dropped = [set(row["dropped"]) for row in done]
    times = Counter(name for names in dropped for name in names)
    names = sorted(facts.summary["covariates"], key=lambda name: times[name])
    kept = np.array([[name not in own for own in dropped] for name in names])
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
            own = [row for row in rows if row["is_matched"] == is_matched]
            heights, bottoms = [row["units"] * scale for row in own], [below.get(row["step"], 0) for row in own]
            # An empty bar gives the legend its colour.
            starts = [row["from"] for row in own] or [rows[0]["from"]]
            axes.bar(starts, heights or 0, rows[0]["width"], bottoms or 0, align="edge", color=shade, label=label)
            below = {row["step"]: height for row, height in zip(own, heights, strict=True)}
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
    overall = facts.summary["effects"][facts.estimand]["estimate"]
    if overall is not None:
        axes.axhline(overall, color=ORANGE, label=facts.estimand.upper())
        legend(figure, 1)
    axes.set(xscale="log", xlabel="units in the group", ylabel="the group's effect (CATE)")
    axes.set_xlim(size.min() / 1.6, size.max() * 1.6)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if size.max() < 200 * size.min() else (1,)))
    axes.xaxis.set_minor_formatter(NullFormatter())
    short_numbers(axes.xaxis)
    return figure


def _forest(names: Sequence[object], estimates: Sequence[Mapping[str, Any]], label: str) -> tuple[Figure, Any]:
    figure, axes = rows_figure([plain(name) for name in names])
    middle, low, high = (np.array([e[key] for e in estimates], float) for key in ("estimate", "ci_low", "ci_high"))
    axes.axvline(0, color=GREY, linewidth=0.8)
    known = np.flatnonzero(~np.isnan(low))
    axes.hlines(known, low[known], high[known], color=BLUE)
    axes.plot(middle, range(len(names)), "o", color=BLUE, ms=5)
    if len(bare := np.flatnonzero(np.isnan(low) & ~np.isnan(middle))):
        # Or the least certain would look the most.
        axes.plot(middle[bare], bare, "o", color=GREY, mfc="white", ms=6, label="too few for an interval")
    axes.set_xlabel(label)
    return figure, axes


def subgroups(facts: Facts, by: str) -> Figure:
    estimand = facts.estimand
    rows = [row for row in facts.summary["subgroups"] if row["by"] == by]
    sizes = [row["effects"][estimand]["treated"] + row["effects"][estimand]["control"] for row in rows]
    rows = [rows[at] for at in sorted(np.argsort(np.negative(sizes), kind="stable")[:MOST_ROWS])]
    effects = [row["effects"][estimand] for row in rows]
    figure, axes = _forest([row["subgroup"] for row in rows], effects, f"{estimand.upper()} and 95% interval")
    axes.set_ylabel(plain(by, max(10, 3 * len(rows))))
    if (overall := facts.summary["effects"][estimand]["estimate"]) is not None:
        axes.axvline(overall, color=ORANGE, label="overall", zorder=1)
        legend(figure, 2)
    return figure


def ranking(summary: Mapping[str, Any]) -> Figure:
    names = summary["ranking"][:MOST_ROWS]
    return _forest(names, [summary["differences"][name] for name in names], "error beyond the best model's")[0]
