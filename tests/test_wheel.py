"""The wheel holds all that a run needs."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import flame_db
from tests.helpers import answer, random_table

pytestmark = pytest.mark.slow


def test_the_wheel_works_in_a_clean_environment(tmp_path):
    def run(*command):
        done = subprocess.run(list(map(str, command)), cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", Path(__file__).parent.parent)
    run(sys.executable, "-m", "venv", "--without-pip", "clean")
    (wheel,) = tmp_path.glob("dist/*.whl")
    run(sys.executable, "-m", "pip", "--python", "clean/bin/python", "install", "--no-compile", wheel)
    random_table(1).to_csv(tmp_path / "data.csv", index=False)
    flags = ["--treatment", "t", "--outcome", "y", "--id", "id", "--store", "store.duckdb", "--json"]
    flags += ["--report", "report.html"]
    summary = json.loads(run("clean/bin/flame-db", "match", "data.csv", *flags))
    assert summary["published"]
    assert summary["run"] in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert answer(summary) == answer(flame_db.match(random_table(1), treatment="t", outcome="y", id="id"))
