"""The command line: its output, and its answer to bad input."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import flame_db
from flame_db.common.redaction import redact_location
from flame_db.common.text import number
from tests.helpers import COMMAND, answer, cli, cli_process, random_table, run_on_a_terminal


@pytest.mark.slow
def test_json_and_output(db, capsys, tmp_path):
    table = db.load(random_table(1).assign(z=np.arange(200) / 7))
    done = cli(capsys, "match", *db.arguments(table), "--id", "id", "--json", "--output", tmp_path / "units.csv")
    result = db.match(table, id="id")
    assert done.code == 0
    assert answer(json.loads(done.out, parse_constant=pytest.fail)) == answer(result)
    assert "Note: Cut into bins at quantiles: 'z'." in done.err
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "units.csv"), result.units(), check_dtype=False)


def test_options_are_those_of_the_api(duck, capsys, monkeypatch):
    table = duck.load(random_table(1).assign(z=np.arange(200) / 7))
    monkeypatch.setenv("FLAME_DB_URL", f"duckdb:///{duck.url}")
    flags = "--method dame --no-replace --covariate-weights a=3,z=2 --covariate-weights d=1"
    flags += " --bins z=5:9.5 --bins d=2 --exact b,c"
    done = cli(capsys, "match", *duck.arguments(table)[1:], *flags.split(), "--json")
    weights, bins = {"a": 3, "z": 2, "d": 1}, {"z": [5, 9.5], "d": 2}
    result = duck.match(table, method="dame", replace=False, covariate_weights=weights, bins=bins, exact=["b", "c"])
    assert answer(json.loads(done.out)) == answer(result)


def test_the_summary_is_readable(duck, capsys):
    table = duck.load(random_table(1))
    brief, out = (cli(capsys, "match", *duck.arguments(table), "--id", "id", *more).out for more in ([], ["--verbose"]))
    summary = duck.match(table, id="id").summary()
    assert f"{summary['effects']['att']['estimate']:.3f}" in out
    assert f"Matched {summary['units']['matched_treated']} of {summary['units']['treated']} treated" in out
    assert "Covariates: a, b, c, d, e" in out
    estimate, low, high = (number(summary["effects"]["att"][key], 3) for key in ("estimate", "ci_low", "ci_high"))
    sentence = f"We estimate that “t” raised “y” by {estimate} on average (95% interval {low} to {high})."
    assert out.startswith(f"{sentence}\n\n")
    # The first screen has the answer, its checks and what to do next.
    assert brief.startswith(f"{sentence}\n\n")
    assert [words in brief for words in ("  overlap  ", "\nNext: ", "  dropped", "ATC")] == [True, True, False, False]
    assert [words in out for words in ("  overlap  ", "\nNext: ", "  dropped", "ATC")] == [True, False, True, True]


def test_a_subgroup_is_not_known_by_its_label(duck):
    frame = random_table(1, 600).assign(kind=["<5", "(missing)", None] * 200, size=lambda f: f.id % 50)
    result = duck.match(frame, id="id", covariates="a,b", by="kind,size", bins={"size": [25]})
    counts = {row["subgroup"]: row["effects"]["ate"] for row in result.summary()["subgroups"] if row["by"] == "kind"}
    assert {label: of_label["treated"] + of_label["control"] for label, of_label in counts.items()} == dict.fromkeys(
        ["(missing)", "<5", "((missing))"], 200
    )
    assert ("kind = <5" in repr(result), "size < 25" in repr(result)) == (True, True)


def test_the_demo_recovers_the_truth(capsys):
    summary = json.loads(cli(capsys, "demo", "--json").out)
    att, truth = summary["effects"]["att"], summary["truth"]
    assert abs(att["estimate"] - truth["att"]) < 3 * att["std_error"] < abs(truth["raw_difference"] - truth["att"])
    opening = " ".join(cli(capsys, "demo").out.split("\n\n")[0].split())
    assert f"by {number(att['estimate'])}, and the true effect is {number(truth['att'])}." in opening


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar():
    _, printed, shown = run_on_a_terminal([*COMMAND, "demo", "--json"])
    assert json.loads(printed)["groups"]
    assert "━".encode() in shown


def test_help_imports_no_engine():
    code = "import sys, flame_db.cli as c; c.main(['--help']); c.main(['match', '--help']); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()[-1].split())
    assert "click" in loaded
    assert not loaded & {"pandas", "sklearn", "numpy", "duckdb", "psycopg", "sqlalchemy", "pyarrow", "pyspark"}


def assert_refused(done, *words):
    assert (done.code, done.out) == (2, "")
    assert sum(line.startswith("Error:") for line in done.err.splitlines()) == 1
    assert "Traceback" not in done.err
    for word in words:
        assert word in done.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--table", "birth"], ["no table or view 'birth'", "births"]),
        (["--outcome", "wieght"], ["--outcome", "Did you mean 'weight'?"]),
        (["--covariates", "a,regoin"], ["Did you mean 'region'?"]),
        (["--treatment", "b"], ["'b' must have two values", "0, 1, 2"]),
        (["--outcome", "region"], ["'region' must be numeric", "'north'"]),
        (["--outcome", "weight"], ["'weight' has infinite"]),
        (["--treated-value", "7"], ["'7' is not in 't'"]),
        (["--covariates", "a,y"], ["'y' is the outcome"]),
        (["--id", "a"], ["not unique"]),
        (["--bins", "region=3"], ["--bins needs numbers"]),
        (["--pe-model", "Rigde", "--covariates", "a"], ["Did you mean"]),
        (["--holdout-from", "nowhere"], ["nowhere"]),
        (["--output", "/no/such/folder/units.csv"], ["cannot be written"]),
    ],
)
def test_bad_input_leaves_nothing_behind(db, capsys, flags, words):
    table = db.load(random_table(1).assign(region="north", weight=np.inf), "births")
    assert_refused(cli(capsys, "match", *db.arguments(table), *flags), *words)
    assert not db.has_store()


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("SELECT * FROM {} WHERE FALSE", "no rows"),
        ("SELECT nothing FROM {}", "nothing"),
        ("DELETE FROM {} RETURNING *", "SELECT"),
        ("SELECT * FROM {0}; DROP TABLE {0}", "SELECT"),
    ],
)
def test_bad_queries(db, capsys, query, words):
    table = db.load(random_table(1))
    assert_refused(cli(capsys, "match", db.url, *db.arguments(table)[3:], "--query", query.format(table)), words)
    assert db.sql(f"SELECT count(*) FROM {table}") == [(200,)]
    assert not db.has_store()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method dame --tradeoff 1", "--tradeoff does not apply to --method dame"),
        ("--flame-rounds 2", "--flame-rounds does not apply to --method flame"),
        ("--covariate-weights a=1 --holdout 0.3", "--holdout does not apply with --covariate-weights"),
        ("--max-rounds 0 --pe-model ridge", "--pe-model does not apply with --max-rounds 0"),
        ("--min-weight-retained 0.5", "needs --covariate-weights"),
        ("--holdout 1.5", "--holdout cannot be '1.5'"),
        ("--holdout 0", "no rows to train on"),
        ("--covariate-weights a", "NAME=VALUE"),
        ("--covariate-weights a=-1", "greater than or equal to 0"),
        ("--bins a=3:2", "increasing"),
        ("--memory-limit 2", "such as 500MB"),
        ("--method flam", "'flame'"),
        ("--mehtod dame", "--method"),
        ("--table a --query b", "not both"),
        ("", "There is no file"),
    ],
)
def test_bad_usage(capsys, flags, words):
    assert_refused(cli(capsys, "match", "absent.csv", "--treatment", "t", "--outcome", "y", *flags.split()), words)


def test_an_unknown_keyword_gets_the_nearest_name():
    with pytest.raises(flame_db.FlameError, match="Did you mean 'max_rounds'"):
        flame_db.match(random_table(1), treatment="t", outcome="y", max_round=2)


def test_a_missing_database_file_is_not_created(capsys, tmp_path):
    random_table(1).to_csv(tmp_path / "data.csv")
    assert_refused(
        cli(capsys, "match", tmp_path / "a.duckdb", "--table", "x", "--treatment", "t", "--outcome", "y"),
        "no DuckDB file",
    )
    flags = ["--store", tmp_path / "b.duckdb", "--treatment", "b", "--outcome", "y"]
    assert_refused(cli(capsys, "match", tmp_path / "data.csv", *flags), "two values")
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:s3cret@127.0.0.1:{}/db",
        "postgres://me@127.0.0.1:{}/db?password=s3cret",
        "postgresql://me:s3cret%zz@127.0.0.1:{}/db",
        "postgresql://me:x@s3cret@127.0.0.1:{}/db",
        "host=127.0.0.1 port={} password='my s3cret'",
    ],
)
@pytest.mark.slow
def test_an_unreachable_database_shows_no_password(url):
    with socket.socket() as closed_port:
        closed_port.bind(("127.0.0.1", 0))
        done = cli_process(
            "match", url.format(closed_port.getsockname()[1]), "--table", "x", "--treatment", "t", "--outcome", "y"
        )
    assert_refused(done, "onnect")
    assert "s3cret" not in done.err


@pytest.mark.parametrize("password", ["a b", "a@b", "a/b:c", "a'b", "a?b#c"])
def test_any_password_in_a_url_is_hidden(password):
    assert redact_location(f"mysql://me:{password}@db:3306/shop") == "mysql://me:***@db:3306/shop"


@pytest.mark.parametrize("encoding", ["cp1252", "cp437"])
@pytest.mark.slow
def test_help_and_results_print_into_a_pipe_with_a_narrow_encoding(tmp_path, encoding):
    random_table(0, 60, (2,)).rename(columns={"a": "年齢"}).to_parquet(path := tmp_path / "rows.parquet")
    options = {"env": os.environ | {"PYTHONIOENCODING": encoding}, "encoding": encoding}
    assert "BF - PE" in " ".join(cli_process("match", "--help-all", **options).out.split())
    assert r"\u5e74\u9f62" in cli_process("match", path, "--treatment=t", "--outcome=y", "--id=id", **options).out
