"""The look that all plots share. Each is narrow enough to be read on a phone."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from flame_db.common.text import printable

BLUE = "#1f63a0"
ORANGE = "#d9781f"
GREY = "#8a939c"
PALE = "#dfe4e9"
INK = "#1c2630"
WIDTH = 4.4
MOST_ROWS = 40
ROW_HEIGHT = 0.22
TEXT_SIZE = 9


class ShownFigure(Figure):
    """A notebook shows it even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


def plain(text: object, most: int = 24) -> str:
    """Long names often differ only at the end, so the middle goes. Between dollar signs, Matplotlib sees a formula."""
    shown = re.sub("[\ufffe\uffff]", "\ufffd", printable(text))  # XML has no place for these
    if len(shown) > most:
        shown = f"{shown[: most // 2]}…{shown[len(shown) - (most - 1) // 2 :]}"
    return shown.replace("$", r"\$")


def new_figure(height: float, panels: int = 1) -> tuple[Figure, Any]:
    """Outside pyplot, so that no window opens and nothing is kept."""
    figure = ShownFigure(figsize=(WIDTH, height), layout="constrained")
    axes = figure.subplots(panels, sharex=True)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
        each.spines[["left", "bottom"]].set_color(GREY)
        each.tick_params(which="both", labelsize=TEXT_SIZE, color=GREY)
        each.set_axisbelow(True)
    return figure, axes


def rows_figure(labels: list[str], extra: float = 1.1) -> tuple[Figure, Any]:
    """A row for each label, from the top down."""
    figure, axes = new_figure(extra + ROW_HEIGHT * max(len(labels), 2))
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    return figure, axes


def short_numbers(axis: Any) -> None:
    def short(value: float, _: object) -> str:
        size, letter = next((pair for pair in ((1e9, "B"), (1e6, "M"), (1e3, "k")) if value >= pair[0]), (1, ""))
        return f"{value / size:g}{letter}"

    axis.set_major_formatter(FuncFormatter(short))


def legend(figure: Figure, columns: int, **options: Any) -> None:
    figure.legend(loc="outside upper right", ncols=columns, frameon=False, fontsize=TEXT_SIZE, **options)


def effect_colours(figure: Figure, axes: Any, effects: Sequence[float]) -> ScalarMappable:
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


def as_data_url(figure: Figure) -> str:
    """As an image, an SVG can run no script. Its text stays text, which the browser draws in any script's font."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "flame_db"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
