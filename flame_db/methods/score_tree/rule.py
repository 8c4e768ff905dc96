"""A fitted score tree, as it is stored in the manifest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from flame_db.errors import InputError
from flame_db.planner.rules import Split


@dataclass(frozen=True)
class Score:
    """A linear score has an intercept and coefficients. Any other is refitted from the stored rows."""

    intercept: float | None = None
    coefficients: tuple[float, ...] = ()
    # A scikit-learn class's name and settings, if they are plain enough to store.
    model: str | None = None
    settings: dict[str, Any] | None = None


@dataclass(frozen=True)
class TreeRule:
    # The log-odds of treatment, and the centred outcome without it.
    scores: tuple[Score, Score]
    # Its leaves are the group numbers.
    tree: Split | int
    # For each group: the effect and its interval.
    effects: tuple[tuple[float, float | None, float | None], ...]
    # SQL for the stored units that the scores were fitted on.
    sampled: str
    seed: int
    # The scores' means on those units, by which a refit is recognised.
    checksum: tuple[float, float]

    def as_json(self) -> dict[str, Any]:
        return dict(_RULE.dump_python(self, mode="json"))

    @staticmethod
    def of(stored_state: Mapping[str, Any]) -> TreeRule:
        if "tree" not in stored_state:
            raise InputError("Only --method score-tree gives a rule for new rows.")
        return _RULE.validate_python(stored_state)


_RULE = TypeAdapter(TreeRule)
