"""The boxes, drawn over the covariates that bound most of them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator

from flame_db.report.facts import Facts
from flame_db.report.figures import BLUE, INK, effect_colours, new_figure, plain
from flame_db.report.methods.hyperbox.stored import Side, some_boxes
from flame_db.sources.coding import label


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
    shown = some_boxes(facts)
    figure, axes = new_figure(4.2)
    effects = [group["flame_cate"] for group, _ in shown]
    bounded = Counter(at for _, sides in shown for at in sides)
    chosen = sorted(bounded, key=lambda at: (facts.manifest.dimensions[at].form != "number", -bounded[at], at))[:2]
    spans = [
        _box_axis(facts, axis, at, [sides.get(at, (None, None)) for _, sides in shown])
        for axis, at in zip((axes.xaxis, axes.yaxis), chosen, strict=False)
    ]
    if len(spans) == 1:
        axes.hlines(effects, *zip(*spans[0], strict=True), color=BLUE, alpha=0.7)
        axes.set_ylabel("the box's effect")
        return figure
    colours = effect_colours(figure, axes, effects)
    # The widest go underneath.
    for (left, right), (bottom, top), effect in sorted(
        zip(*spans, effects, strict=True), key=lambda box: -np.ptp(box[0]) * np.ptp(box[1])
    ):
        colour = tuple(colours.to_rgba(np.array([effect]))[0])
        axes.add_patch(Rectangle((left, bottom), right - left, top - bottom, facecolor=colour, edgecolor=INK, lw=0.4))
    return figure
