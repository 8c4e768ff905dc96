"""What flame_db is timed against."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from io import StringIO
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.designs import covariates_of
from benchmarks.servers import connect


def floor_query(table: str, covariates: Sequence[str]) -> str:
    """One GROUP BY of the source on all covariates. Its result is not even kept."""
    return (
        "SELECT count(*), sum(n), sum(treated) FROM "
        f"(SELECT count(*) AS n, sum(t) AS treated FROM {table} GROUP BY {', '.join(covariates)}) AS cells"
    )


def seconds_of(url: str, query: str) -> float:
    with connect(url) as connection:
        started = time.perf_counter()
        connection.execute(query).fetchall()
        return time.perf_counter() - started


def floor(url: str, covariates: Sequence[str]) -> float:
    return seconds_of(url, floor_query("source", covariates))


def papers_sql(url: str, covariates: Sequence[str], drops: Sequence[Sequence[str]]) -> tuple[float, int]:
    """The FLAME paper's section 4.1: a query for each candidate, and an UPDATE for each round.

    It is handed the order of the drops, so its time leaves out PE and the estimates. Also returns
    how many units it matched.
    """

    def groups(names: Sequence[str]) -> str:
        return (
            f"SELECT {', '.join(names)}, sum(t) AS treated, count(*) AS n FROM work WHERE is_matched = 0 "
            f"GROUP BY {', '.join(names)} HAVING sum(t) > 0 AND sum(t) < count(*)"
        )

    with connect(url) as connection:
        started = time.perf_counter()
        connection.execute("CREATE TABLE work AS SELECT *, 0 AS is_matched FROM source")
        connection.execute("ANALYZE work")
        kept = list(covariates)
        for number, dropped in enumerate(drops, 1):
            for candidate in kept if dropped else ():
                others = [name for name in kept if name != candidate]
                connection.execute(f"SELECT sum(treated), sum(n) FROM ({groups(others)}) AS found").fetchall()
            kept = [name for name in covariates if name not in dropped]
            same = " AND ".join(f"found.{name} = work.{name}" for name in kept)
            connection.execute(
                f"WITH found AS ({groups(kept)}) UPDATE work SET is_matched = {number} "
                f"WHERE is_matched = 0 AND EXISTS (SELECT 1 FROM found WHERE {same})"
            )
        seconds = time.perf_counter() - started
        matched = connection.execute("SELECT count(*) FROM work WHERE is_matched > 0").fetchall()[0][0]
        connection.execute("DROP TABLE work")
    return seconds, matched


def dame_flame_model(method: str, frame: Any, holdout: Any, **settings: Any) -> tuple[Any, Any]:
    """The fitted model and its matched units. Both frames hold only t, y and the covariates."""
    # Importing it makes numpy raise on underflow for the whole process.
    with np.errstate(), warnings.catch_warnings(action="ignore"), redirect_stdout(StringIO()):
        import dame_flame

        model = getattr(dame_flame.matching, method.upper())(verbose=0, want_pe=True, **settings)
        model.fit(holdout, treatment_column_name="t", outcome_column_name="y")
        return model, model.predict(frame)


def lightgbm_inputs(frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The covariates as numbers, and the settings that tell LightGBM which are categories. Gaps stay as they are."""
    x = frame[covariates_of(frame)].copy()
    categories = [at for at, name in enumerate(x) if not pd.api.types.is_numeric_dtype(x[name])]
    for name in x.columns[categories]:
        x[name] = pd.factorize(x[name], use_na_sentinel=False)[0]
    settings = {"n_jobs": 1, "verbose": -1, "random_state": 0}
    return x.astype(float), settings | ({"categorical_column": categories} if categories else {})


def lightgbm_for(target: pd.Series, settings: dict[str, Any]) -> Any:
    from lightgbm import LGBMClassifier, LGBMRegressor

    return (LGBMClassifier if target.isin([0, 1]).all() else LGBMRegressor)(**settings)


def double_ml_att(
    frame: pd.DataFrame, threads: int = 1, tuning: Mapping[str, Any] | None = None
) -> tuple[float, float]:
    """DoubleML's ATT and its standard error: the interactive model, with LightGBM and five folds.

    `tuning` has LightGBM's settings for the models of `y` and of `t`. Without it, both have the defaults.
    """
    from doubleml import DoubleMLData, DoubleMLIRM

    x, settings = lightgbm_inputs(frame)
    data = DoubleMLData(x.assign(y=frame.y, t=frame.t).astype(float), "y", "t", force_all_x_finite="allow-nan")
    learners = [
        lightgbm_for(frame[target], settings | {"n_jobs": threads} | (tuning[target] if tuning else {}))
        for target in ("y", "t")
    ]
    np.random.seed(0)  # DoubleML draws its folds from the global generator
    with warnings.catch_warnings(action="ignore"):
        model = DoubleMLIRM(data, *learners, n_folds=5, score="ATTE").fit()
    return float(model.coef[0]), float(model.se[0])
