"""A machine with no Postgres passes on DuckDB and says so, unless it is CI."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from tests import installing

ROOT = Path(__file__).parents[1]
ABSENT = replace(installing.SERVERS["postgres"], program="no_such_initdb")
# The suite, on a machine where the server cannot be found.
WITHOUT_POSTGRES = """
import sys, dataclasses, pytest
from tests.installing import SERVERS
SERVERS["postgres"] = dataclasses.replace(SERVERS["postgres"], program="no_such_initdb")
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", "tests/pipeline/test_later.py", "-k", "build_a_history"]))
"""


def package_manager(folder, name, script):
    (folder / name).write_text(f"#!/bin/sh\n{script}\n")
    (folder / name).chmod(0o755)


def test_the_next_package_manager_is_tried_when_one_fails(tmp_path, monkeypatch):
    package_manager(tmp_path, "dnf", "exit 1")
    package_manager(tmp_path, "brew", f'echo "$@" > {tmp_path}/asked; /bin/cp "$0" {tmp_path}/no_such_initdb')
    monkeypatch.setenv("PATH", str(tmp_path))
    assert installing.install(ABSENT)
    assert (tmp_path / "asked").read_text() == "install -q postgresql@17\n"


@pytest.mark.parametrize(("ci", "code"), [("", 0), ("true", 1)])
def test_with_no_package_manager_only_ci_fails(tmp_path, monkeypatch, capsys, ci, code):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CI", ci)
    monkeypatch.delenv("FLAME_DB_TEST_POSTGRES", raising=False)
    monkeypatch.setitem(installing.SERVERS, "postgres", ABSENT)
    assert installing.main(["postgres"]) == code
    assert "apt-get install postgresql" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(("ci", "ending"), [("", "1 passed, 1 skipped"), ("true", "1 error")])
def test_the_suite_says_what_it_skipped(ci, ending):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("FLAME_DB", "PYTEST"))}
    command = [sys.executable, "-c", WITHOUT_POSTGRES]
    done = subprocess.run(command, cwd=ROOT, env=environment | {"CI": ci}, capture_output=True, text=True)
    assert (ending in done.stdout, done.returncode) == (True, int(bool(ci)))
    assert ("apt-get install postgresql" in done.stdout) == (not ci)
