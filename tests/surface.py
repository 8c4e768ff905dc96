"""Every name that a user's program may rely on. `python -m tests.surface` prints them, to be kept at a release."""

import inspect
import json
import logging
import tempfile
from pathlib import Path

import click
import duckdb

import flame_db
from flame_db.cli import cli
from tests.helpers import random_table

ROLES = {"table": "people", "treatment": "t", "outcome": "y", "id": "id", "covariates": "a,b,x"}
RUNS = {
    "rounds": {"by": "a", "outcome": "yes", "missing": "impute", "imputations": 2},
    "boxes": {"method": "ahb", "box_model": "Ridge", "tune": True},
    "tree": {"method": "score-tree", "bootstrap": 2},
}


def keys_of(value, path=""):
    if isinstance(value, list):
        return {key for item in value for key in keys_of(item, path)}
    items = value.items() if isinstance(value, dict) else ()
    return {found for key, item in items for found in {f"{path}{key}", *keys_of(item, f"{path}{key}.")}}


def flags():
    for name, command in cli.commands.items():
        options = [parameter for parameter in command.params if isinstance(parameter, click.Option)]
        yield f"flags of {name}", sorted(flag for option in options for flag in (*option.opts, *option.secondary_opts))


def arguments_of(function):
    named = inspect.signature(function).parameters.values()
    return [
        parameter.name
        for parameter in named
        if parameter.kind is not parameter.VAR_KEYWORD and parameter.name != "self"
    ]


def python_names():
    yield "names", sorted(flame_db.__all__)
    for name in flame_db.__all__:
        thing = getattr(flame_db, name)
        if inspect.isfunction(thing):
            yield f"arguments of {name}", arguments_of(thing)
        elif inspect.isclass(thing) and not issubclass(thing, Exception | dict):
            our_bases = [base for base in thing.__mro__ if base.__module__.startswith("flame_db")]
            members = {key: value for base in our_bases for key, value in vars(base).items() if key[0] != "_"}
            members = {k: v for k, v in members.items() if isinstance(v, property) or inspect.isfunction(v)}
            yield f"members of {name}", sorted(members)
            if name not in ("Result", "Assessment"):
                members["__init__"] = thing.__init__
            for key, value in sorted(members.items()):
                if inspect.isfunction(value) and value.__module__.startswith("flame_db"):
                    yield f"arguments of {name}.{key}", arguments_of(value)


def outputs(store):
    frame = random_table(0, 300)
    frame = frame.assign(
        x=(frame.id * 0.37 % 5).mask(frame.id % 20 == 19), yes=frame.y > frame.y.median(), guess=frame.a
    )
    with duckdb.connect(store) as connection:
        connection.from_df(frame).create("people")
    for name, options in RUNS.items():
        result = flame_db.match(store, name=name, **ROLES | options)
        units = result.units()
        yield f"keys of the summary of {name}", sorted(keys_of(result.summary()))
        explained = result.explain(units.id[units.flame_group.notna()].iloc[0])
        yield (
            f"keys of explain of {name}",
            sorted(key for key in keys_of(explained) if not key.startswith("matched_on.")),
        )
        for frame_name in ("units", "groups", "rounds", "effects", "balance"):
            yield f"columns of {frame_name}() of {name}", list(getattr(result, frame_name)())
    yield "columns of predict()", list(result.predict(frame))
    flame_db.match(store, name="exact", max_rounds=0, **ROLES)
    assessed = flame_db.assess(store, name="pairs", predictions="guess", distance="mahalanobis", **ROLES)
    others = {
        "assess": assessed.summary(),
        "check": flame_db.check(store, **ROLES),
        "inspect": flame_db.inspect(store, table="people"),
        "list_runs": [
            record | {"summary": None, "options": None, "timings": None} for record in flame_db.list_runs(store)
        ],
        "compare_runs": flame_db.compare_runs(store, "tree", against="exact"),
        "clean": flame_db.clean(store),
        "migrate": flame_db.migrate(store),
    }
    yield from ((f"keys of {name}", sorted(keys_of(value))) for name, value in others.items())
    with duckdb.connect(store) as connection:
        views = connection.sql("SELECT view_name FROM duckdb_views() WHERE schema_name = 'flame' ORDER BY 1").fetchall()
        for (view,) in (*views, ("runs",)):
            yield f"columns of the view {view}", connection.sql(f"FROM flame.{view}").columns


def surface():
    with tempfile.TemporaryDirectory() as folder:
        return dict([*flags(), *python_names(), *outputs(str(Path(folder) / "store.duckdb"))])


if __name__ == "__main__":
    logging.getLogger("flame_db").setLevel(logging.ERROR)
    print("\n".join(f"{json.dumps(kind)} = {json.dumps(names)}" for kind, names in surface().items()))
