"""The tree as an outline, and its leaves over the two scores."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy.special import expit

from flame_db.common.text import number
from flame_db.methods.score_tree.rule import TreeRule
from flame_db.planner.rules import Split, regions
from flame_db.report.facts import Facts
from flame_db.report.figures import BLUE, GREY, INK, PALE, TEXT_SIZE, effect_colours, new_figure

_MOST_TREE_LINES = 40
_MOST_NUMBERED_LEAVES = 30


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
    effects = [facts.record.details["leaves"][leaf - 1]["effect"] for leaf, _, _ in regions(node, [0, 0], [0, 0])]
    if isinstance(node, Split):
        return f"{len(effects)} leaves: {number(min(effects), 2)} to {number(max(effects), 2)}"
    return f"leaf {node}: {number(effects[0], 3)}"


def tree(facts: Facts) -> Figure:
    """As an outline, which stays legible however many leaves there are. Deep branches are summed up."""
    root = TreeRule.of(facts.manifest.method_state).tree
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
    grid, leaves = facts.record.details["map"], facts.record.details["leaves"]
    figure, axes = new_figure(4.2)
    colours = effect_colours(figure, axes, [leaf["effect"] for leaf in leaves])
    edges = {name: np.array(grid[name]) for name in ("propensity", "prognosis")}
    for leaf in leaves:
        (left, right), (bottom, top) = (
            [score_edges[edge] if end is None else end for end, edge in zip(leaf[name], (0, -1), strict=True)]
            for name, score_edges in edges.items()
        )
        colour = tuple(colours.to_rgba(np.array([leaf["effect"]]))[0])
        axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, facecolor=colour, edgecolor="white"))
        if len(leaves) <= _MOST_NUMBERED_LEAVES:
            tag = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
            middle = (left + right) / 2, (bottom + top) / 2
            axes.text(*middle, leaf["group"], ha="center", va="center", fontsize=TEXT_SIZE, bbox=tag)
    counts = np.array(grid["units"])
    across, up = np.nonzero(counts)
    x, y = ((score_edges[:-1] + score_edges[1:]) / 2 for score_edges in edges.values())
    axes.scatter(x[across], y[up], 2 + 30 * counts[across, up] / counts.max(), INK, alpha=0.5, linewidths=0, zorder=2)
    axes.set(xlim=edges["propensity"][[0, -1]], ylim=edges["prognosis"][[0, -1]])
    axes.set(xlabel="propensity: the chance of treatment", ylabel="prognosis: the outcome if untreated")
    return figure
