"""What a report knows of a stored run: its summary, and aggregates of bounded size."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from flame_db.engines.base import Engine
from flame_db.report.wording import first_few, main_estimand
from flame_db.sources.coding import label
from flame_db.sources.values import Slot
from flame_db.store.explain import group_words, membership
from flame_db.store.stored_run import StoredRun

MOST_GROUPS = 300
# A smaller group's values and effect are too near to its members' own rows to be shown unasked.
FEWEST_MEMBERS = 5
MOST_BOXES = 60
GROUPS_WITH_ROWS, ROWS_OF_AN_ARM = 10, 15
_EFFECT_STEPS = 40
_ODDS_STEPS, _MOST_LOG_ODDS = 40, 9.0
_SIZE_STEPS_TO_DOUBLE = 4
Record = dict[str, Any]


class Facts:
    """Each aggregate is one statement, run when it is first asked for."""

    def __init__(self, engine: Engine, stored: StoredRun, summary: Mapping[str, Any], with_rows: bool = False) -> None:
        self.engine, self.stored, self.summary, self.with_rows = engine, stored, summary, with_rows
        self.manifest = stored.manifest

    def _records(self, step: str, part: str, **names: Any) -> list[Record]:
        table = self.stored.table(self.engine, part)
        return list(self.engine.arrow(self.engine.sql(f"report/{step}", table=table, **names)).to_pylist())

    @property
    def estimand(self) -> str:
        return main_estimand(self.summary)

    @property
    def arms(self) -> dict[str, dict[str, int]]:
        """For the treated and the controls, how many were matched, unmatched and held out."""
        units, sizes = self.summary["units"], self.manifest.arm_sizes
        return {
            arm: {
                "matched": units[f"matched_{arm}"],
                "unmatched": units[arm] - units[f"matched_{arm}"],
                "held out": size - units[arm],
            }
            for arm, size in (("treated", sizes[1]), ("control", sizes[0]))
        }

    @cached_property
    def balance(self) -> list[Record]:
        """Each covariate's greatest absolute standardised difference; the worst after matching come first."""
        rows = self._records("balance", "balance", estimand=self.estimand, balanced=self.is_balanced)
        return sorted(rows, key=lambda r: (-round(r["smd_after"] or 0, 9), -(r["smd_before"] or 0), r["covariate"]))

    @property
    def is_balanced(self) -> bool:
        return self.manifest.balanced_weights in ("stored", "groups")

    @cached_property
    def overlap(self) -> list[Record]:
        """The matched and unmatched units of each arm, in steps of the log odds of treatment."""
        (extent,) = self._records("odds_range", "units")
        low, high = (min(max(extent[end], -_MOST_LOG_ODDS), _MOST_LOG_ODDS) for end in ("low", "high"))
        width = max(high - low, 1.0) / _ODDS_STEPS
        found = self._records("overlap", "units", low=low, width=width, steps=_ODDS_STEPS)
        return [row | {"from": low + row["step"] * width, "width": width} for row in found]

    @cached_property
    def largest_groups(self) -> list[Record]:
        where = None if self.with_rows else f"n1 + n0 >= {FEWEST_MEMBERS}"
        groups = self.stored.first_rows(self.engine, "groups", MOST_GROUPS, where, largest_first=True)
        return [group | {"flame_words": first_few(group_words(self.summary, group))} for group in groups]

    @cached_property
    def effects_by_size(self) -> list[Record]:
        """The groups on a grid of size and effect: how many are in each square, and their means."""
        (extent,) = self._records("effect_range", "groups")
        if extent["low"] is None:
            return []
        # Outliers share the outermost steps, or they would leave the rest a single one.
        reach = 4 * (extent["spread"] or 0)
        low, high = max(extent["low"], extent["middle"] - reach), min(extent["high"], extent["middle"] + reach)
        grid = {"low": low, "width": (high - low) / _EFFECT_STEPS or 1.0, "steps": _EFFECT_STEPS}
        squares = self._records("effects_by_size", "groups", per_log=_SIZE_STEPS_TO_DOUBLE / math.log(2), **grid)
        return sorted(squares, key=lambda square: (square["size"], square["effect"]))

    @cached_property
    def boxes(self) -> list[tuple[Record, dict[int, tuple[float | None, float | None]]]]:
        """Some of the largest boxes, each with its closed sides by dimension."""
        groups = self.largest_groups[:: math.ceil(len(self.largest_groups) / MOST_BOXES) or 1]
        sides: dict[int, dict[int, tuple[float | None, float | None]]] = {g["flame_group"]: {} for g in groups}
        for side in self._records("box_sides", "boxes", groups=list(sides)) if groups else ():
            sides[side["flame_group"]][side["dimension"]] = side["low"], side["high"]
        return [(group, sides[group["flame_group"]]) for group in groups]

    @cached_property
    def rows(self) -> list[Record]:
        """Only on request: some members of the largest groups, or an assessment's first pairs."""
        if not self.with_rows:
            return []
        if self.manifest.predictions:
            return self.stored.first_rows(self.engine, "pairs", 2 * GROUPS_WITH_ROWS * ROWS_OF_AN_ARM)
        rows = []
        for group in self.largest_groups[:GROUPS_WITH_ROWS]:
            inside, _ = membership(self.engine, self.stored, self.summary, group)
            for arm in (1, 0):
                members = self.stored.first_rows(self.engine, "units", ROWS_OF_AN_ARM, f"{inside} AND arm = {arm}")
                rows += [{"flame_member_of": group["flame_group"]} | member for member in members]
        return rows

    @property
    def treatment(self) -> Slot:
        return next(slot for slot in self.manifest.layout.slots if slot.name == self.summary["treatment"])

    @property
    def treated_words(self) -> str:
        return " or ".join(label(self.treatment, value) for value in self.treated_values)

    @cached_property
    def treated_values(self) -> list[Any]:
        """The treatment's spellings that mean treated."""
        slot = self.treatment
        return sorted(row["value"] for row in self._records("treated_values", "units", value=slot.value(self.engine)))
