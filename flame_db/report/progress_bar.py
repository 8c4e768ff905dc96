"""Shows a person the step that a run is on: as a bar on a terminal, or as a line in a notebook."""

from __future__ import annotations

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flame_db.common.notes import logger
from flame_db.common.progress import Show
from flame_db.common.text import printable

# A call from Python shows nothing until it has taken this long.
_QUIET_SECONDS = 3.0


@contextmanager
def _after(seconds: float, start: Callable[[], None]) -> Iterator[None]:
    """Unless the block ends sooner."""
    timer = threading.Timer(seconds, start)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


@contextmanager
def terminal_bar(quiet_seconds: float = 0.0) -> Iterator[Callable[[str, float | None], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task("Connecting", total=None)

    def show(step: str, share: float | None) -> None:
        bar.update(task, description=printable(step), total=None if share is None else 1, completed=share)

    try:
        with _after(quiet_seconds, bar.start):
            yield show
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def _notebook_line() -> Iterator[Show]:
    from IPython.display import DisplayHandle

    handle, is_shown, line = DisplayHandle(), threading.Event(), {"text/plain": ""}

    def start() -> None:
        handle.display(line, raw=True)
        is_shown.set()

    def show(step: str, share: float) -> None:
        line["text/plain"] = f"{share:.0%} {step}"
        if is_shown.is_set():
            handle.update(line, raw=True)

    try:
        with _after(_QUIET_SECONDS, start):
            yield show
    finally:
        if is_shown.is_set():
            handle.update({"text/plain": ""}, raw=True)


@contextmanager
def shown_to_a_person() -> Iterator[Show | None]:
    """Nothing is shown if the logger takes the steps, as the command line's does, or if nobody is watching."""
    if logger.isEnabledFor(logging.INFO):
        yield None
    elif "ipykernel" in sys.modules:
        with _notebook_line() as show:
            yield show
    elif sys.stderr and sys.stderr.isatty():
        with terminal_bar(_QUIET_SECONDS) as show:
            yield show
    else:
        yield None
