"""Results go to standard output; progress, notices and warnings to standard error."""

from __future__ import annotations

import codecs
import io
import json
import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from typing import Any

import click

from flame_db.common.notes import logger
from flame_db.common.text import PLAIN_SIGNS, printable
from flame_db.errors import FlameError
from flame_db.report.progress_bar import terminal_bar

_PREFIXES = {"notice": "Note: ", "warning": "Warning: "}


def _spell_plainly(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(PLAIN_SIGNS.get(sign) or ascii(sign)[1:-1] for sign in missing), error.end


def allow_any_encoding() -> None:
    """A pipe on Windows takes only its code page, so any other character is spelled out in place of an error."""
    codecs.register_error("flame_db.plainly", _spell_plainly)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="flame_db.plainly")


def show(value: Any, as_json: bool, as_text: Callable[[Any], str]) -> None:
    click.echo(json.dumps(value, indent=2, allow_nan=False, default=str) if as_json else as_text(value))


class _Handler(logging.Handler):
    def __init__(self, write: Callable[[str, str, float | None], None]) -> None:
        super().__init__()
        self._write = write

    def emit(self, record: logging.LogRecord) -> None:
        self._write(getattr(record, "event", "notice"), record.getMessage(), getattr(record, "share", None))


def _notes_only(event: str, text: str, share: float | None) -> None:
    if event in _PREFIXES:
        print(_PREFIXES[event] + printable(text), file=sys.stderr)


def log_line(log_format: str, event: str, text: str, share: float | None = None) -> None:
    moment = datetime.now(UTC).isoformat(timespec="milliseconds")
    fields: dict[str, object] = {"time": moment, "event": event, "message": text}
    line = f"{moment} {event} {printable(text)}"
    if share is not None:
        fields["share"] = round(share, 2)
        line += f" ({share:.0%} done)"
    print(json.dumps(fields) if log_format == "json" else line, file=sys.stderr, flush=True)


@contextmanager
def logged_errors(log_format: str | None) -> Iterator[None]:
    """In a log, the error is a line like any other."""
    try:
        yield
    except (FlameError, KeyboardInterrupt) as error:
        if not log_format:
            raise
        log_line(log_format, "error", str(error) or "Interrupted.")
        raise click.exceptions.Exit(getattr(error, "exit_code", 1)) from None


@contextmanager
def _progress_bar() -> Iterator[Callable[[str, str, float | None], None]]:
    with terminal_bar() as show_step:

        def write(event: str, text: str, share: float | None) -> None:
            _notes_only(event, text, share)
            if event == "progress":
                show_step(text, share)

        yield write


@contextmanager
def reporting(log_format: str | None = None) -> Iterator[None]:
    """Log lines if a format is given; otherwise notes, under a progress bar if there is a terminal."""
    with ExitStack() as stack:
        if log_format:
            handler = _Handler(partial(log_line, log_format))
        else:
            handler = _Handler(stack.enter_context(_progress_bar()) if sys.stderr.isatty() else _notes_only)
        stack.callback(logger.setLevel, logger.level)
        stack.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        yield
