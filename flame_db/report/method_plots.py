"""Plots of hyper-boxes and of the score tree."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.special import expit

from flame_db.planner.rules import Split, regions
from flame_db.report.facts import Facts
from flame_db.report.figures import BLUE, GREY, INK, PALE, TEXT_SIZE, new_figure, plain
from flame_db.sources.coding import label
from flame_db.text import number

_MOST_TREE_LINES = 40
_MOST_NUMBERED_LEAVES = 30
Side = tuple[float | None, float | None]


def _effect_colours(figure: Figure, axes: Any, effects: Sequence[float]) -> ScalarMappable:
    """Blue above zero and orange below it, darker further away."""
    low, high = min(*effects, 0.0), max(*effects, 0.0)
    reach = max(-low, high) or 1.0
    shades = LinearSegmentedColormap.from_list("effect", ["#e8944a", "#f2f2f2", "#5597d3"])
    colours = ScalarMappable(Normalize(-reach, reach), shades)
    bar = figure.colorbar(colours, ax=axes, location="top", aspect=35, label="effect")
    if low < high:
        bar.ax.set_xlim(low, high)
    bar.ax.tick_params(labelsize=TEXT_SIZE)
    return colours


def _box_axis(facts: Facts, axis: Any, at: int, sides: Sequence[Side]) -> list[tuple[float, float]]:
    """Labels an axis, and gives each box's two ends on it. An open side runs to the edge."""
    dimension = facts.manifest.dimensions[at]
    slot = facts.manifest.layout.field(dimension.covariate).slot
    ends = sorted({end for side in sides for end in side if end is not None})
    if dimension.form == "number" and slot.kind != "boolean":
        reach = (ends[-1] - ends[0]) or abs(ends[0]) or 1.0
        # A side of one value still needs a width.
        least, most, margin = ends[0] - 0.1 * reach, ends[-1] + 0.1 * reach, 0.008 * reach
        axis.set_label_text(plain(dimension.covariate, 36))
        if slot.kind in ("date", "timestamp"):
            axis.set_major_locator(MaxNLocator(3))
            axis.set_major_formatter(FuncFormatter(lambda seconds, _: label(slot, round(seconds))[:10]))
    else:
        least, most, margin = -0.5, 1.5, 0.45
        level = {"level": f" is {dimension.label}", "missing": " is missing", "number": ""}[dimension.form]
        axis.set_label_text(plain(dimension.covariate + level, 36))
        axis.set_ticks([0, 1], ["no", "yes"])
    getattr(axis.axes, f"set_{axis.axis_name}lim")(least, most)
    return [(least if low is None else low - margin, most if high is None else high + margin) for low, high in sides]


def boxes(facts: Facts) -> Figure:
    """On the two dimensions that bound most boxes; with only one, against the boxes' effects."""
    figure, axes = new_figure(4.2)
    effects = [group["flame_cate"] for group, _ in facts.boxes]
    bounded = Counter(at for _, sides in facts.boxes for at in sides)
    chosen = sorted(bounded, key=lambda at: (facts.manifest.dimensions[at].form != "number", -bounded[at], at))[:2]
    spans = [
        _box_axis(facts, axis, at, [sides.get(at, (None, None)) for _, sides in facts.boxes])
        for axis, at in zip((axes.xaxis, axes.yaxis), chosen, strict=False)
    ]
    if len(spans) == 1:
        axes.hlines(effects, *zip(*spans[0], strict=True), color=BLUE, alpha=0.7)
        axes.set_ylabel("the box's effect")
        return figure
    colours = _effect_colours(figure, axes, effects)
    # The widest go underneath.
    for (left, right), (bottom, top), effect in sorted(
        zip(*spans, effects, strict=True), key=lambda box: -np.ptp(box[0]) * np.ptp(box[1])
    ):
        colour = tuple(colours.to_rgba(np.array([effect]))[0])
        axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, facecolor=colour, edgecolor=INK, lw=0.4))
    return figure


