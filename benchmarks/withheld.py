"""For benchmarks and tests of the figures themselves, which a withheld run has too."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import flame_db


def even_if_withheld(run: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    try:
        return run(*arguments, **options)
    except flame_db.QualityGateError as error:
        return error.result


def match(source: Any, **options: Any) -> flame_db.Result:
    return even_if_withheld(flame_db.match, source, **options)
