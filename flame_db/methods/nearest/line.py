"""Matching without replacement along one axis. Each pass is a largest matching, found on counts and ranks."""

from __future__ import annotations

import math
from typing import Any

from flame_db.common.progress import progress
from flame_db.engines.base import Engine, Statement, Table, counts_where
from flame_db.methods.nearest.space import Axis, Space
from flame_db.sources.values import DRAWS

_RADIX = 8


def pair_on_line(engine: Engine, space: Space, axis: Axis, ratio: int) -> Table:
    """The pairs, as treated, control and nth. Only `axis` counts."""
    return _Line(engine, space, axis).pair(ratio)


class _Line:
    def __init__(self, engine: Engine, space: Space, axis: Axis) -> None:
        self._engine, self._keys, self._axis = engine, space.keys, axis
        columns = {key: key for key in space.keys} | {"x": axis.column}
        self._points = engine.sql("methods/nearest/points", units=space.points, columns=columns, complete="TRUE")

    def _sql(self, step: str, **names: Any) -> Statement:
        return self._engine.sql(f"methods/nearest/{step}", keys=self._keys, **names)

    def pair(self, ratio: int) -> Table:
        engine, passes = self._engine, list[Table]()
        with engine.scratch() as scratch:
            cells = scratch.materialise(self._sql("cells", points=self._points, by_arm=True))
            treated, controls = (engine.sql("sources/some_rows", rows=cells, where=f"arm = {arm}") for arm in (1, 0))
            seeking, supply = treated, engine.materialise(self._sql("supply", cells=controls))
            for nth in range(1, ratio + 1):
                progress(f"Finding control {nth} of {ratio}", (nth - 1) / ratio)
                passes.append(pairs := scratch.add(self._pass(seeking, supply, nth)))
                if nth == ratio or not pairs.rows:
                    break
                seeking = self._sql("recounted", cells=treated, pairs=pairs, side="treated", left=False)
                left = self._sql("recounted", cells=supply, pairs=pairs, side="control", left=True)
                supply = engine.replaced(supply, self._sql("supply", cells=left))
            scratch.add(supply)
            names = {"passes": passes, "cells": cells, "points": self._points, "draws": float(DRAWS)}
            found = engine.materialise(self._sql("paired_units", is_bounded=True, **names))
            if found.rows < sum(one_pass.rows for one_pass in passes):
                return engine.replaced(found, self._sql("paired_units", is_bounded=False, **names))
            return found

    def _pass(self, seeking: Statement, supply: Table, nth: int) -> Table:
        engine, roles = self._engine, {"seeker": "treated", "supplier": "control", "nth": nth}
        reach = self._sql("reach", seeking=seeking, supply=supply, ends=self._axis.allowed_controls(engine, "x"))
        query = self._sql("runs", reach=reach, nth=nth)
        runs, (crowded,) = engine.materialise_measured(query, counts_where("NOT has_room"))
        with engine.scratch() as scratch:
            scratch.add(runs)
            if not crowded:
                return engine.materialise(self._sql("pairs", runs=runs, supply=supply, **roles))
            # Not all can be served. A largest matching settles which controls are used, and they choose the treated.
            most = self._sql("most", reach=reach, radix=_RADIX, steps=math.ceil(math.log(runs.rows + 1, _RADIX)))
            trial = scratch.materialise(
                self._sql("pairs", runs=self._sql("runs", reach=most, nth=nth), supply=supply, **roles)
            )
            used = self._sql("recounted", cells=supply, pairs=trial, side="control", left=False)
            treated = scratch.materialise(self._sql("supply", cells=seeking))
            reach_back = self._sql("reach", seeking=used, supply=treated, ends=self._axis.allowed_treated(engine, "x"))
            back = self._sql("runs", reach=reach_back, nth=nth)
            return engine.materialise(
                self._sql("pairs", runs=back, supply=treated, seeker="control", supplier="treated", nth=nth)
            )
