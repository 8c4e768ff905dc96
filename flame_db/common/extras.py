"""Libraries that only some sources and outputs need."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from flame_db.errors import InputError


def needed(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}. Install it with: pip install 'flame-db[{extra}]'"
        ) from None
