"""Which step a run is on, and how far along. Each step goes to the `flame_db` logger with the share that is done.

A share comes from the time that each stage usually takes, so it is a guide and not a clock. It never falls.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from flame_db.common.notes import logger

Show = Callable[[str, float], None]
# Where each stage starts and ends in a run of one part.
_STAGES = {
    "read": (0.0, 0.15),
    "windows": (0.05, 0.15),
    "join": (0.1, 0.15),
    "encode": (0.15, 0.2),
    "impute": (0.15, 0.2),
    "model": (0.2, 0.4),
    "match": (0.4, 0.6),
    "weights": (0.6, 0.8),
    "effects": (0.8, 0.85),
    "outcomes": (0.85, 0.9),
    "decide": (0.9, 0.98),
}
# Each part, such as an arm or a level of a dose, goes through the stages between these two shares.
_PARTS_START = _STAGES["encode"][0]
_PARTS_END = _STAGES["outcomes"][1]


@dataclass
class _Position:
    show: Show | None
    stage: str = "read"
    part: int = 0
    parts: int = 1
    done: float = 0.0

    def move_to(self, share_of_stage: float) -> None:
        start, end = _STAGES[self.stage]
        share = start + share_of_stage * (end - start)
        if start >= _PARTS_START and end <= _PARTS_END:
            earlier_parts = self.part * (_PARTS_END - _PARTS_START)
            share = _PARTS_START + (earlier_parts + share - _PARTS_START) / self.parts
        self.done = max(self.done, share)


_position: ContextVar[_Position | None] = ContextVar("position", default=None)


@contextmanager
def following_a_run(show: Show | None) -> Iterator[None]:
    """`show` gets each step too."""
    token = _position.set(_Position(show))
    try:
        yield
    finally:
        _position.reset(token)


def start_part(part: int, parts: int) -> None:
    """The first is 0."""
    if position := _position.get():
        position.part, position.parts = part, parts


@contextmanager
def in_stage(stage: str) -> Iterator[None]:
    if position := _position.get():
        position.stage = stage
        position.move_to(0)
    yield
    if position:
        position.stage = stage
        position.move_to(1)


def progress(step: str, share_of_stage: float = 0.0) -> None:
    """Outside a run, a step has no share."""
    position = _position.get()
    if position:
        position.move_to(share_of_stage)
        if position.show:
            position.show(step, position.done)
    logger.info(step, extra={"event": "progress", "share": position.done if position else None})
