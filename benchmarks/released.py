"""Release 0.2's errors on the same draws. Its code comes from git, and runs in processes of its own.

The errors are slow to find and never change, so they are kept in `.benchmark_cache`.
"""

from __future__ import annotations

import hashlib
import io
import json
import logging
import subprocess
import sys
import tarfile
from pathlib import Path

import pandas as pd

from benchmarks.studies import drawn
from benchmarks.warehouse_designs import roles_of

COMMIT = "d0fe585"
_CACHE = Path(".benchmark_cache")


def released_code(commit: str) -> Path:
    folder = _CACHE / commit / "code"
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", commit, "flame_db", "sql", "migrations"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def _att_error(frame: pd.DataFrame) -> float:
    """Against the effect on all the treated, matched or not."""
    kept = _CACHE / COMMIT / hashlib.sha256(pd.util.hash_pandas_object(frame).to_numpy()).hexdigest()
    if not kept.exists():
        import flame_db

        assert Path(flame_db.__file__).is_relative_to(released_code(COMMIT).resolve())
        estimate = flame_db.match(frame, **roles_of(frame), threads=1).summary()["effects"]["att"]["estimate"]
        kept.write_text(json.dumps(estimate - frame.effect[frame.t == 1].mean()))
    return json.loads(kept.read_text())


def att_errors(name: str, rows: int, seeds: range, data: Path | None) -> list[float]:
    released_code(COMMIT)
    arguments = json.dumps([name, rows, list(seeds), data and str(data)])
    return json.loads(subprocess.check_output([sys.executable, "-m", __name__, arguments]))


def _print_errors(name: str, rows: int, seeds: list[int], data: str | None) -> None:
    sys.path.insert(0, str(released_code(COMMIT).resolve()))
    logging.getLogger("flame_db").setLevel(logging.ERROR)
    print(json.dumps([_att_error(drawn(name, rows, seed, data and Path(data))) for seed in seeds]))


if __name__ == "__main__":
    _print_errors(*json.loads(sys.argv[1]))
