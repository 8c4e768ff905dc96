"""Shows a function's options as keywords of its own, to `help` and to a notebook's completion."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from types import NoneType, UnionType
from typing import Any, TypeVar, Union, get_args, get_origin

from flame_db.options.request import Request
from flame_db.options.topic import Option

Function = TypeVar("Function", bound=Callable[..., Any])


class _SourceText(str):
    def __repr__(self) -> str:
        return str(self)


def accepted_type(option: Option) -> str:
    """As Python source. None always means that the option is not given."""
    annotation = option.field.annotation
    if annotation is Any:
        return "Any"
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    literal = option.choices and "Literal[" + ", ".join(f'"{choice}"' for choice in option.choices) + "]"
    text = (
        option.shape.accepts or literal or " | ".join(kind.__name__ for kind in kinds if kind and kind is not NoneType)
    )
    return text if option.field.is_required() else f"{text} | None"


def takes(request: type[Request]) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        signature, parameters, lines = inspect.signature(function), [], [inspect.getdoc(function) or ""]
        for title, options in request.sections().items():
            lines += ["", f"{title}:"]
            for option in options:
                default = inspect.Parameter.empty if option.field.is_required() else None
                kind, annotation = inspect.Parameter.KEYWORD_ONLY, _SourceText(accepted_type(option))
                parameters.append(inspect.Parameter(option.name, kind, default=default, annotation=annotation))
                lines += textwrap.wrap(
                    f"{option.name}: {option.help}", 100, initial_indent="    ", subsequent_indent=" " * 8
                )
        first = [
            parameter for parameter in signature.parameters.values() if parameter.kind is not parameter.VAR_KEYWORD
        ]
        vars(function)["__signature__"] = signature.replace(parameters=[*first, *parameters])
        function.__doc__ = "\n".join(lines)
        return function

    return decorate
