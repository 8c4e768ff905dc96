"""Allows for controls that are treated during their own window.

They stay controls, since leaving them out would choose the controls by their future. But their outcomes then hold some
of the effect, which dilutes the difference between the arms. Suppose that they gain as much in each day of treatment as
the treated do, and let f be the weighted share of the controls' window that follows their own treatment. Then

    difference between the arms = effect × (1 − f),    so    effect = difference ÷ (1 − f)

This is the instrumental-variable correction for a control arm that crosses over, with treatment on the index date as
the instrument. If there is no effect it adds no bias. It suits a sum or a count, whose effect builds up day by day, and
other measures are left as they are. The variance takes f as known, since f varies far less than the outcome does.
"""

from __future__ import annotations

from flame_db.engines.base import Engine
from flame_db.options.measures import Window
from flame_db.record.effects import Crossover
from flame_db.sources.values import DAY, Slot

# Past this share, too little is left to rescale.
MOST_OF_THE_WINDOW = 0.8


def treated_share_sql(engine: Engine, index: Slot, treated_later: Slot, window: Window) -> str:
    """For a control, the share of the window's days from its own treatment on."""
    unit, first = DAY if index.is_date else 1, max(window.first or 0, 0)
    day = f"floor({treated_later.number(engine)} / {unit}) - floor({index.number(engine)} / {unit})"
    return engine.sql("estimation/treated_share", day=day, first=first, last=window.last).text


def crossover_of(window: Window, controls: float, treated_later: float, share_of_window: float) -> Crossover:
    """Among the matched controls that have the outcome."""
    is_corrected = window.builds_up and share_of_window < MOST_OF_THE_WINDOW
    return Crossover(
        controls=round(controls),
        treated_later=round(treated_later),
        share_of_window=share_of_window,
        factor=1 / (1 - share_of_window) if is_corrected else 1.0,
    )
