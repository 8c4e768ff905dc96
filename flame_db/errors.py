"""Every error that the library raises, with the exit code that the command line gives it."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Any


class FlameError(Exception):
    """The base of every flame_db error."""

    exit_code = 1


class InputError(FlameError):
    """The options or the data cannot be used as they are."""

    exit_code = 2


class EngineError(FlameError):
    """The database refused a statement or went away. If `transient`, trying again may work."""

    def __init__(self, message: str, transient: bool = False) -> None:
        super().__init__(message)
        self.transient = transient


class StoreError(FlameError):
    """A result could not be stored, published or read."""


class CancelledError(FlameError):
    """The run was stopped by a signal or by its time limit."""


class QualityGateError(FlameError):
    """The run failed a check, so it was recorded but not published. `result` is the whole of it."""

    exit_code = 3

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result, self.summary = result, result and result.summary()

    def __reduce__(self) -> tuple[Any, ...]:
        """A result holds a connection, so only the summary passes to another process."""
        return type(self), (str(self), None), {"summary": self.summary}


class BusyError(FlameError):
    """Another run holds the name or the database file."""

    exit_code = 4


def listing(values: Iterable[object], most: int = 12) -> str:
    """Quote values for a message, cutting a long list short."""
    shown = [repr(value) if isinstance(value, str) else str(value) for value in values]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")


def nearest_hint(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    close = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {by_folded[close[0]]!r}?"
    return f"Choose from: {listing(by_folded.values())}." if by_folded else "There are none to choose from."
