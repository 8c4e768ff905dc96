"""Seeded tables, and ways to run the command line."""

import os
import pty
import re
import subprocess
import sys
import time
from collections import namedtuple
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db.cli import main

EVERY_CHECK = "data,overlap,balance,bias,instrument,placebo,trends,drift"
Outcome = namedtuple("Outcome", "code out err")
COMMAND = [sys.executable, "-m", "flame_db"]


def random_table(seed, rows=200, levels=(2, 3, 2, 4, 2), missing=0.0, noise=1.0):
    """Covariates a, b, c… of falling importance, a confounded treatment t, and an outcome y."""
    random = np.random.default_rng(seed)
    codes = {"abcdefghijklmnopqrsuvwx"[at]: random.integers(0, count, rows) for at, count in enumerate(levels)}
    t = (random.random(rows) < 0.3 + 0.25 * (codes["a"] > 0)).astype(int)
    y = sum(random.normal(size=max(levels))[code] * 3 / 2**at for at, code in enumerate(codes.values()))
    frame = pd.DataFrame({"id": np.arange(rows), "t": t, "y": y + t * (1 + codes["a"]) + random.normal(0, noise, rows)})
    for name, code in codes.items():
        frame[name] = pd.Series(code, dtype="Int64").mask(random.random(rows) < missing) if missing else code
    return frame


def tangled_table(seed, rows=6000):
    """Five numbers that confound all together, in a shape that only trees can follow."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 5))
    shape = np.abs(x[:, :2].sum(axis=1) * x[:, 2:].sum(axis=1)) + 2 * (np.abs(x).max(axis=1) > 1.5)
    t = (random.random(rows) < 1 / (1 + np.exp(1 - 0.3 * shape))).astype(int)
    roles = {"id": np.arange(rows), "t": t, "y": shape + t + random.normal(0, 0.3, rows), "effect": 1.0}
    return pd.DataFrame(x, columns=list("abcde")).assign(**roles)


def covariates_of(frame):
    return [name for name in frame if name not in ("id", "t", "y")]


def table_of(rows, covariates="x"):
    return pd.DataFrame(rows, columns=[*covariates, "t", "y"])


def in_four_files(frame, folder):
    (folder / "parts").mkdir()
    for part in range(4):
        frame[part::4].reset_index(drop=True).to_parquet(folder / f"parts/{part}.parquet")
    return str(folder / "parts")


def answer(result):
    """What must not depend on the engine, the row order or how a file was saved."""
    summary = result if isinstance(result, dict) else result.summary()

    def rounded(value):
        if isinstance(value, dict):
            return {key: rounded(item) for key, item in value.items()}
        if isinstance(value, list):
            return [rounded(item) for item in value]
        return float(f"{round(value, 10):.7g}") if isinstance(value, float) else value

    return rounded({key: summary[key] for key in ("units", "groups", "rounds", "effects", "stop_reason")})


def check_of(result, name):
    """One row of a run's checks."""
    (check,) = [check for check in result.summary()["checks"] if check["check"] == name]
    return check


@contextmanager
def withheld(check, says):
    """Expects a run that fails the check, with a message that the pattern finds. Gives what pytest.raises does."""
    with pytest.raises(flame_db.QualityGateError) as caught:
        yield caught
    failed = check_of(caught.value.result, check)
    assert failed["status"] == "failed", caught.value
    assert re.search(says, failed["message"]), failed["message"]


def cli(capsys, *arguments):
    capsys.readouterr()
    code = main([str(argument) for argument in arguments])
    return Outcome(code, *capsys.readouterr())


def cli_process(*arguments, **options):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)
    return Outcome(done.returncode, done.stdout, done.stderr)


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def run_on_a_terminal(command, **options):
    """Its exit code, its standard output, and all that its standard error showed."""
    reader, terminal = pty.openpty()
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment, **options) as process:
        os.close(terminal)
        with open(reader, "rb", buffering=0) as screen, suppress(OSError):  # Linux ends a terminal with EIO
            while chunk := screen.read(4096):
                shown += chunk
        printed = process.stdout.read()
    return process.returncode, printed, shown
