"""A value for each arm. Every such pair has the controls first, so it can be indexed by the arm: 0 or 1."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

Value = TypeVar("Value")


class ByArm(NamedTuple, Generic[Value]):
    control: Value
    treated: Value


Counts = ByArm[int]
NOBODY: Counts = ByArm(0, 0)


def less(counts: Counts, taken: Counts) -> Counts:
    return ByArm(counts.control - taken.control, counts.treated - taken.treated)
