"""Job files: the options of `match` or `estimate` in TOML, with secrets taken from the environment."""

from __future__ import annotations

import os
import re
import tempfile
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote

from flame_db.common.notes import Notes
from flame_db.engines.databases import is_connection_string
from flame_db.errors import InputError, nearest_hint
from flame_db.options.later import EstimateRequest
from flame_db.options.topic import KEYWORD_OF_FLAG, argument
from flame_db.pipeline.request import MatchRequest
from flame_db.sources.files import names_a_file
from flame_db.sources.files.decoding import as_utf8
from flame_db.sources.roles import fold

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_PATHS = ("source", "store", "output", "report", "sql_log", "catalog", "publish_to")
_TABLES_OR_PATHS = ("holdout_from", "activity")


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
        remedy = "Put Windows paths in single quotes." if "\\" in text else 'Write each option as name = "value".'
        raise InputError(f"{path} is not valid TOML: {error}. {remedy}") from None
    command = fold(str(written.pop("command", "match")))
    if command not in ("match", "estimate"):
        raise InputError(f'{path} has the command {command!r}. Choose "match" or "estimate".')
    keys = MatchRequest.declared() if command == "match" else ["store", *EstimateRequest.declared()]
    known, options = ["source", "json", *keys], {}
    for key, value in written.items():
        name = "source" if (command, key) == ("estimate", "from") else key.replace("-", "_")
        name = KEYWORD_OF_FLAG.get(name, name)
        if name not in known or name in options:
            problem = "twice" if name in options else f"but there is no such key. {nearest_hint(name, known)}"
            raise InputError(f"{path} sets {key!r} {problem}")
        options[name] = _each_text(value, partial(_expanded, key=key))
    for name, value in options.items():
        if name in (*_PATHS, *_TABLES_OR_PATHS):
            options[name] = _each_text(value, partial(_from_folder, path.parent, name in _TABLES_OR_PATHS))
    return Job(command, options.pop("source", None), options, bool(options.pop("json", False)))


def _each_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, dict):
        return {key: _each_text(item, change) for key, item in value.items()}
    if isinstance(value, list):
        return [_each_text(item, change) for item in value]
    return change(value) if isinstance(value, str) else value


def _from_folder(folder: Path, may_be_a_table: bool, text: str) -> str:
    if is_connection_string(text) or (may_be_a_table and not names_a_file(text)):
        return text
    return str(folder.resolve() / Path(text).expanduser())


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
