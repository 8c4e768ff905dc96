"""The speed benchmark's tables, generated inside the database as `source` (id, t, y, x00, x01, …)."""

from __future__ import annotations

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import warehouse_designs
from benchmarks.servers import connect

NORMAL = "(sqrt(-2 * ln(1 - random())) * cos(2 * pi() * random()))"


def names(covariates: int) -> list[str]:
    return [f"x{at:02}" for at in range(covariates)]


def _ids(rows: int) -> str:
    return f"generate_series(1, {rows}) AS ids (id)"


def equation_9(rows: int, covariates: int, extra: str = "", relevant: int = 10) -> str:
    """The FLAME paper's design. An irrelevant covariate is 1 for 10% of the controls and 90% of the treated."""
    random, x = np.random.default_rng(0), names(covariates)
    alpha, beta = random.normal(10 * random.choice([-1, 1], relevant), 1), random.normal(1.5, 0.15, relevant)
    chances = ["0.5"] * relevant + ["0.1 + 0.8 * (id % 2)"] * (covariates - relevant)
    drawn = ", ".join(
        f"CAST(random() < {chance} AS INTEGER) AS {name}" for name, chance in zip(x, chances, strict=True)
    )
    base, effect = (" + ".join(f"{c:.4f} * {name}" for c, name in zip(cs, x, strict=False)) for cs in (alpha, beta))
    pairs = " + ".join(f"{a} * {b}" for a, b in combinations(x[:5], 2))
    return (
        f"SELECT *, {base} + t * ({effect} + {pairs}) + 0.1 * {NORMAL} AS y "
        f"FROM (SELECT id, CAST(id % 2 AS INTEGER) AS t, {drawn} {extra} FROM {_ids(rows)} OFFSET 0) AS drawn"
    )


def many_levels(rows: int, covariates: int) -> str:
    return equation_9(rows, covariates, ", 'zip ' || CAST((id // 2) % 50000 AS TEXT) AS zip")


def census(rows: int, covariates: int) -> str:
    """A covariate cuts a noisy view of one of six traits into 2 to 18 levels, each 0.6 as common as the last."""
    random, x = np.random.default_rng(0), names(covariates)
    traits = ", ".join(f"random() AS trait{at}" for at in range(6))
    levels, columns = random.integers(2, 19, covariates), []
    for at, (name, count) in enumerate(zip(x, levels, strict=True)):
        quantile = f"CASE WHEN random() < 0.7 THEN trait{at % 6} ELSE random() END"
        columns.append(f"CAST(floor(ln(1 - {1 - 0.6**count:.9f} * {quantile}) / ln(0.6)) AS INTEGER) AS {name}")
    relevant = [x[at] for at in random.choice(covariates, 8, replace=False)]
    base = " + ".join(f"{random.uniform(1, 3):.3f} * cos({random.uniform(1, 2):.3f} * {name})" for name in relevant)
    score = " + ".join(f"CAST({name} > 0 AS INTEGER)" for name in relevant[:4])
    return (
        f"SELECT *, {base} + t * (2 + {relevant[0]}) + {NORMAL} AS y FROM ("
        f"SELECT *, CAST(random() < 0.3 + 0.1 * ({score}) AS INTEGER) AS t FROM ("
        f"SELECT id, {', '.join(columns)} FROM (SELECT id, {traits} FROM {_ids(rows)} OFFSET 0) AS traits OFFSET 0"
        ") AS drawn OFFSET 0) AS assigned"
    )


def dame_design(rows: int, covariates: int) -> str:
    """The DAME paper's section 6.1. With ten relevant covariates of fifteen, all units match within 50 rounds."""
    return equation_9(rows, covariates, relevant=5)


SHAPES = {"equation 9": equation_9, "dame": dame_design, "census": census, "many levels": many_levels}


def covariates_in(url: str) -> list[str]:
    with connect(url) as connection:
        columns = connection.execute("SELECT * FROM source LIMIT 0").description
        return [column[0] for column in columns if column[0] not in ("id", "t", "y")]


def _load(connection: Any, table: str, frame: pd.DataFrame) -> None:
    if hasattr(connection, "from_df"):
        connection.from_df(frame).to_table(table)
        return
    types = {"i": "BIGINT", "f": "DOUBLE PRECISION", "M": "TIMESTAMP"}
    columns = ", ".join(f"{name} {types.get(kind.kind, 'TEXT')}" for name, kind in frame.dtypes.items())
    connection.execute(f"CREATE TABLE {table} ({columns})")
    with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT CSV)") as copy:
        copy.write(frame.to_csv(index=False, header=False))


def create(url: str, shape: str, rows: int, covariates: int, table: str = "source") -> None:
    """The shape may also be one of the accuracy benchmark's designs."""
    with connect(url) as connection:
        connection.execute(f"DROP TABLE IF EXISTS {table}")
        if shape in warehouse_designs.DESIGNS:
            _load(connection, table, warehouse_designs.drawn(shape, rows, 0).drop(columns="effect"))
        else:
            connection.execute(f"SELECT setseed({0.5 if table == 'source' else 0.25})")
            connection.execute(f"CREATE TABLE {table} AS {SHAPES[shape](rows, covariates)}")
        if url.startswith("postgres"):
            connection.execute(f"VACUUM ANALYZE {table}")
            connection.execute("CHECKPOINT")
