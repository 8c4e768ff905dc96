"""Reads a treatment, or a yes/no outcome, from the values that a column holds."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

from flame_db.errors import InputError, listing

_YES = {"true", "t", "yes", "y"}
_NO = {"false", "f", "no", "n"}


def meaning(value: Any) -> Decimal | str | None:
    """What a label stands for, so that 1, 1.0, ' Yes' and TRUE are equal. Blank is missing."""
    text = "" if value is None else str(value).strip().casefold()
    if text in _YES or text in _NO:
        return Decimal(text in _YES)
    try:
        number = Decimal(text)
    except InvalidOperation:
        return text or None
    return number if number.is_finite() else text


def split_arms(column: str, values: Sequence[Any], treated_value: Any) -> tuple[list[Any], list[Any]]:
    """The values that mean treated, and those that mean control."""
    present = sorted(value for value in values if meaning(value) is not None)
    meanings = {meaning(value) for value in present}
    if len(meanings) != 2:
        found = {0: "no values", 1: f"only one value, {listing(present)}"}.get(len(meanings))
        raise InputError(
            f"The treatment {column!r} must have two values, but has {found or f'more: {listing(present)}'}. "
            "Choose another column, or define treated and control rows with --query."
        )
    if treated_value is None and meanings != {0, 1}:
        raise InputError(
            f"The treatment {column!r} has the values {listing(present)}. "
            "Say which one means treated with --treated-value."
        )
    treated = Decimal(1) if treated_value is None else meaning(treated_value)
    if treated not in meanings:
        raise InputError(f"--treated-value {treated_value!r} is not in {column!r}. Choose from: {listing(present)}.")
    return (
        [value for value in present if meaning(value) == treated],
        [value for value in present if meaning(value) != treated],
    )


def split_yes_no(column: str, values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """A text outcome's values for 1 and for 0."""
    others = sorted(value for value in values if meaning(value) not in (None, 0, 1))
    if others:
        words = [value for value in others if isinstance(meaning(value), str)]
        raise InputError(
            f"The outcome {column!r} must be numeric or yes/no, but it is text with values such as "
            f"{listing(words or others, 5)}. Convert it with --query; in a file, name missing values with --na."
        )
    return [v for v in values if meaning(v) == 1], [v for v in values if meaning(v) == 0]
