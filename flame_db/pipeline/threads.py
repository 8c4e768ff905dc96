"""Keeps linear algebra to one thread during a run: idle BLAS threads spin, and slow the engine down."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The limit is the whole process's, so runs in several threads share one.
_guard = threading.Lock()
_limit = ExitStack()
_runs = [0]


@cache
def _controller() -> Any:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _guard:
        if not _runs[0]:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _runs[0] += 1
    try:
        yield
    finally:
        with _guard:
            _runs[0] -= 1
            if not _runs[0]:
                _limit.close()
