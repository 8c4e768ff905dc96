"""The rows of a run's checks, and the verdict that they add up to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Status = Literal["passed", "caution", "failed", "accepted", "not checked"]
Verdict = Literal["sound", "caution", "withheld"]
# It cannot be tested, so its row has a figure and is never passed or failed.
HIDDEN_CONFOUNDING = "hidden confounding"


@dataclass(frozen=True)
class Check:
    check: str
    status: Status
    message: str
    figure: float | None = None
    limit: float | None = None
