"""The rounds in words."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from flame_db.common.text import number
from flame_db.report.terminal import table

_MOST_ROUNDS = 12


def dropped_words(rounds: Sequence[Mapping[str, Any]], at: int) -> str:
    """What a round dropped; after a plus sign, beyond what the round before it did."""
    if bins := rounds[at].get("propensity_bins"):
        if all(row.get("prognosis_bins") in (None, 1) for row in rounds):
            return f"matched on the propensity instead, in {bins} bins"
        return f"matched on the two scores instead, in {bins} × {rounds[at]['prognosis_bins']} bins"
    before, now = set(rounds[at - 1]["dropped"] if at else ()), rounds[at]["dropped"]
    if before and before < set(now):
        return f"+ {', '.join(name for name in now if name not in before)}"
    return ", ".join(now) or "nothing"


def rounds_text(rounds: Sequence[Mapping[str, Any]]) -> str:
    rows = []
    for at, row in enumerate(rounds):
        pe, bf, matched = number(row["pe"]), f"{row['bf']:.3f}", number(row["matched"])
        rows.append([row["round"], pe, bf, matched, textwrap.shorten(dropped_words(rounds, at), 60, placeholder=" …")])
    if len(rows) > _MOST_ROUNDS:
        half = _MOST_ROUNDS // 2
        between = sum(row["matched"] for row in rounds[half:-half])
        rows[half:-half] = [["…", "", "", number(between), f"{len(rows) - 2 * half} more rounds"]]
    return table(["round", "PE", "BF", "matched", "dropped"], rows, left=[4])
