"""The manual's examples run, and print what it shows.

A `console` block holds commands and their output, with `...` for any lines. A `python` block is run, and a `text` block
right after it is what it prints. An `sh` block only installs or sets up.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from causaldata import nhefs_complete

import flame_db
from docs.reference import generate
from flame_db.cli.demo import simulate

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
ON_EVERY_STORE = ("tutorial", "scheduling")


def blocks_of(page):
    found = re.findall(r"(<!-- not run -->\n)?```(\w*)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    return [(language, text) for skipped, language, text in found if not skipped]


def commands_in(block):
    return re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE)


def assert_shows(printed, expected):
    def steady(text):
        return re.sub(r"\d{8}_\d{6}_[0-9a-f]{6}", "RUN", text)

    pattern = "(?:.*\n)*".join(map(re.escape, re.split(r"(?m)^\.\.\.\n", steady(expected))))
    assert re.fullmatch(pattern, steady(printed)), printed


def run_page(page, capsys, **names):
    """Returns how many examples there were."""
    blocks, names, count = blocks_of(page), {"flame_db": flame_db, "os": os, **names}, 0
    for (language, text), (following, shown) in zip(blocks, [*blocks[1:], ("", "")], strict=False):
        assert language != "sh" or "flame-db" not in text
        if language == "toml":
            Path("nightly.toml").write_text(re.sub(r'(?m)^source = ".*"', 'source = "${STORE}"', text))
        for command, expected in commands_in(text) if language == "console" else ():
            done = subprocess.run(command, shell=True, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            assert done.returncode == 0, done.stdout
            assert_shows(done.stdout, expected or "...\n")
        if language == "python":
            capsys.readouterr()
            exec(text, names)
            assert_shows(capsys.readouterr().out, shown if following == "text" else "...\n")
        count += language in ("console", "python")
    return count


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """An empty folder, with the product on the path, the examples and the tutorial's file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("STORE", "store.duckdb")
    Path("examples").symlink_to(ROOT / "examples")
    nhefs_complete.load_pandas().data.to_csv("nhefs.csv", index=False)


@pytest.fixture
def shop(reader, monkeypatch):
    """Gives a warehouse the table `sales.orders`, and makes it the store."""
    opened = []

    def open_shop(db):
        orders = db.load(simulate(3000, 0).to_pandas().rename(columns={"offer": "coupon"}))
        db.sql("CREATE SCHEMA sales")
        db.sql(f"CREATE TABLE sales.orders AS SELECT * FROM {orders}")
        monkeypatch.setenv("STORE", db.url)
        opened.append(db)

    yield open_shop
    for db in opened:
        for schema in ("sales", "flame"):
            db.sql(f"DROP SCHEMA IF EXISTS {schema} CASCADE")


@pytest.mark.not_on_spark("it has a page of its own")
def test_the_tutorial_and_the_job(db, shop, capsys):
    """One test, since both publish to the default schema."""
    shop(db)
    Path("nhefs.csv").unlink()
    for name in ON_EVERY_STORE:
        assert run_page(ROOT / f"docs/{name}.md", capsys) > 1


@pytest.mark.spark
def test_the_spark_page(spark, shop, capsys):
    shop(spark)
    assert run_page(ROOT / "docs/spark.md", capsys, spark=spark.session) == 2


def has_examples(page):
    is_by_hand = not page.read_text(encoding="utf-8").startswith("<!-- Written by")
    return is_by_hand and any(language in ("console", "python", "sh") for language, _ in blocks_of(page))


@pytest.mark.parametrize(
    "page", [p for p in PAGES if has_examples(p) and p.stem not in (*ON_EVERY_STORE, "spark")], ids=lambda p: p.stem
)
def test_the_other_pages(reader, page, capsys):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.integers(0, 2, (300, 4)), columns=["a", "b", "c", "treated"])
    assert run_page(page, capsys, frame=frame.assign(outcome=frame.a + frame.treated + random.normal(size=300)))


def test_an_example_that_prints_something_else_fails():
    assert_shows("a\nb\nc\n", "a\n...\n")
    with pytest.raises(AssertionError):
        assert_shows("a\nb 1.5\nc\n", "...\nb 1.4\n...\n")


def test_the_reference_is_current():
    for path, text in generate.pages().items():
        assert path.read_text(encoding="utf-8") == text, "Run `make reference`."


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, heading in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / (target or page.name)
        assert path.is_file()
        if heading:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
