"""A new method needs only its own code and a line in the table."""

import json
import subprocess
import sys

import duckdb
import pytest

from tests.helpers import random_table

PROGRAM = """
import sys
from dataclasses import replace

from flame_db.engines.base import Statement
from flame_db.matching.matches import Matches
from flame_db.methods.contract import Method
from flame_db.methods.options import MethodOptions
from flame_db.methods.problem import one_round
from flame_db.methods.table import METHODS
from flame_db.options.topic import option
from flame_db.report.methods.table import PRESENTERS
from flame_db.report.presenter import MethodPresenter


class LotOptions(MethodOptions):
    title = "Lots"
    lots: int = option(2, "How many groups to draw.")


class Lots(Method):
    tables = ("lots",)

    def match(self, problem):
        def table(text):
            return problem.engine.materialise(Statement("lots", text))

        members = table(f"SELECT unit, 1 + draw % {problem.options.lots} AS grp, TRUE AS is_main FROM {problem.units}")
        groups = table(f"SELECT DISTINCT grp, 0 AS round FROM {members}")
        dropped = frozenset(problem.study.roles.covariates)
        decision = one_round(problem, Matches(groups, members, ["unit"], False), "TRUE", dropped, "Lots were drawn.")
        return replace(decision, tables={"lots": groups})


class LotsPresenter(MethodPresenter):
    def findings(self, record):
        return ["By lot."]


METHODS["lots"], PRESENTERS["lots"] = Lots("drawing lots", LotOptions), LotsPresenter
from flame_db.cli import main

sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_a_method_from_outside_is_run_published_reported_and_explained(tmp_path):
    def run(*arguments):
        done = subprocess.run([sys.executable, "-c", PROGRAM, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    random_table(0).to_csv(tmp_path / "people.csv", index=False)
    roles = ["--treatment", "t", "--outcome", "y", "--id", "id", "--store", "store.duckdb", "--report", "report.html"]
    assert "By lot." in run("match", "people.csv", *roles, "--method", "lots", "--lots", "3")
    assert "drawing lots" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert json.loads(run("explain", "store.duckdb", "--unit", "7", "--json"))["group"] in (1, 2, 3)
    with duckdb.connect(tmp_path / "store.duckdb") as store:
        assert store.sql("SELECT count(*) FROM flame.people_lots").fetchall() == [(3,)]
