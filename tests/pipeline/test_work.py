"""How much work a default run gives the database: its statements, its scans of the rows, and its copies of them."""

import re
from collections import Counter

import numpy as np
import pytest

from benchmarks import warehouse_designs, withheld
from benchmarks.natural import events
from flame_db.engines.base import Engine
from flame_db.engines.duckdb import DuckDBEngine
from tests.warehouses import DuckDBWarehouse

# These ask only for the columns, or for DuckDB's own count of a table.
READ_NO_ROWS = ("sources/readable", "engines/measure", "engines/replace_view")


def reads(statement, tables):
    is_described = statement.step == "sources/everything" and "CREATE" not in statement.text
    if is_described or statement.step in READ_NO_ROWS:
        return False
    return any(re.search(rf"(FROM|JOIN) \S*\b{table}\b", statement.text) for table in tables)


def copies_of(source, statements):
    """The tables that have a row for each of the source's."""
    copies = []
    for statement in statements:
        made = re.search(r"CREATE (?:\w+ )?TABLE (\S+)", statement.text)
        if made and reads(statement, [source, *copies]) and "GROUP BY" not in statement.text:
            copies.append(made[1].rpartition(".")[2].strip('"'))
    return copies


@pytest.mark.not_on_spark("the benchmarks count its jobs")
@pytest.mark.parametrize("design", ["crossed", "spending"])
def test_the_work_of_a_default_run(db, design, monkeypatch):
    frame = warehouse_designs.drawn(design, 20_000, 0).drop(columns="effect")
    table = db.load(frame, "studied")
    db.match(frame.head(500), id="id", name="makes_the_store", covariates=frame.columns[-1], outcome_model="none")
    sent, running, is_in_place = [], Engine._running, isinstance(db, DuckDBWarehouse)

    def listening(engine, statement):
        # A warehouse hands its cells to the embedded DuckDB.
        if is_in_place or not isinstance(engine, DuckDBEngine):
            sent.append(statement)
        return running(engine, statement)

    monkeypatch.setattr(Engine, "_running", listening)
    assert db.match(table, id="id").summary()["published"]
    copies = copies_of("studied", sent)
    assert len(copies) == (1 if is_in_place else 2)
    scanned = ["studied", *copies] if is_in_place else copies
    # The search for clusters starts from the first rows alone.
    scans = [statement for statement in sent if statement.step != "sources/first_of_each_arm"]
    assert 5 <= sum(reads(statement, scanned) for statement in scans) <= 8
    assert len(sent) <= 80


def test_further_outcomes_share_their_statements(monkeypatch):
    question = events.keen_members_enrol(np.random.default_rng(0), 3000)
    sent, running = [], Engine._running

    def listening(engine, statement):
        sent.append(statement.step)
        return running(engine, statement)

    def steps_with(count):
        sent.clear()
        measures = {f"cost_{days}": f"sum(price)[0,{days}]" for days in range(50, 50 + count)}
        result = withheld.match(question.source, **question.options | {"measures": measures, "outcome": "cost_50"})
        assert len(result.summary()["habits"]) == count
        return Counter(step for step in sent if step.startswith("estimation/") and "weights" not in step)

    monkeypatch.setattr(Engine, "_running", listening)
    few, many = steps_with(2), steps_with(6)
    assert few["estimation/sums"] > 0
    assert many - few == Counter()
