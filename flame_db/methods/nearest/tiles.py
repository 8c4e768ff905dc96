"""Cuts the other calipers' axes, and time, into tiles, so that about half of a treated unit's candidates fit each."""

from __future__ import annotations

from flame_db.engines.base import Engine
from flame_db.methods.nearest.space import Space

# Each tiled axis doubles the pool.
_MOST_TILED = 2
_LEAST_TIGHTNESS = 2.0
_PERIODS = (3, 1000)


def tiles_of(engine: Engine, space: Space) -> tuple[dict[str, str], dict[str, str]]:
    """By column, SQL for a treated unit's tile, and for all those in which a control could serve."""
    home: dict[str, str] = {}
    serving: dict[str, str] = {}

    def tile(value: str, width: float) -> str:
        return f"CAST(floor(({value}) / {engine.literal(width)}) AS BIGINT)"

    others = sorted(
        (axis for axis in space.axes[1:] if axis.tightness > _LEAST_TIGHTNESS), key=lambda axis: -axis.tightness
    )
    for axis in (axis for axis in others if not axis.width):
        home[f"tile_{axis.column}"] = serving[f"tile_{axis.column}"] = axis.column
    for axis in [axis for axis in others if axis.width][:_MOST_TILED]:
        name, reach, width = f"tile_{axis.column}", engine.literal(axis.reach), 2 * axis.reach
        home[name] = tile(axis.column, width)
        serving[name] = engine.series(tile(f"{axis.column} - {reach}", width), tile(f"{axis.column} + {reach}", width))
    if space.is_dated and (periods := _periods(engine, space)):
        first, last, width = periods
        home["period"] = tile(f"moment - {first}", width)
        ends = (tile(f"least(greatest({end}, {first}), {last}) - {first}", width) for end in ("opens", "closes"))
        serving["period"] = engine.series(*ends)
    return home, serving


def _periods(engine: Engine, space: Space) -> tuple[str, str, float] | None:
    """The first and last date of treatment, and a period about as long as a control is eligible between them."""
    ((low, high),) = engine.ranges(engine.sql("sources/some_rows", rows=space.points, where="arm = 1"), "moment")
    if low is None or high is None or low == high:
        return None
    first, last = engine.literal(low), engine.literal(high)
    (usual,) = engine.row(engine.sql("methods/nearest/usual_service", space=space, first=first, last=last))
    count = int((high - low) / max(usual or 0, (high - low) / _PERIODS[1]) + 1e-6)
    return (first, last, (high - low) / count) if count >= _PERIODS[0] else None
