"""No released flag, keyword, JSON key or column goes. `released.toml` lists them, and is only ever added to."""

import inspect
import tomllib
from pathlib import Path

import pytest

import flame_db
from tests.surface import surface

RELEASED = tomllib.loads((Path(__file__).parent / "released.toml").read_text(encoding="utf-8"))
# After so many arguments, these functions take their options by name alone.
BY_PLACE = {"arguments of match": 1, "arguments of check": 1, "arguments of assess": 1, "arguments of estimate": 2}


def broken(released, now):
    """Columns and arguments must keep their places, but for those that can only be given by name."""
    lost = {kind: [name for name in names if name not in now.get(kind, ())] for kind, names in released.items()}
    ordered = {
        kind: names[: BY_PLACE.get(kind)]
        for kind, names in released.items()
        if kind.startswith(("columns", "arguments"))
    }
    moved = {kind: "moved" for kind, names in ordered.items() if now.get(kind, [])[: len(names)] != names}
    return moved | {kind: names for kind, names in lost.items() if names}


def test_everything_released_is_still_there():
    assert broken(RELEASED, surface()) == {}


@pytest.mark.parametrize(
    ("function", "command"), [("match", "match"), ("check", "match"), ("assess", "assess"), ("estimate", "estimate")]
)
def test_every_released_flag_is_a_keyword(function, command):
    keywords = {flag[2:].replace("-", "_") for flag in RELEASED[f"flags of {command}"]} - {"json", "no_replace"}
    if function == "estimate":
        keywords -= {"from", "store"}  # Its two positional arguments.
    parameters = inspect.signature(getattr(flame_db, function)).parameters
    assert keywords <= set(parameters)
    assert all(parameters[name].kind is inspect.Parameter.KEYWORD_ONLY for name in keywords)


def test_a_lost_name_and_a_moved_column_are_noticed():
    released = {"flags": ["--a", "--b"], "columns": ["x", "y"]}
    assert broken(released, {"flags": ["--c", "--b", "--a"], "columns": ["x", "y", "z"]}) == {}
    assert broken(released, {"flags": ["--a"], "columns": ["x", "z", "y"]}) == {"flags": ["--b"], "columns": "moved"}
