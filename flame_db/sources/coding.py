"""How a column's values become levels: each value its own, or in bins."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Any

from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.errors import InputError, listing
from flame_db.sources import quantiles
from flame_db.sources.magnitudes import check_can_be_squared
from flame_db.sources.roles import ORDERED_KINDS, fold
from flame_db.sources.tally import Expression, Tally
from flame_db.sources.values import DAY, Slot

MOST_CATEGORIES = 20
DEFAULT_BINS = 5
MAX_LEVELS = 1_000_000
EXTENTS_AT_ONCE = 300
# In seconds, about the years 100 and 8900: a date beyond them stands for always or never.
EARLIEST_DATE = -59_000_000_000
LATEST_DATE = 219_000_000_000
_MOST_CODES = 5000
_ROWS_FOR_A_CODE = 20
_NAMES_A_CODE = re.compile(r"(?i)(^|[_ ])(zip|plz|fips)$|(^|[_ ]|zip|post|postal)code$")


@dataclass(frozen=True)
class Coding:
    slot: Slot
    # The sorted values that each get a level or, if `binned`, the cut points.
    values: tuple[Any, ...]
    binned: bool
    has_missing: bool

    @property
    def labels(self) -> list[str]:
        if not self.binned:
            return [label(self.slot, value) for value in self.values]
        cuts = [label(self.slot, value) for value in self.values]
        return [f"< {cuts[0]}", *(f"[{low}, {high})" for low, high in pairwise(cuts)), f">= {cuts[-1]}"]


def label(slot: Slot, value: Any) -> str:
    if value in (slot.floor, slot.ceiling):
        return "infinity" if value == slot.ceiling else "-infinity"
    if slot.kind == "boolean":
        return "true" if value else "false"
    if slot.kind in ("date", "timestamp") and abs(value) < 6e10:
        moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=value)
        return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    return repr(value + 0.0).removesuffix(".0") if isinstance(value, float) else str(value)


@dataclass(frozen=True)
class Extent:
    """A column's counts of values and of missing values and, unless it is text, its range."""

    present: int
    missing: int
    low: Any
    high: Any

    @property
    def rows(self) -> int:
        return self.present + self.missing


def measure(engine: Engine, rows: TableOrQuery, slots: Sequence[Slot]) -> list[Extent]:
    extents = []
    for start in range(0, len(slots), EXTENTS_AT_ONCE):
        batch = slots[start : start + EXTENTS_AT_ONCE]
        extents += extents_from(engine.row(engine.sql("sources/extents", rows=rows, slots=batch)))
    return extents


def extents_from(figures: Sequence[Any]) -> list[Extent]:
    """From the columns of `sql/sources/_extents.sql`."""
    total, *found = figures
    return [Extent(found[at], total - found[at], *found[at + 1 : at + 3]) for at in range(0, len(found), 3)]


def choose_codings(
    tally: Tally,
    columns: Sequence[tuple[Slot, Extent]],
    bins: Mapping[str, int | tuple[float, ...]],
    categorical: Collection[str],
    notes: Notes,
) -> dict[str, Coding]:
    """`bins` has what the user asked for. The columns share their scans."""
    engine, rows = tally.engine, tally.rows
    to_cut, with_ends = [], []
    for slot, extent in columns:
        ends, asked = list[float](), bins.get(slot.name)
        if slot.kind == "float" and extent.present:
            check_can_be_squared(slot.name, extent.low, extent.high)
        if slot.is_date and extent.present and not EARLIEST_DATE < extent.low <= extent.high < LATEST_DATE:
            slot, extent, ends = _with_ends(engine, rows, slot, extent)
        with_ends.append((slot, extent, ends))
        if slot.kind == "text":
            tally.ask(Expression(slot.value(engine), is_text=True))
        is_ordered = slot.kind in ORDERED_KINDS and slot.name not in categorical
        if is_ordered and not isinstance(asked, tuple) and (asked or not _is_short_run(slot, extent)):
            bins_wanted, most_levels = asked or DEFAULT_BINS, asked or MOST_CATEGORIES
            to_cut.append(quantiles.ToCut(slot, extent.present, extent.low, extent.high, bins_wanted, most_levels))
    cuts = quantiles.cuts_of(tally, columns[0][1].rows, to_cut) if to_cut else {}
    codings = {
        slot.name: _coding(tally, slot, extent, ends, bins.get(slot.name), cuts.get(slot), notes)
        for slot, extent, ends in with_ends
    }
    if unasked := [name for name, coding in codings.items() if coding.binned and name not in bins]:
        notes.notice(f"Cut into bins at quantiles: {listing(unasked)}. Override with --bins or --categorical.")
    return codings


def _is_whole(slot: Slot, extent: Extent) -> bool:
    return slot.kind in ("integer", "boolean") and extent.low is not None


def _is_short_run(slot: Slot, extent: Extent) -> bool:
    return _is_whole(slot, extent) and bool(extent.high - extent.low < MOST_CATEGORIES)


