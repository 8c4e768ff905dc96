"""Command-line options, made from the fields of a spec."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from flame_db.spec import SourceSpec, flag, shape_of

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")


def _choices(annotation: Any) -> Iterator[str]:
    for argument in get_args(annotation):
        yield from [argument] if get_origin(annotation) is Literal else _choices(argument)


def _option(name: str, field: FieldInfo) -> Callable[[Any], Any]:
    shape, text = shape_of(field), field.description or ""
    if field.is_required():
        text += " Required."
    elif field.default not in (None, (), {}) and not isinstance(field.default, bool):
        text += f" Default: {field.default}."
    if field.annotation is bool:
        return click.option(flag(name), name, is_flag=True, default=None, help=text)
    if field.annotation == bool | None:
        return click.option(f"{flag(name)}/{flag('no_' + name)}", name, default=None, help=text)
    metavar = "|".join(_choices(field.annotation)) or shape.metavar
    return click.option(flag(name), name, metavar=metavar, multiple=shape.repeatable, help=text)


def spec_options(spec: type[SourceSpec]) -> Callable[[Any], Any]:
    """Values pass through as text: the spec validates them, as it does for the API and job files."""

    def decorate(command: Any) -> Any:
        for name, field in reversed(spec.options().items()):
            command = _option(name, field)(command)
        return command

    return decorate


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None and value != ()}
