"""Shares numpy's work between threads. The parts are independent, so no result depends on how many there are."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import Context, ContextVar, copy_context
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")
# The interpreter's lock leaves more than this with nothing to do.
_MOST_THREADS = 4
_threads = ContextVar("threads", default=1)
_check_cancelled: ContextVar[Callable[[], None]] = ContextVar("check_cancelled", default=lambda: None)


@contextmanager
def using_threads(most: int | None, check_cancelled: Callable[[], None] = lambda: None) -> Iterator[None]:
    """By default, one for each core. No signal reaches a thread, so each calls `check_cancelled` between its parts."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    token = _threads.set(min(most or cores, _MOST_THREADS))
    check_token = _check_cancelled.set(check_cancelled)
    try:
        yield
    finally:
        _check_cancelled.reset(check_token)
        _threads.reset(token)


def stop_if_cancelled() -> None:
    """For long work that runs no statement."""
    _check_cancelled.get()()


def _alone() -> Context:
    """With the caller's rules for floating-point errors. Work inside it is not shared out again."""
    context = copy_context()
    context.run(_threads.set, 1)
    return context


def each_in_parallel(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """The work must run no SQL: a connection serves one thread."""

    def unless_cancelled(item: Item) -> Answer:
        stop_if_cancelled()
        return work(item)

    if min(_threads.get(), len(items)) < 2:
        return [unless_cancelled(item) for item in items]
    context = _alone()
    with ThreadPoolExecutor(_threads.get()) as pool:
        return list(pool.map(lambda item: context.copy().run(unless_cancelled, item), items))


def meanwhile(work: Callable[[], Answer]) -> Callable[[], Answer]:
    """Starts work that runs no SQL, while the caller goes on with the engine. Call what it returns for the answer.

    With one thread, the work waits for that call.
    """
    if _threads.get() < 2:
        return cache(work)
    pool = ThreadPoolExecutor(1)
    started = pool.submit(copy_context().run, work)
    pool.shutdown(wait=False)
    return started.result