def _coding(
    tally: Tally,
    slot: Slot,
    extent: Extent,
    ends: Sequence[float],
    bins: int | tuple[float, ...] | None,
    cuts: quantiles.Cuts | None,
    notes: Notes,
) -> Coding:
    """A category has no `cuts`."""
    engine, rows = tally.engine, tally.rows

    def coding(values: Sequence[Any], binned: bool = False) -> Coding:
        values = sorted({*values, *ends}) if binned and ends else values
        if binned and not (math.isfinite(extent.low or 0) and math.isfinite(extent.high or 0)):
            raise InputError(f"The column {slot.name!r} has infinite values. Replace them with --query.")
        return Coding(slot, tuple(values), binned, extent.missing > 0)

    if isinstance(bins, tuple):
        if slot.kind in ("date", "timestamp"):
            raise InputError(f"--bins takes a count for the date column {slot.name!r}, not cut points.")
        return coding([Decimal(repr(cut)) if slot.kind == "decimal" else cut for cut in bins], binned=True)
    whole = _is_whole(slot, extent)
    if bins is None and _is_short_run(slot, extent):
        return coding(range(int(extent.low), int(extent.high) + 1))
    if cuts is None:
        levels = _levels(tally, slot, notes)
        if len(levels) > max(MOST_CATEGORIES, extent.present / 2):
            _warn_of_id(slot, len(levels), extent, notes)
        return coding(levels)
    if bins is None and whole and (codes := _codes(engine, rows, slot, extent)):
        notes.notice(
            f"{slot.name!r} looks like {len(codes):,} codes and not a quantity, so each is a category, as with "
            f"--categorical {slot.name}. If it is a quantity, give --bins {slot.name}={DEFAULT_BINS}."
        )
        return coding(codes)
    most = bins or MOST_CATEGORIES
    distinct = cuts.distinct
    if distinct is not None and distinct <= most:
        return coding(cuts.values)
    binned = coding(cuts.values, binned=True)
    if whole and _might_be_id(slot, extent):
        if distinct is None:
            (distinct,) = engine.row(engine.sql("sources/count_levels", rows=rows, value=slot.value(engine)))
        if distinct == extent.present:
            _warn_of_id(slot, extent.present, extent, notes)
    return binned


def is_real_date(engine: Engine, slot: Slot) -> str:
    """SQL that is false for a date that stands for always or never."""
    return f"{slot.value(engine)} BETWEEN {EARLIEST_DATE} AND {LATEST_DATE}"


def _with_ends(engine: Engine, rows: TableOrQuery, slot: Slot, extent: Extent) -> tuple[Slot, Extent, list[float]]:
    """Brings dates such as 9999-12-31 near the others. Returns the cuts that give them bins of their own, too."""
    finite = f"CASE WHEN {is_real_date(engine, slot)} THEN {slot.value(engine)} END"
    low, high = (float(end or 0) for end in engine.ranges(rows, finite)[0])
    gap = (high - low) // (10 * DAY) * DAY + DAY
    floor, ceiling = (
        low - gap if extent.low <= EARLIEST_DATE else None,
        high + gap if extent.high >= LATEST_DATE else None,
    )
    cuts = [*([low] if floor is not None else []), *([ceiling] if ceiling is not None else [])]
    return replace(slot, floor=floor, ceiling=ceiling), replace(extent, low=low if floor is None else floor), cuts


def _codes(engine: Engine, rows: TableOrQuery, slot: Slot, extent: Extent) -> list[int] | None:
    """A whole number's values, if its name or they themselves say that it is a code, and each is common."""
    is_named = bool(_NAMES_A_CODE.search(slot.name))
    is_alike = extent.low >= 1000 and len(str(extent.low)) == len(str(extent.high))
    most = min(_MOST_CODES, extent.present // _ROWS_FOR_A_CODE)
    if (
        not (is_named or is_alike)
        or not MOST_CATEGORIES < len(values := sorted(distinct_values(engine, rows, slot, most + 1))) <= most
    ):
        return None
    is_scattered = (
        extent.high - extent.low > 10 * len(values) and sum(value % 5 == 0 for value in values) < len(values) / 2
    )
    return values if is_named or is_scattered else None


def _might_be_id(slot: Slot, extent: Extent) -> bool:
    """Whether its range has room for a whole number for each row, and either little more or an id's name."""
    span, is_named = extent.high - extent.low, slot.name.casefold().endswith(("id", "key", "number"))
    return bool(span >= extent.present - 1 and (span < 10 * extent.present or is_named))


def _warn_of_id(slot: Slot, distinct: int, extent: Extent, notes: Notes) -> None:
    notes.warn(
        f"{slot.name!r} looks like an id: it has {distinct:,} distinct values in {extent.present:,} rows. "
        "If it is one, name it in --id or --exclude."
    )


def distinct_values(engine: Engine, rows: TableOrQuery, slot: Slot, most: int) -> list[Any]:
    query = engine.sql("sources/levels", rows=rows, value=slot.value(engine), limit=most)
    return [value for (value,) in engine.rows(query)]


def _levels(tally: Tally, slot: Slot, notes: Notes) -> list[Any]:
    if slot.kind == "text":
        counted = tally.of(Expression(slot.value(tally.engine), is_text=True))
        values = sorted(counted.values) if counted else None
    else:
        values = sorted(distinct_values(tally.engine, tally.rows, slot, MAX_LEVELS + 1))
    if values is None or len(values) > MAX_LEVELS:
        raise InputError(
            f"The column {slot.name!r} has more than {MAX_LEVELS:,} levels, the limit. "
            "If it is a key, name it in --id or --exclude; otherwise group its values with --query."
        )
    if slot.kind == "text":
        spellings = defaultdict(list)
        for value in values:
            spellings[fold(value)].append(value)
        if alike := next((same for same in spellings.values() if len(same) > 1), None):
            notes.warn(
                f"{slot.name!r} has categories that differ only in letter case or surrounding space, such as "
                f"{listing(alike)}. They do not match each other; if they should, clean them with --query."
            )
    return values
