"""Each unit's random *draw*, from the seed and its id. Every engine computes it alike.

Every sample, and any holdout, is the units with the least draws. The draw is the MD5 of the id's text. A run that holds
no rows out may use *quick* draws: a random cubic in the id modulo a prime, so that any four units' are independent.
An id that is not a whole number enters that by its MD5, and a whole number does so by its value whatever its type.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence

from flame_db.engines.base import Engine
from flame_db.sources.values import Slot, draw_of

# One more than the greatest quick draw. The product of two fits in a BIGINT.
QUICK_DRAWS = 2**31 - 1
_DEGREE = 3
# A double holds every whole number of this many digits.
_MOST_DIGITS = 15


def is_one_integer(ids: Sequence[Slot]) -> bool:
    return len(ids) == 1 and ids[0].kind == "integer"


def id_residue(engine: Engine, ids: Sequence[Slot], seed: int) -> str:
    """SQL for the id as a number between −QUICK_DRAWS and QUICK_DRAWS."""
    slot, number = ids[0], draw_of(engine, ids, seed)
    if is_one_integer(ids):
        number = slot.sql
    elif len(ids) == 1 and slot.kind in ("float", "decimal", "text"):
        value = slot.value(engine)
        is_whole = f"{value} = floor({value}) AND abs({value}) < {10**_MOST_DIGITS}"
        if slot.kind == "text":
            is_whole = f"length({value}) BETWEEN 1 AND {_MOST_DIGITS} AND translate({value}, '0123456789', '') = ''"
        number = f"CASE WHEN {is_whole} THEN CAST({value} AS BIGINT) ELSE {number} END"
    return f"CAST({number} % {QUICK_DRAWS} AS BIGINT)"


def quick_draw(residue: str, seed: int) -> str:
    digest = hashlib.sha256(str(seed).encode()).digest()
    leading, *others = (int.from_bytes(digest[8 * at : 8 * at + 8]) % QUICK_DRAWS for at in range(_DEGREE + 1))
    value = str(leading)
    for coefficient in others:
        value = f"({value} * ({residue} + {QUICK_DRAWS}) + {coefficient}) % {QUICK_DRAWS}"
    return value
