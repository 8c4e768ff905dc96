"""Locks without a lock manager. A lease is an empty view whose name says who holds what, and until when.

A taker adds its lease and then looks for others. Of two takers at least one sees the other, and gives way.
"""

from __future__ import annotations

import hashlib
import os
import random
import re
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from flame_db.engines.base import Lock
from flame_db.engines.spark.runner import SparkRunner
from flame_db.errors import FlameError

LEASE_SECONDS = 120
_TRIES = 3
_NAME = re.compile(r"flame_db_lock_(?P<key>\w{12})_(?P<machine>\w{8})_(?P<process>\d+)_(?P<owner>\w{8})_(?P<until>\d+)")


def digest(text: str, length: int = 12) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]


@cache
def _machine() -> str:
    """Equal only where process ids mean the same, which a host name does not ensure."""
    try:
        return digest(Path("/proc/sys/kernel/random/boot_id").read_text() + os.readlink("/proc/self/ns/pid"), 8)
    except OSError:
        return secrets.token_hex(4)


def _is_live(lease: re.Match[str]) -> bool:
    is_local = lease["machine"] == _machine() and int(lease["process"]) != os.getpid()
    if is_local:
        try:
            os.kill(int(lease["process"]), 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return int(lease["until"]) > time.time()


class Lease(Lock):
    def __init__(self, engine: SparkRunner, schema: str, key: str) -> None:
        self._engine, self._schema, self._key, self._owner = engine, schema, digest(key), secrets.token_hex(4)
        self._names: list[str] = []
        self._guard = threading.RLock()

    def _leases(self) -> list[re.Match[str]]:
        rows = self._engine.aside("engines/spark/leases", schema=self._schema, key=self._key)
        return [lease for _, name, *_ in rows if (lease := _NAME.fullmatch(name))]

    def _add(self) -> None:
        until = int(time.time()) + LEASE_SECONDS
        name = f"flame_db_lock_{self._key}_{_machine()}_{os.getpid()}_{self._owner}_{until}"
        if name not in self._names:
            self._names.append(name)
        self._engine.aside("engines/spark/add_lease", view=self._engine.qualified(self._schema, name))

    def _drop(self, name: str) -> None:
        # Two takers may drop the same dead lease.
        with suppress(FlameError):
            self._engine.aside("engines/drop_view", view=self._engine.qualified(self._schema, name))

    def take(self) -> bool:
        self._add()
        others = [lease for lease in self._leases() if lease["owner"] != self._owner]
        if any(map(_is_live, others)):
            self.release()
            return False
        for lease in others:
            self._drop(lease[0])
        return True

    def _live_names(self) -> set[str]:
        return {lease[0] for lease in self._leases() if lease["owner"] == self._owner and _is_live(lease)}

    def held(self) -> bool:
        with self._guard, suppress(FlameError):
            return bool(self._names) and self._names[0] in self._live_names()
        return False

    def renew(self) -> None:
        """The new lease counts only if it began before the old one ended: else another run may have had the lock."""
        with self._guard, suppress(FlameError):
            if self._names:
                self._add()
                self.release(but_newest=self._names[0] in self._live_names())

    def release(self, but_newest: bool = False) -> None:
        while len(self._names) > but_newest:
            self._drop(self._names.pop(0))


@contextmanager
def leased(engine: SparkRunner, schema: str, key: str, wait: bool) -> Iterator[Lease | None]:
    lease, done, tries = Lease(engine, schema, key), threading.Event(), 1

    def keep_renewing() -> None:
        while not done.wait(LEASE_SECONDS / 6):
            lease.renew()

    renewer = threading.Thread(target=keep_renewing, daemon=True)
    try:
        while not lease.take():
            if not wait and tries == _TRIES:
                yield None
                return
            engine.check_cancelled()
            time.sleep(random.uniform(0, 0.3 * min(tries, 10)))
            tries += 1
        renewer.start()
        yield lease
    finally:
        done.set()
        if renewer.is_alive():
            renewer.join()
        lease.release()
