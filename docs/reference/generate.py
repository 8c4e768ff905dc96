"""Writes the reference pages from the product itself: `make reference`. A test checks that they are current."""

from __future__ import annotations

import inspect
import logging
import tomllib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import duckdb

import flame_db
from flame_db.cli import cli
from flame_db.demo import simulate
from flame_db.spec import MatchSpec, shape_of
from flame_db.store.publish import PARTS

FOLDER = Path(__file__).parent
_HEADING = "<!-- Written by `make reference`. -->\n\n# {}"
# What scikit-learn calls, not users.
_PROTOCOL = ("get_params", "set_params", "get_n_splits")


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *([cell.replace("|", "\\|") for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _option_row(option: click.Option, context: click.Context) -> tuple[str, str]:
    record = option.get_help_record(context)
    assert record
    return f"`{record[0]}`", " ".join(record[1].split())


def command_line() -> Iterator[str]:
    yield _HEADING.format("Command line")
    yield inspect.cleandoc(cli.help or "")
    yield (
        "Results go to standard output; progress, notices and warnings to standard error. SOURCE and STORE default to "
        "`$FLAME_DB_URL`. In Python and in job files, the options have the same names in snake case."
    )
    described: set[tuple[str, str]] = set()
    for name, command in cli.commands.items():
        context = click.Context(command, info_name=name)
        *words, examples = inspect.cleandoc(command.help or "").replace("\b\n", "").split("\n\n")
        if not examples.startswith("flame-db"):
            words, examples = [*words, examples], ""
        yield f"## `flame-db {name} {' '.join(command.collect_usage_pieces(context))}`"
        yield from words
        yield from [f"```text\n{examples}\n```"] if examples else ()
        rows = {p.name: _option_row(p, context) for p in command.params if isinstance(p, click.Option)}
        if name == "match":
            described = set(rows.values())
            methods = {key: ", ".join(shape_of(field).methods or ()) for key, field in MatchSpec.options().items()}
            yield _table(["option", "meaning", "only for"], ([*row, methods.get(key, "")] for key, row in rows.items()))
            continue
        shared = [row for row in rows.values() if row in described and name in ("inspect", "assess")]
        yield from (
            [f"As for `match`: {', '.join(row[0].split()[0].strip('`').join('``') for row in shared)}."]
            if shared
            else ()
        )
        yield _table(["option", "meaning"], (row for row in rows.values() if row not in shared))


def _call(name: str, function: Callable[..., Any]) -> str:
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return f"`{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}`"


def _words(thing: Any) -> str:
    assert thing.__doc__, f"{thing} needs a docstring"
    return " ".join(thing.__doc__.split())


def python_api() -> Iterator[str]:
    public = {name: getattr(flame_db, name) for name in flame_db.__all__ if not name.startswith("_")}
    errors = {name: kind for name, kind in public.items() if inspect.isclass(kind) and issubclass(kind, Exception)}
    yield _HEADING.format("Python")
    yield "Everything is imported from `flame_db`. `**options` are the [command line's](cli.md), in snake case."
    yield "## Functions"
    yield _table(
        ["function", "what it does"], ([_call(n, f), _words(f)] for n, f in public.items() if inspect.isfunction(f))
    )
    classes = [name for name, kind in public.items() if inspect.isclass(kind) and name not in errors]
    for name in sorted(classes, key=lambda name: name != "Result"):
        kind = public[name]
        own = [base for base in kind.__mro__ if base.__module__.startswith("flame_db")]
        members = {key: value for base in reversed(own) for key, value in vars(base).items() if key[0] != "_"}
        rows = [
            [_call(key, value) if inspect.isfunction(value) else f"`{key}`", _words(value)]
            for key, value in members.items()
            if isinstance(value, property)
            or (inspect.isfunction(value) and key not in _PROTOCOL and value.__module__.startswith("flame_db"))
        ]
        is_returned = name in ("Result", "Assessment")
        yield from (f"## `{name}`", _words(kind) if is_returned else f"{_call(name, kind.__init__)}\n\n{_words(kind)}")
        yield _table(["member", "what it gives"], rows)
    yield "## Errors"
    yield _table(
        ["error", "exit code", "meaning"], ([f"`{n}`", str(e.exit_code), _words(e)] for n, e in errors.items())
    )


def stored_tables() -> Iterator[str]:
    meanings = tomllib.loads((FOLDER / "meanings.toml").read_text(encoding="utf-8"))
    with duckdb.connect() as store:
        store.register("offers", simulate(200, 0))
        options = {"table": "offers", "treatment": "offer", "outcome": "spend", "covariates": "age,plan", "name": "n"}
        matched = flame_db.match(store, method="ahb", box_model="Ridge", **options).summary()
        options |= {"name": "pairs", "distance": "mahalanobis", "max_matches": 3}
        assessed = flame_db.assess(store, predictions="true_effect", **options).summary()
        views = {part: f"{'pairs' if part == 'pairs' else 'n'}_{part}" for part in PARTS} | {"runs": "runs"}
        columns = {part: store.execute(f"DESCRIBE flame.{view}").fetchall() for part, view in views.items()}
        theirs = {name for name, *_ in store.execute("DESCRIBE offers").fetchall()}
    yield _HEADING.format("Stored tables and the summary")
    yield "Types are DuckDB's; the other engines use their nearest. [Estimands](../estimands.md) has the formulas."
    for part, found in columns.items():
        own = {name: kind for name, kind, *_ in found if name not in theirs}
        assert own.keys() == meanings[part].keys() - {"about"}, f"meanings.toml is out of date for {part}"
        yield from (f"## `<schema>.{'runs' if part == 'runs' else f'<name>_{part}'}`", meanings[part]["about"])
        yield _table(["column", "type", "meaning"], ([f"`{n}`", own[n].lower(), meanings[part][n]] for n in own))
    yield from ("## The summary", meanings["summary"]["about"])
    only = {key: "" if key in assessed else "match" for key in matched} | {
        k: "assess" for k in assessed if k not in matched
    }
    yield _table(["key", "meaning", "only from"], ([f"`{key}`", meanings["summary"][key], only[key]] for key in only))


def pages() -> dict[Path, str]:
    parts = {"cli.md": command_line, "python.md": python_api, "tables.md": stored_tables}
    return {FOLDER / name: "\n\n".join(write()) + "\n" for name, write in parts.items()}


if __name__ == "__main__":
    logging.getLogger("flame_db").setLevel(logging.ERROR)
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
