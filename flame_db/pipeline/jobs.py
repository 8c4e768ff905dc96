"""Job files: the options of `match` or `estimate` in TOML, with secrets taken from the environment."""

from __future__ import annotations

import os
import re
import tempfile
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from flame_db.common.notes import Notes
from flame_db.engines.databases import is_connection_string
from flame_db.errors import InputError, nearest_hint
from flame_db.options.later import EstimateRequest
from flame_db.options.topic import argument
from flame_db.pipeline.request import MatchRequest
from flame_db.sources.files import names_a_file
from flame_db.sources.files.decoding import as_utf8
from flame_db.sources.roles import fold

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_PATHS = ("source", "store", "output", "report", "sql_log", "catalog", "publish_to")


@dataclass(frozen=True)
class Job:
    command: str
    source: str | None
    options: dict[str, Any]
    as_json: bool


def read_job(path: str | os.PathLike[str]) -> Job:
    """Relative paths are taken from the job file's folder, since a scheduler's own is anyone's guess."""
    path = Path(argument("path", path, Path))
    if not path.is_file():
        raise InputError(f"There is no job file {path}. Check the path.")
    with tempfile.TemporaryDirectory() as folder:
        text = as_utf8(path, None, Path(folder) / "job", Notes()).read_text(encoding="utf-8")
    try:
        written = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Put Windows paths in single quotes.") from None
    command = fold(str(written.pop("command", "match")))
    if command not in ("match", "estimate"):
        raise InputError(f'{path} has the command {command!r}. Choose "match" or "estimate".')
    keys = MatchRequest.declared() if command == "match" else ["store", *EstimateRequest.declared()]
    known, options = ["source", "json", *keys], {}
    for key, value in written.items():
        name = "source" if (command, key) == ("estimate", "from") else key.replace("-", "_")
        if name not in known or name in options:
            problem = "twice" if name in options else f"but there is no such key. {nearest_hint(name, known)}"
            raise InputError(f"{path} sets {key!r} {problem}")
        options[name] = _expanded(value, key) if isinstance(value, str) else value
    for name, value in options.items():
        is_path = isinstance(value, str) and (name in _PATHS or (name == "holdout_from" and names_a_file(value)))
        if is_path and not is_connection_string(value):
            options[name] = str(path.parent.resolve() / Path(value).expanduser())
    return Job(command, options.pop("source", None), options, bool(options.pop("json", False)))


def _expanded(text: str, key: str) -> str:
    def value_of(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"The job's {key!r} needs the environment variable {found[1]}. Set it.")
        before, after = text[: found.start()], text[found.end() :]
        if re.search(r"://[^/@]*$", before) and re.match(r"[^/]*@", after):
            return quote(os.environ[found[1]], safe="")
        if before.endswith("password="):
            in_keywords = "'" + re.sub(r"['\\]", r"\\\g<0>", os.environ[found[1]]) + "'"
            return quote(os.environ[found[1]], safe="") if "://" in before else in_keywords
        return os.environ[found[1]]

    return _VARIABLE.sub(value_of, text)
