"""Sums by subgroup, arm, stratum, time and status, and values that go back to the units by the same five."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from flame_db.common.arrays import Floats, Ints, as_arrays
from flame_db.engines.base import Engine, Scratch, Statement, TableOrQuery
from flame_db.estimation.survival.curves import Flow, Pseudo
from flame_db.sources.values import STATUSES, FollowUp

# A table with more rows than this, or more pairs of a time and a stratum, has its times rounded to a grid.
MOST_CELLS = 250_000
_SHARED_KEYS = ("subgroup", "arm", "stratum", "time")


@dataclass(frozen=True)
class _LifeCells:
    """Some rows of a life table, and where each lies in the arrays of their subgroup."""

    rows: Ints
    places: tuple[Ints, ...]


@dataclass(frozen=True)
class Lives:
    """One subgroup."""

    code: int
    times: Floats
    # Each is [arm, stratum, status, time], or for the entries [arm, stratum, time].
    exits: Mapping[str, Floats]
    entries: Mapping[str, Floats]
    exit_cells: _LifeCells
    entry_cells: _LifeCells

    def flow(self, name: str, arm: int) -> Flow:
        return Flow(self.exits[name][arm], self.entries[name][arm])

    def flows(self, name: str) -> list[Flow]:
        return [self.flow(name, arm) for arm in (0, 1)]


@dataclass(frozen=True)
class Parts:
    """SQL for a unit's subgroup or stratum, and how many there are."""

    code_sql: str = "0"
    size: int = 1


class LifeTable:
    def __init__(
        self,
        engine: Engine,
        rows: TableOrQuery,
        follow_up: FollowUp,
        sums: Mapping[str, str],
        arm: str = "arm",
        subgroups: Parts | None = None,
        strata: Parts | None = None,
    ) -> None:
        """Rows with no arm, time or event are left out."""
        subgroups, strata = subgroups or Parts(), strata or Parts()
        self._engine, self._names, self._strata, self.steps = engine, list(sums), strata.size, None
        statuses = len(STATUSES) if follow_up.has_competing else len(STATUSES) - 1
        is_known = f"{follow_up.time.number(engine)} IS NOT NULL AND {follow_up.event.number(engine)} IS NOT NULL"
        for self.steps in (None, MOST_CELLS // (2 * statuses * subgroups.size * strata.size) - 2):
            time, status, entry = _clock(engine, follow_up, self.steps)
            shared = (subgroups.code_sql, arm, strata.code_sql)
            self._keys = {"exit": _named("exit", (*shared, time)) | {"exit_status": status}}
            self._keys |= {"entry": _named("entry", (*shared, entry))} if entry else {}
            self._tables: dict[str, pa.Table] = {}
            for kind, keys in self._keys.items():
                names = {"rows": rows, "keys": keys, "sums": sums, "is_known": is_known, "most": MOST_CELLS}
                self._tables[kind] = engine.arrow(engine.sql("estimation/survival/life_table", **names))
                if is_too_long := self._is_too_long(kind):
                    break
            if not is_too_long:
                break

    def _is_too_long(self, kind: str) -> bool:
        """A subgroup's arrays give every stratum a place at each of its times, however few of those are filled."""
        table = self._tables[kind]
        times = table.group_by([f"{kind}_subgroup", f"{kind}_time"]).aggregate([]).num_rows
        return bool(max(table.num_rows, times * self._strata) >= MOST_CELLS)

    def __iter__(self) -> Iterator[Lives]:
        exits = as_arrays(self._tables["exit"])
        entries = as_arrays(self._tables["entry"]) if "entry" in self._tables else {}
        for code in np.unique(exits["exit_subgroup"]).tolist():
            left = np.flatnonzero(exits["exit_subgroup"] == code)
            came = np.flatnonzero(entries["entry_subgroup"] == code) if entries else left[:0]
            times, places = np.unique(
                np.append(exits["exit_time"][left], entries["entry_time"][came] if entries else []), return_inverse=True
            )
            exit_cells = _LifeCells(
                left, (*(exits[f"exit_{key}"][left] for key in ("arm", "stratum", "status")), places[: len(left)])
            )
            entry_keys = (entries[f"entry_{key}"][came] if entries else came for key in ("arm", "stratum"))
            entry_cells = _LifeCells(came, (*entry_keys, places[len(left) :]))
            by_exit = {name: np.zeros((2, self._strata, len(STATUSES), len(times))) for name in self._names}
            by_entry = {name: np.zeros((2, self._strata, len(times))) for name in self._names}
            for name in self._names:
                by_exit[name][exit_cells.places] = exits[name][left]
                by_entry[name][entry_cells.places] = entries[name][came] if entries else 0
            yield Lives(code, times, by_exit, by_entry, exit_cells, entry_cells)

    def joined(
        self, scratch: Scratch, rows: TableOrQuery, values: Mapping[str, Sequence[tuple[Lives, Sequence[Pseudo]]]]
    ) -> Statement:
        """The rows with a column for each name: from some subgroups' pseudo-values by arm, and NULL in the others."""
        uploaded = {}
        for kind, keys in self._keys.items():
            listed = self._tables[kind].select(list(keys))
            for name, subgroups in values.items():
                column = np.full(listed.num_rows, np.nan)
                for lives, by_arm in subgroups:
                    cells = lives.exit_cells if kind == "exit" else lives.entry_cells
                    column[cells.rows] = np.array([arm.at_exit if kind == "exit" else arm.at_entry for arm in by_arm])[
                        cells.places
                    ]
                listed = listed.append_column(name, pa.array(column, mask=np.isnan(column)))
            uploaded[kind] = scratch.add(self._engine.upload_table("estimation/survival/cells", listed))
        return self._engine.sql("estimation/survival/joined", rows=rows, cells=uploaded, keys=self._keys, names=values)


def _named(kind: str, values: Sequence[str]) -> dict[str, str]:
    return {f"{kind}_{key}": value for key, value in zip(_SHARED_KEYS, values, strict=True)}


def _clock(engine: Engine, follow_up: FollowUp, steps: int | None) -> tuple[str, str, str | None]:
    """SQL for the time, which stops at the horizon; for the status by then; and for any delayed entry."""
    time, horizon, event = (
        follow_up.time.number(engine),
        engine.literal(follow_up.horizon),
        follow_up.event.number(engine),
    )
    width = engine.literal(follow_up.horizon / steps) if steps else None
    shown = f"(floor({time} / {width}) + {engine.literal(0.5)}) * {width}" if width else time
    is_unseen, entered = f"{time} > {horizon}", None
    if follow_up.entry:
        entry = follow_up.entry.number(engine)
        # One who leaves as they enter was never at risk.
        is_unseen += f" OR ({entry} > 0 AND {entry} >= {time})"
        rounded = f"floor({entry} / {width}) * {width}" if width else entry
        entered = f"CASE WHEN {entry} >= {horizon} THEN {horizon} WHEN {entry} > 0 THEN {rounded} END"
    return (
        f"CASE WHEN {time} >= {horizon} THEN {horizon} ELSE {shown} END",
        f"CAST({event} * CASE WHEN {is_unseen} THEN 0 ELSE 1 END AS INTEGER)",
        entered,
    )
