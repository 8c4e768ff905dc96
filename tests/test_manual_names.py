"""Every flag, function and column that the manual names exists. `test_docs.py` runs its examples."""

import re
from pathlib import Path

import flame_db
from flame_db.cli import cli

ROOT = Path(__file__).parent.parent
PAGES = [page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))]
GENERATED = "\n".join(page for page in PAGES if page.startswith("<!-- Written by"))
MANUAL = "\n".join(page for page in PAGES if page not in GENERATED)
# Those of the benchmarks, and one that every command has.
OTHER_FLAGS = {"--data", "--runs", "--help"}


def test_every_flag_is_taken_by_some_command():
    taken = {
        flag
        for command in cli.commands.values()
        for option in command.params
        for flag in option.opts + option.secondary_opts
    }
    named = set(re.findall(r"(?<![\w-])--[a-z][a-z0-9-]*[a-z0-9](?![\w*-])", MANUAL))
    assert len(named) > 80
    assert named - taken == OTHER_FLAGS


def test_every_function_and_method_exists():
    owners = {"flame_db": flame_db, "Result": flame_db.Result, "result": flame_db.Result}
    named = set(re.findall(r"\b(flame_db|[Rr]esult)\.(\w+)", MANUAL))
    assert len(named) > 30
    assert [(owner, name) for owner, name in named if not hasattr(owners[owner], name)] == []


def test_every_column_exists():
    """The reference is written from real runs. A few more columns come only with index dates, times or panels."""
    code = "".join(module.read_text(encoding="utf-8") for module in ROOT.glob("flame_db/**/*.py"))
    known = {*re.findall(r"flame_\w+", GENERATED), *re.findall(r'"(flame_\w+)"', code)}
    named = set(re.findall(r"`(flame_(?!db)[a-z_]*[a-z])`", MANUAL))
    assert len(named) > 15
    assert named - known == set()