def _tree_lines(facts: Facts, node: Split | int, depth: int, deepest: int) -> list[tuple[int, str, str]]:
    """For each branch below a node: its depth, its condition and, if it ends there, its effect."""
    if not isinstance(node, Split):
        return []
    name = ("propensity", "prognosis")[node.column]
    cut = number(float(node.threshold + facts.manifest.layout.centre if node.column else expit(node.threshold)), 3)
    lines = []
    for sign, child in (("≤", node.left), (">", node.right)):
        ends = not isinstance(child, Split) or depth == deepest
        lines.append((depth, f"{name} {sign} {cut}", _leaf_words(facts, child) if ends else ""))
        lines += [] if ends else _tree_lines(facts, child, depth + 1, deepest)
    return lines


def _leaf_words(facts: Facts, node: Split | int) -> str:
    assert facts.manifest.tree
    effects = [facts.manifest.tree.effects[leaf - 1][0] for leaf, _, _ in regions(node, [0, 0], [0, 0])]
    if isinstance(node, Split):
        return f"{len(effects)} leaves: {number(min(effects), 2)} to {number(max(effects), 2)}"
    return f"leaf {node}: {number(effects[0], 3)}"


def tree(facts: Facts) -> Figure:
    """As an outline, which stays legible however many leaves there are. Deep branches are summed up."""
    assert facts.manifest.tree
    root = facts.manifest.tree.tree
    lines = next(
        found for deepest in range(6, -1, -1) if len(found := _tree_lines(facts, root, 0, deepest)) <= _MOST_TREE_LINES
    )
    lines = [(-1, "all units", "" if lines else _leaf_words(facts, root)), *lines]
    figure, axes = new_figure(0.5 + 0.25 * len(lines))
    axes.set(xlim=(-1.2, 24), ylim=(len(lines) - 0.5, -1.3))
    axes.axis("off")
    axes.text(24, -1, "effect", ha="right", va="center", fontsize=TEXT_SIZE, color=GREY)
    parents: dict[int, int] = {}
    for row, (depth, condition, effect) in enumerate(lines):
        parents[depth] = row
        if depth >= 0:
            axes.plot([depth - 0.7, depth - 0.7, depth - 0.2], [parents[depth - 1] + 0.4, row, row], color=GREY, lw=0.8)
        if effect:
            axes.plot([depth, 24], [row + 0.45] * 2, color=PALE, lw=0.8)
        axes.text(depth, row, condition, va="center", fontsize=TEXT_SIZE, color=INK)
        axes.text(24, row, effect, ha="right", va="center", fontsize=TEXT_SIZE, color=BLUE, weight="bold")
    return figure


def score_map(facts: Facts) -> Figure:
    """The leaves over the two scores, with a dot for each square of a grid that holds units."""
    grid, leaves = facts.summary["details"]["map"], facts.summary["details"]["leaves"]
    figure, axes = new_figure(4.2)
    colours = _effect_colours(figure, axes, [leaf["effect"] for leaf in leaves])
    edges = {name: np.array(grid[name]) for name in ("propensity", "prognosis")}
    for leaf in leaves:
        (left, right), (bottom, top) = (
            [own[edge] if end is None else end for end, edge in zip(leaf[name], (0, -1), strict=True)]
            for name, own in edges.items()
        )
        colour = tuple(colours.to_rgba(np.array([leaf["effect"]]))[0])
        axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, facecolor=colour, edgecolor="white"))
        if len(leaves) <= _MOST_NUMBERED_LEAVES:
            tag = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
            middle = (left + right) / 2, (bottom + top) / 2
            axes.text(*middle, leaf["group"], ha="center", va="center", fontsize=TEXT_SIZE, bbox=tag)
    counts = np.array(grid["units"])
    across, up = np.nonzero(counts)
    x, y = ((own[:-1] + own[1:]) / 2 for own in edges.values())
    axes.scatter(x[across], y[up], 2 + 30 * counts[across, up] / counts.max(), INK, alpha=0.5, linewidths=0, zorder=2)
    axes.set(xlim=edges["propensity"][[0, -1]], ylim=edges["prognosis"][[0, -1]])
    axes.set(xlabel="propensity: the chance of treatment", ylabel="prognosis: the outcome if untreated")
    return figure
