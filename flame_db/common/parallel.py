"""Shares numpy's work between threads. The parts are independent, so no result depends on how many there are."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")
# The interpreter's lock leaves more than this with nothing to do.
_MOST_THREADS = 4
_threads = ContextVar("threads", default=1)


@contextmanager
def using_threads(most: int | None) -> Iterator[None]:
    """By default, one for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    token = _threads.set(min(most or cores, _MOST_THREADS))
    try:
        yield
    finally:
        _threads.reset(token)


def _submit(pool: ThreadPoolExecutor, work: Callable[..., Answer], *arguments: object) -> Future[Answer]:
    """With the caller's rules for floating-point errors. Work inside it is not shared out again."""
    context = copy_context()
    context.run(_threads.set, 1)
    return pool.submit(context.run, work, *arguments)


def each_in_parallel(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """The work must run no SQL: a connection serves one thread."""
    if min(_threads.get(), len(items)) < 2:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(_threads.get())
    try:
        return [answer.result() for answer in [_submit(pool, work, item) for item in items]]
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def meanwhile(work: Callable[[], Answer]) -> Iterator[Future[Answer]]:
    """Its result is ready once the block has ended. Only the block may run SQL."""
    with ThreadPoolExecutor(1) as pool:
        answer = _submit(pool, work)
        if _threads.get() < 2:
            answer.result()
        yield answer
