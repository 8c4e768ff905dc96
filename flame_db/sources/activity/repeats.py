"""Tells events that were loaded twice from events that are alike by nature, in a sample. Our own heuristics.

Rows are *alike* if they differ at most in the columns that a second load would fill anew: keys and stamps of the load.
They are *copies* if they do not differ at all. Either is a fault on one of three kinds of evidence:

- the table has a key for each event, and copies share it;
- times or amounts are too fine to agree by chance, and rows that share a moment are mostly pairs that are alike;
- for a run of days, every row comes an even number of times, or a multiple of three.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flame_db.common.arrays import Bools, Floats
from flame_db.common.notes import Notes
from flame_db.common.text import counted, share
from flame_db.engines.base import Engine, Statement, Table
from flame_db.errors import listing
from flame_db.sources.activity.reach import Reach
from flame_db.sources.activity.rows import EventRows
from flame_db.sources.values import DAY, Slot

# Enough to measure a share of 1% in one window, and few enough to cost next to nothing.
_ROWS_TO_JUDGE = 100_000
# The sample has the events of one unit in so many. Each is a prime, so that ids in steps are sampled too.
_ONE_IN = (1, 2, 3, 7, 13, 31, 61, 127, 251, 509, 1021, 2039, 8191)
# The share of a measure's events that may be repeats. Its sums and their effects are too large by as much.
_MOST_REPEATS = 0.02
# A smaller share is not worth a caution.
_LEAST_SHARE_TOLD = 0.001
# Fewer repeats than this may be double clicks, however small the table.
_FEWEST_REPEATS = 10
# A column with a value for at least every second moment is a key, such as an order's number.
_VALUES_OF_A_KEY = 0.5
_NAMES_A_LOAD = re.compile(r"(?i)(^|[_ ])(batch|load|loaded|etl|ingest\w*|import\w*|file\w*|sync\w*)($|[_ ])")
# Times of day, or amounts, with this many values seldom agree by chance.
_FINE_VALUES = 100
# Amounts are fine only if a unit seldom has the same one at two moments, as it would with a fixed fare.
_NEW_AMOUNTS = 0.9
# Of the rows that share a moment, this share must be alike, since the lines of one order share it too.
_ALIKE_AT_A_MOMENT = 0.8
_ALIKE_WITH_FINE_AMOUNTS = 0.3
# A second load makes pairs. Several tickets or items of one kind also come in threes and more.
_MOST_BEYOND_PAIRS = 0.1
# Chance makes so many events in a row all even less than once in a billion tries.
_EVENTS_IN_STEP = 40


@dataclass(frozen=True)
class Repeats:
    # The sample's days, with their rows and those that repeat another.
    days: Floats
    rows: Floats
    repeated: Floats
    one_in: int
    # The columns in which the repeats agree, and those in which they need not.
    same: Sequence[str]
    renewed: Sequence[str]


@dataclass(frozen=True)
class _DailyRepeats:
    """For each day of the sample: its rows, and its groups of rows that agree in some columns."""

    days: Floats
    rows: Floats
    groups: Floats
    # The groups of several rows, of over two, of an even number and of a multiple of three.
    several: Floats
    beyond_pairs: Floats
    in_twos: Floats
    in_threes: Floats

    @property
    def repeated(self) -> Floats:
        return self.rows - self.groups


def find_repeats(engine: Engine, events: EventRows, measured: Collection[str], count: float) -> Repeats | None:
    """Those that nature does not explain. `count` is the number of events."""
    one_in = next((prime for prime in _ONE_IN if count / prime <= _ROWS_TO_JUDGE), _ONE_IN[-1])
    moment = [*events.ids, events.time]
    others = [slot for slot in events.slots.values() if slot not in moment]
    amounts = [slot for slot in others if slot.name in measured or slot.kind in ("float", "decimal")]
    with engine.scratch() as scratch:
        sample = scratch.materialise(_sample(engine, events, one_in))
        suspects = _grouped(engine, sample, [*moment, *amounts])
        if suspects.repeated.sum() < _FEWEST_REPEATS:
            return None
        sets = {"moments": moment, "copies": [*moment, *others], "own_amounts": [*events.ids, *amounts]}
        variety = _variety(engine, sample, events.time, sets, others)
        renewed = [slot for slot in others if slot not in amounts and _is_renewed(slot, variety)]
        same = [slot for slot in events.slots.values() if slot not in renewed]
        alike = suspects if len(same) == len(moment) + len(amounts) else _grouped(engine, sample, same)
        copies = _grouped(engine, sample, [*moment, *others]) if renewed else alike

    has_fine_amounts = (
        any(variety[slot.sql] >= _FINE_VALUES for slot in amounts)
        and variety["own_amounts"] >= _NEW_AMOUNTS * suspects.groups.sum()
    )
    is_fine = has_fine_amounts or variety["times_of_day"] >= _FINE_VALUES
    sharing_a_moment = sample.rows - variety["moments"]
    repeated = _in_step(alike)
    has_key = any(not slot.is_date and variety[slot.sql] == variety["copies"] for slot in renewed)
    if has_key or (is_fine and _are_pairs(copies, sharing_a_moment, has_fine_amounts)):
        repeated = np.maximum(repeated, copies.repeated)
    if amounts and is_fine and _are_pairs(alike, sharing_a_moment, has_fine_amounts):
        repeated = alike.repeated
    if repeated.sum() < _FEWEST_REPEATS:
        return None
    if repeated.sum() <= copies.repeated.sum():
        same, renewed = list(events.slots.values()), []
    return Repeats(
        alike.days, alike.rows, repeated, one_in, [slot.name for slot in same], [slot.name for slot in renewed]
    )


def check_repeats(repeats: Repeats, where: str, reach: Reach, notes: Notes) -> None:
    measure, excess = reach.worst(repeats.days, repeats.repeated, repeats.rows - repeats.repeated)
    if excess < _LEAST_SHARE_TOLD:
        return
    repeated = int(repeats.repeated.sum())
    count = counted(repeated * repeats.one_in, "row")
    if repeats.one_in > 1:
        count = f"about {count}"
    under = f", under another {listing(repeats.renewed)}" if repeats.renewed else ""
    text = (
        f"In {where}, {count} ({share(repeated, int(repeats.rows.sum()))}) repeat another row's "
        f"{listing(repeats.same, 8)}{under}, as if they were loaded twice. Each counts again, which adds "
        f"{excess:.1%} to the events of {measure!r}. Give --activity a view that keeps one of each."
    )
    is_read = reach.of_measure(measure).readers(repeats.days) > 0
    is_fault = excess > _MOST_REPEATS and repeats.repeated[is_read].sum() >= _FEWEST_REPEATS
    tell = notes.fail if is_fault else notes.caution
    tell("data", text, excess, _MOST_REPEATS)


def _sample(engine: Engine, events: EventRows, one_in: int) -> Statement:
    where = f"{events.has_id} AND {events.has_time}"
    if one_in > 1:
        where = f"{engine.row_hash([slot.sql for slot in events.ids])} % {one_in} = 0 AND {where}"
    return engine.sql(
        "sources/activity/sample", rows=events.rows, slots=events.slots.values(), day=events.day, where=where
    )


def _grouped(engine: Engine, sample: Table, slots: Sequence[Slot]) -> _DailyRepeats:
    query = engine.sql("sources/activity/repeats", sample=sample, columns=[slot.sql for slot in slots])
    by_day = np.array(engine.rows(query), float).reshape(-1, 7)
    return _DailyRepeats(*by_day[by_day[:, 0].argsort()].T)


def _variety(
    engine: Engine, sample: Table, time: Slot, sets: Mapping[str, Sequence[Slot]], singles: Sequence[Slot]
) -> dict[str, int]:
    """How many different values each set of columns has, each single one by its SQL name, and the times of day."""
    values = {name: [slot.sql for slot in slots] for name, slots in sets.items()}
    values |= {slot.sql: [slot.sql] for slot in singles}
    number, day_length = time.number(engine), DAY if time.is_date else 1
    values["times_of_day"] = [f"{number} - floor({number} / {day_length}) * {day_length}"]
    counts = engine.row(engine.sql("sources/activity/variety", sample=sample, sets=list(values.values())))
    return dict(zip(values, map(int, counts), strict=True))


def _is_renewed(slot: Slot, variety: Mapping[str, int]) -> bool:
    if slot.is_date or _NAMES_A_LOAD.search(slot.name):
        return True
    return variety[slot.sql] >= _VALUES_OF_A_KEY * variety["moments"]


def _are_pairs(found: _DailyRepeats, sharing_a_moment: int, has_fine_amounts: bool) -> bool:
    least = _ALIKE_WITH_FINE_AMOUNTS if has_fine_amounts else _ALIKE_AT_A_MOMENT
    if found.repeated.sum() < least * sharing_a_moment:
        return False
    return bool(found.beyond_pairs.sum() <= _MOST_BEYOND_PAIRS * found.several.sum())


def _in_step(found: _DailyRepeats) -> Floats:
    """Each day's repeats, in the runs of days on which every row comes twice, or three times."""
    repeated = np.zeros(len(found.days))
    for loads, multiples in ((2, found.in_twos), (3, found.in_threes)):
        is_multiple: Bools = multiples == found.groups
        run = np.cumsum(~is_multiple)
        is_long = np.bincount(run, found.groups * is_multiple)[run] >= _EVENTS_IN_STEP
        repeated = np.where(is_multiple & is_long, found.rows - found.rows // loads, repeated)
    return repeated
