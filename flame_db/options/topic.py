"""What an option is, and a topic: the few options that one step of a run needs."""

from __future__ import annotations

import math
import os
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from flame_db.common.redaction import redact, redact_location
from flame_db.errors import InputError

# A whole column may be passed by mistake.
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxother = 200


@dataclass(frozen=True)
class Shape:
    """How an option is written."""

    metavar: str
    repeatable: bool = False
    # The type that Python callers may pass, where that is wider than the parsed one.
    accepts: str | None = None
    # It may hold a password, or be an object such as a frame.
    is_location: bool = False


def option(default: Any, description: str, *, common: bool = False, incidental: bool = False, **limits: Any) -> Any:
    """A `common` option comes first in the help. An `incidental` one does not change a run's result."""
    return Field(
        default, description=description, json_schema_extra={"common": common, "incidental": incidental}, **limits
    )


# A flag that is given once for each item is singular, and its keyword plural. Python and job files take both.
KEYWORD_OF_FLAG = {"measure": "measures"}


def flag(name: str) -> str:
    singular = next((spelling for spelling, keyword in KEYWORD_OF_FLAG.items() if keyword == name), name)
    return "--" + singular.replace("_", "-")


@dataclass(frozen=True)
class Option:
    name: str
    field: FieldInfo
    # The title of its topic.
    topic: str
    # The methods that take it; empty if all do.
    methods: tuple[str, ...] = ()
    # Whether its heading alone would not say which.
    is_narrower_than_topic: bool = False

    @property
    def shape(self) -> Shape:
        return next((item for item in reversed(self.field.metadata) if isinstance(item, Shape)), Shape(""))

    @property
    def choices(self) -> list[str]:
        """Empty unless they are all that it takes."""
        return [] if self.shape.accepts else list(_choices(self.field.annotation))

    @property
    def help(self) -> str:
        text, default = self.field.description or "", self.field.default
        if self.field.is_required():
            text += " Required."
        elif default not in (None, (), {}) and not isinstance(default, bool):
            text += f" Default: {default}."
        return f"{text} Only for {', '.join(self.methods)}." if self.is_narrower_than_topic else text

    def has(self, mark: Literal["common", "incidental"]) -> bool:
        marks = self.field.json_schema_extra
        return isinstance(marks, dict) and bool(marks[mark])


def _choices(annotation: Any) -> Iterator[str]:
    for argument in get_args(annotation):
        yield from [argument] if get_origin(annotation) is Literal else _choices(argument)


class Topic(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True
    )

    # Its heading in the help.
    title: ClassVar[str]

    @classmethod
    def declared(cls) -> dict[str, Option]:
        """Each option under its public name: `schema` is an alias, since pydantic owns that attribute."""
        options = {}
        for name, field in cls.model_fields.items():
            *_, first = (base for base in cls.__mro__ if issubclass(base, Topic) and name in base.model_fields)
            options[field.alias or name] = Option(field.alias or name, field, first.title)
        return options

    @classmethod
    def pick(cls, given: Mapping[str, Any]) -> Self:
        """Validate those of the options that belong to this topic. None means not given."""
        try:
            return cls(**{name: given[name] for name in cls.declared() if given.get(name) is not None})
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    def given(self) -> dict[str, Any]:
        """The options that were set, as JSON values with no password in them."""
        return {
            option.name: _recordable(getattr(self, name), option.shape.is_location)
            for name, option in zip(type(self).model_fields, self.declared().values(), strict=True)
            if name in self.model_fields_set
        }


def argument(name: str, value: object, kind: Any) -> Any:
    """A function's argument, validated as an option of that kind would be."""
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        raise InputError(_cannot_be(name, value, error)) from None


def _cannot_be(name: str, value: object, error: ValidationError) -> str:
    reason = error.errors(include_url=False)[0]["msg"].removeprefix("Value error, ")
    return f"{name} cannot be {redact(_SHORT.repr(value))}: {reason[0].lower()}{reason[1:]}{_full_stop(reason)}"


def _full_stop(sentence: str) -> str:
    return "" if sentence.endswith("?") else "."


def _explain(error: ValidationError) -> str:
    first = error.errors(include_url=False)[0]
    reason = first["msg"].removeprefix("Value error, ")
    if not first["loc"]:
        return f"{reason}."
    option = flag(str(first["loc"][0]))
    if first["type"] == "missing":
        return f"{option} is required."
    if first["loc"][0] in KEYWORD_OF_FLAG.values():
        # The reason names the one item that is wrong.
        return f"{option}: {redact(reason)}{_full_stop(reason)}"
    return _cannot_be(option, first["input"], error)


def _recordable(value: Any, is_location: bool) -> Any:
    if isinstance(value, Mapping):
        return {key: _recordable(item, is_location) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_recordable(item, is_location) for item in value]
    if isinstance(value, str | os.PathLike):
        return redact_location(str(value)) if is_location else str(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, bool | int | float):
        return value
    return f"<{type(value).__name__}>" if is_location else str(value)
