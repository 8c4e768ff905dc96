"""DoubleML's errors on the warehouse designs. They are slow and do not depend on flame_db, so they are kept."""

from __future__ import annotations

import inspect
import warnings
from importlib.metadata import version
from itertools import product
from typing import Any

import pandas as pd
from joblib import Memory

from benchmarks import warehouse_designs
from benchmarks.rivals import double_ml_att, lightgbm_for, lightgbm_inputs

# For each number of rows, how many draws the untuned DoubleML gets. It takes no dates, and is told of no clusters.
UNTUNED_RUNS = {20_000: 40, 200_000: 5}
UNTUNED_DESIGNS = list(warehouse_designs.DESIGNS)[:10]
TUNED_RUNS, TUNED_DESIGNS = 20, ("curved", "stores", "rules")
# The settings are chosen on a draw that no comparison uses.
_TUNING_SEED = 10**6
_GRID = {"num_leaves": (2, 4, 8, 31), "min_child_samples": (10, 100), "cat_smooth": (1, 10)}
_MOST_TREES, _PATIENCE = 2000, 30
_kept = Memory(".benchmark_cache", verbose=0).cache


def _best_settings(x: pd.DataFrame, target: pd.Series, settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the grid, with as many trees as help, that predict a held-out fifth of the rows best."""
    from lightgbm import early_stopping

    is_held_out, tried = x.index % 5 == 0, []
    grid = _GRID if "categorical_column" in settings else _GRID | {"cat_smooth": (10,)}
    for values in product(*grid.values()):
        chosen = dict(zip(grid, values, strict=True))
        model = lightgbm_for(target, settings | chosen | {"n_estimators": _MOST_TREES})
        with warnings.catch_warnings(action="ignore"):
            held_out, stopping = (x[is_held_out], target[is_held_out]), early_stopping(_PATIENCE, verbose=False)
            model.fit(x[~is_held_out], target[~is_held_out], eval_set=[held_out], callbacks=[stopping])
        (loss,) = model.best_score_["valid_0"].values()
        tried.append((loss, chosen | {"n_estimators": model.best_iteration_}))
    return min(tried, key=lambda pair: pair[0])[1]


@_kept
def _tuning(name: str, rows: int, depends_on: list[str]) -> dict[str, Any]:
    frame = warehouse_designs.drawn(name, rows, _TUNING_SEED)
    x, settings = lightgbm_inputs(frame)
    # The ATT rests on the model of the controls' outcome.
    is_control = frame.t == 0
    return {
        "y": _best_settings(x[is_control], frame.y[is_control], settings),
        "t": _best_settings(x, frame.t, settings),
    }


@_kept
def _error(name: str, rows: int, seed: int, settings: dict[str, Any] | None, depends_on: list[str]) -> float:
    frame = warehouse_designs.drawn(name, rows, seed)
    return double_ml_att(frame, tuning=settings)[0] - frame.effect[frame.t == 1].mean()


def _code(name: str) -> list[str]:
    parts = (warehouse_designs.DESIGNS[name], double_ml_att, lightgbm_inputs, _best_settings)
    return [*map(inspect.getsource, parts), repr(_GRID), version("doubleml"), version("lightgbm")]


def tuning(name: str, rows: int) -> dict[str, Any]:
    return _tuning(name, rows, _code(name))


def att_error(name: str, rows: int, seed: int, settings: dict[str, Any] | None = None) -> float:
    return _error(name, rows, seed, settings, _code(name))
