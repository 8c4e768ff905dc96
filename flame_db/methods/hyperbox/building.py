"""Builds every unit's box, a few blocks at a time, and leaves the boxes in the engine."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from flame_db.common.arrays import Batch, Floats, Ints, as_arrays
from flame_db.common.progress import progress
from flame_db.engines.base import Engine, Table
from flame_db.matching.dimensions import Dimension, matrix
from flame_db.methods.hyperbox.blocks import Block, SideLevels
from flame_db.methods.hyperbox.models import ArmModels, Solver
from flame_db.methods.hyperbox.words import BoxWords

_CELLS_AT_ONCE = 10_000
# Owners times points, and owners times covariates squared, in one task.
_TASK_SIZE = 1_000_000


@dataclass(frozen=True)
class _BoxTask:
    number: int
    block: Block
    levels: SideLevels
    fenced: Ints
    cells: Ints
    # Each owner's point in the block, and its arm.
    owners: Ints
    arms: Ints
    fold: int


@dataclass
class Builder:
    engine: Engine
    dimensions: Sequence[Dimension]
    words: BoxWords
    # One of each for every fold.
    models: Sequence[ArmModels]
    solvers: Sequence[Solver]
    # The arms that get boxes, and how many of the other arm a box must hold.
    arms: Sequence[int]
    least: int
    threads: int | None
    groups: int = 0
    timed_out: int = 0
    # boxes: one row a box, its sides as columns. bounds: one row a closed side or pair.
    # owners: cell, arm and fold to box.
    tables: dict[str, Table] = field(default_factory=dict)
    closed: set[int] = field(default_factory=set)

    def build(self, points: Table, fences: Sequence[Ints]) -> None:
        width = len(self.dimensions)
        ends = [
            last
            for _, last in self.engine.rows(
                self.engine.sql("methods/hyperbox/block_ends", points=points, every=_CELLS_AT_ONCE)
            )
        ]
        self._keep(np.zeros(0, int), np.zeros((0, width)), np.zeros((0, width)), np.zeros((0, 4), int))
        # Each worker has one core, so the models must not start threads of their own.
        workers = ThreadPoolExecutor(
            self.threads or os.cpu_count(), initializer=threadpool_limits, initargs=(1, "openmp")
        )
        with workers:
            for done, (after, last) in enumerate(zip([0, *ends], ends, strict=False)):
                progress("Building boxes", done / len(ends))
                query = self.engine.sql(
                    "methods/hyperbox/cells", points=points, width=width, folds=len(self.models), after=after, last=last
                )
                tasks = list(self._tasks(as_arrays(self.engine.arrow(query)), fences))
                if tasks:
                    self._number(np.vstack(list(workers.map(self._solve, tasks))))

    def _tasks(self, cells: Batch, fences: Sequence[Ints]) -> Iterator[_BoxTask]:
        x, counts = matrix(cells, len(self.dimensions)), np.array([cells["controls"], cells["treated"]])
        for fold, (models, solver) in enumerate(zip(self.models, self.solvers, strict=True)):
            wanted = np.array([cells[f"owners{fold}_{arm}"] for arm in (0, 1)])
            used = np.flatnonzero(np.isin(cells["block"], cells["block"][wanted.any(axis=0)]))
            if not len(used):
                continue
            # The members too are judged by the owner's models: those of any other fold saw the owner's outcome.
            ends = np.flatnonzero(np.diff(cells["block"][used])) + 1
            for rows, predicted in zip(
                np.split(used, ends), np.split(models.predict(x[used]), ends, axis=1), strict=True
            ):
                block, number = Block(x[rows], counts[:, rows], predicted), int(cells["block"][rows[0]])
                levels, fenced = block.levels(solver.most_levels), fences[cells["leaf"][rows[0]]]
                step = max(1, min(solver.owners_at_once, _TASK_SIZE // max(len(rows), x.shape[1] ** 2)))
                # Both arms go in one task, since much of its cost is in asking the models at all.
                able = [arm in self.arms and block.counts[1 - arm].sum() >= self.least for arm in (0, 1)]
                arms, owners = np.nonzero(wanted[:, rows] * np.array(able)[:, None])
                for start in range(0, len(owners), step):
                    some = slice(start, start + step)
                    yield _BoxTask(number, block, levels, fenced, cells["cell"][rows], owners[some], arms[some], fold)

    def _solve(self, task: _BoxTask) -> Floats:
        """A row for each owner that found a box: cell, arm, fold, timed out, block, then the low and high sides."""
        self.engine.check_cancelled()
        block, codes, count = task.block, task.levels.codes, len(task.owners)
        others = block.counts[1 - task.arms]
        first, last, timed_out = self.solvers[task.fold].boxes(block, task.levels, task.owners, others, self.least)
        rows = np.column_stack(
            [
                task.cells[task.owners],
                task.arms,
                [task.fold] * count,
                timed_out,
                [task.number] * count,
                *task.levels.bounds(first, last, task.fenced),
            ]
        )
        # Only a box that pruning left at its owner's point can lack the other arm.
        return np.asarray(
            rows[
                (first != last).any(axis=1)
                | [
                    found[(codes == owner_codes).all(axis=1)].sum() >= self.least
                    for owner_codes, found in zip(first, others, strict=True)
                ]
            ]
        )

    def _number(self, found: Floats) -> None:
        """Owners with the same box share a group."""
        boxes, box_of = np.unique(found[:, 4:], axis=0, return_inverse=True)
        owners = np.column_stack([found[:, :3], self.groups + 1 + box_of.ravel()]).astype(np.int64)
        self.timed_out += int(found[:, 3].sum())
        low, high = np.split(boxes[:, 1:], 2, axis=1)
        self._keep(boxes[:, 0].astype(np.int64), low, high, owners)

    def _keep(self, blocks: Ints, low: Floats, high: Floats, owners: Ints) -> None:
        numbers = self.groups + 1 + np.arange(len(blocks))
        self.groups += len(blocks)
        box, at = np.nonzero(np.isfinite(low) | np.isfinite(high))
        self.closed.update(np.unique(at).tolist())
        sides = {
            f"{side}{at}": values[:, at]
            for at in range(low.shape[1])
            for side, values in (("low", low), ("high", high))
        }
        sentences = pa.array(map(self.words.sentence, low.tolist(), high.tolist()), pa.string())
        names = pa.array([dimension.covariate for dimension in self.dimensions], pa.string())
        labels = pa.array(
            [{"number": None, "missing": "(missing)"}.get(d.form, d.label) for d in self.dimensions], pa.string()
        )
        bounds = {"flame_group": numbers[box], "dimension": at, "covariate": names.take(at), "level": labels.take(at)}
        bounds |= {name: pa.array(v, mask=np.isinf(v)) for name, v in (("low", low[box, at]), ("high", high[box, at]))}
        tables = {
            "boxes": {"grp": numbers, "block": blocks, "description": sentences, **sides},
            "bounds": bounds,
            "owners": dict(zip(("cell", "arm", "own_fold", "grp"), owners.T, strict=True)),
        }
        for name, columns in tables.items():
            self.tables[name] = self.engine.upload_more(
                f"methods/hyperbox/{name}", pa.table(columns), self.tables.get(name)
            )
