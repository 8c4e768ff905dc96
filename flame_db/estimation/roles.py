"""The estimands, and the roles that each arm's units play in them.

A unit is a *target* of its own arm's estimand, and a *comparison* in the other arm's. Cells have a column with the
weight of each role, and one, `matching`, with what the comparison weight was before it was balanced.
"""

from __future__ import annotations

from collections.abc import Sequence

from flame_db.common.arms import ByArm

TARGET = "target"
COMPARISON = "comparison"
MATCHING = "matching"

ROLES: dict[str, ByArm[tuple[str, ...]]] = {
    "att": ByArm(control=(COMPARISON,), treated=(TARGET,)),
    "ate": ByArm(control=(TARGET, COMPARISON), treated=(TARGET, COMPARISON)),
    "atc": ByArm(control=(TARGET,), treated=(COMPARISON,)),
}
ESTIMANDS = tuple(ROLES)


def leading_estimand(estimands: Sequence[str]) -> str:
    """Of those that have one target arm."""
    return "att" if "att" in estimands else "atc"


def arms_with(role: str, estimand: str) -> list[int]:
    return [arm for arm in (0, 1) if role in ROLES[estimand][arm]]


def before_balancing(estimand: str) -> ByArm[tuple[str, ...]]:
    """The roles under the groups' own weights."""
    return ByArm(*(tuple(MATCHING if role == COMPARISON else role for role in roles) for roles in ROLES[estimand]))


def weight_sql(estimand: str) -> str:
    """A unit's whole weight in an estimand."""
    control, treated = (" + ".join(roles) for roles in ROLES[estimand])
    return f"({control})" if control == treated else f"(CASE WHEN arm = 1 THEN {treated} ELSE {control} END)"
