"""The rounds in words."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from flame_db.common.text import counted, number
from flame_db.record.matching import RoundFigures
from flame_db.report.terminal import table

_MOST_ROUNDS = 12


def dropped_words(rounds: Sequence[RoundFigures], at: int) -> str:
    """What a round dropped; after a plus sign, beyond what the round before it did."""
    row, previous = rounds[at], rounds[max(at - 1, 0)]
    if _bins(row) != _bins(previous):
        return f"matched on {_blocks_words(rounds, row)}"
    before, now = set(previous.dropped) if at else set(), row.dropped
    if before and before < set(now):
        return f"+ {', '.join(name for name in now if name not in before)}"
    return ", ".join(now) or "nothing"


def _bins(row: RoundFigures) -> tuple[int | None, int | None]:
    return row.propensity_bins, row.prognosis_bins


def _blocks_words(rounds: Sequence[RoundFigures], row: RoundFigures) -> str:
    propensity = f"{counted(row.propensity_bins or 1, 'bin')} of the propensity"
    if all(other.prognosis_bins in (None, 1) for other in rounds):
        return propensity
    return f"{propensity} and {row.prognosis_bins} of the prognosis"


def blocks_sentence(rounds: Sequence[RoundFigures]) -> str:
    """Empty unless the rounds ran within blocks from the start."""
    if not rounds[0].propensity_bins:
        return ""
    return f"The rounds run within blocks, made of {_blocks_words(rounds, rounds[0])}."


def rounds_text(rounds: Sequence[RoundFigures]) -> str:
    rows = []
    for at, row in enumerate(rounds):
        pe, bf, matched = number(row.pe), f"{row.bf:.3f}", number(row.matched)
        rows.append([row.round, pe, bf, matched, textwrap.shorten(dropped_words(rounds, at), 60, placeholder=" …")])
    if len(rows) > _MOST_ROUNDS:
        half = _MOST_ROUNDS // 2
        between = sum(row.matched for row in rounds[half:-half])
        rows[half:-half] = [["…", "", "", number(between), f"{len(rows) - 2 * half} more rounds"]]
    return table(["round", "PE", "BF", "matched", "dropped"], rows, left=[4])
