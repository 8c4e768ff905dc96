"""Memory, disk and the time of each step."""

from __future__ import annotations

import re
import resource
import shutil
import tempfile
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

_SECONDS_BETWEEN_READINGS = 0.2


def free_disk() -> int:
    return shutil.disk_usage(tempfile.gettempdir()).free


def in_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(work, *arguments).result()


def peak_megabytes(process: int | str = "self") -> int:
    status = Path(f"/proc/{process}/status")
    if status.exists():  # Linux carries getrusage's peak over from the parent process.
        return int(re.findall(r"VmHWM:\s+(\d+)", status.read_text())[0]) * 1024 // 10**6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 10**6


@contextmanager
def disk_taken() -> Iterator[list[int]]:
    """The bytes of disk taken since the start, read several times a second."""
    before, taken, done = free_disk(), [0], threading.Event()

    def watch() -> None:
        while not done.wait(_SECONDS_BETWEEN_READINGS):
            taken.append(before - free_disk())

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield taken
    finally:
        done.set()


def seconds_by_step(sql_log: str) -> Counter[str]:
    steps: Counter[str] = Counter()
    for step, taken in re.findall(r"^-- ([\w/]+): ([\d.]+) s$", sql_log, re.MULTILINE):
        steps[step] += float(taken)
    return steps
