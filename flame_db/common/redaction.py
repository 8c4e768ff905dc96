"""Keeps passwords out of messages, logs and the catalogue."""

from __future__ import annotations

import re

_HIDDEN = "***"
# Up to the last "@" of the word, since passwords are often pasted without escaping.
_IN_URL = re.compile(r"(://[^:/\s]*:)\S*@")
# After a semicolon in such a URL come request headers, any of which may be a secret.
_HEADERS = re.compile(r"(\bsc://[^;\s]*;)\S+")
_SECRET_KEY = r"\w*(?:password|passwd|pwd|token|secret|private_key|credentials|odbc_connect)\w*"
_IN_KEYWORD = re.compile(rf"(?i)\b({_SECRET_KEY}\s*=\s*)('(?:\\.|[^'\\])*'|\{{[^}}]*\}}|\S+)")


def redact(text: str) -> str:
    """Hide every password in a connection string, or in a message that quotes one."""
    text = _HEADERS.sub(rf"\1{_HIDDEN}", text)
    return _IN_KEYWORD.sub(rf"\1{_HIDDEN}", _IN_URL.sub(rf"\1{_HIDDEN}@", text))


def redact_location(location: str) -> str:
    """As `redact`, for text that is one connection string, whose password may hold spaces."""
    location = re.sub(r"^(sc://[^;]*;).+", rf"\1{_HIDDEN}", location, flags=re.DOTALL)
    return redact(re.sub(r"(://[^:/]*:).*@", rf"\1{_HIDDEN}@", location, flags=re.DOTALL))


def reason_of(error: Exception) -> str:
    """The driver's own first line. SQLAlchemy's message goes on to quote the statement and its rows."""
    lines = str(getattr(error, "orig", None) or error).strip().splitlines() or [type(error).__name__]
    # Snowflake's first line only announces the next.
    return redact(" ".join(lines[: 2 if lines[0].endswith(":") else 1])).rstrip(".")
