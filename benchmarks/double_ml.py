"""DoubleML's errors on the warehouse designs. They are slow and do not depend on flame_db, so they are kept."""

from __future__ import annotations

import inspect
from importlib.metadata import version

from joblib import Memory

from benchmarks import warehouse_designs
from benchmarks.rivals import double_ml_att


@Memory(".benchmark_cache", verbose=0).cache
def _error(name: str, rows: int, seed: int, depends_on: list[str]) -> float:
    frame = warehouse_designs.drawn(name, rows, seed)
    return double_ml_att(frame)[0] - frame.effect[frame.t == 1].mean()


def att_error(name: str, rows: int, seed: int) -> float:
    code = [inspect.getsource(part) for part in (warehouse_designs.DESIGNS[name], double_ml_att)]
    return _error(name, rows, seed, [*code, version("doubleml"), version("lightgbm")])
