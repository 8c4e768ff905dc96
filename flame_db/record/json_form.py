"""Turns a record, or any part of one, into plain JSON values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

# Marks a field whose key the JSON form has only where there is a value.
WHERE_IT_APPLIES = {"left out if none": True}


def as_json(value: Any) -> Any:
    """A copy that shares nothing with the value."""
    if is_dataclass(value):
        present = (
            part.name
            for part in fields(value)
            if getattr(value, part.name) is not None or part.metadata != WHERE_IT_APPLIES
        )
        return {name: as_json(getattr(value, name)) for name in present}
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if hasattr(value, "item"):  # One of NumPy's scalars. `--help` must not wait for that import.
        return value.item()
    return value
