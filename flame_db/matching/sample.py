"""The bounded random samples that models are fitted on. The holdout is the start of one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from flame_db.common.arms import ByArm, Counts
from flame_db.common.arrays import Batch, Floats, Ints, as_arrays
from flame_db.engines.base import Engine, TableOrQuery
from flame_db.engines.limits import limit_for
from flame_db.errors import InputError
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.matching.streaming import draw_order
from flame_db.sources.values import DRAWS

DEFAULT_HOLDOUT = 0.2
MOST_DEFAULT_HOLDOUT = 25_000
MODEL_ROWS = 50_000
MOST_TRAINING_ROWS = 100_000
# For each arm: the least and most rows that the default models are fitted on, and the bound on rows × covariates.
FITTING_ROWS = (50_000, 250_000)
_FITTING_VALUES = 3_200_000
_LEAST_FITTING_ROWS = 10_000
# A memory limit may cut each arm's sample to this.
_LEAST_ROWS_IN_MEMORY = 5000
# As measured by `benchmarks.memory`. A binned number counts as a covariate too.
_BYTES_OF_ANY_ROW = 2000
_BYTES_OF_A_COVARIATE = 20
_BYTES_OF_A_NUMBER = 40
_BUFFERED_BYTES_OF_A_NUMBER = 14
_ROW_GROUP = 122_880


@dataclass(frozen=True)
class Sample:
    """The rows of one arm with the least draws, in the order of their draws."""

    unit: Ints
    draw: Ints
    fold: Ints
    y: Floats
    weight: Floats
    words: dict[int, Ints]
    # The binned covariates' own values; NaN where missing.
    numbers: dict[str, Floats]
    # The scores that the user gave, by the names in `Layout.given_scores`.
    scores: dict[str, Floats]

    def __len__(self) -> int:
        return len(self.y)

    @property
    def bound(self) -> int:
        """These are the arm's units whose draw is below this."""
        return int(self.draw[-1]) + 1

    def codes(self, field: Field) -> Ints:
        if field.name not in self._codes:
            self._codes[field.name] = field.code_of(self.words[field.word])
        return self._codes[field.name]

    @cached_property
    def _codes(self) -> dict[str, Ints]:
        return {}

    def take(self, rows: Ints | slice) -> Sample:
        return self.joined([self], lambda arrays: arrays[0][rows])

    def first(self, rows: int) -> Sample:
        return self if rows >= len(self) else self.take(slice(_with_ties(self.draw, rows)))

    @staticmethod
    def joined(samples: Sequence[Sample], join: Callable[[list[Any]], Any] = np.concatenate) -> Sample:
        def column(values: list[Any]) -> Any:
            if isinstance(values[0], dict):
                return {key: join([value[key] for value in values]) for key in values[0]}
            return join(values)

        return Sample(*(column([getattr(sample, part.name) for sample in samples]) for part in fields(Sample)))


def _with_ties(draws: Ints, rows: int) -> int:
    """So many of the first rows, and any that share the last one's draw, since SQL tells a sample by its bound."""
    while 0 < rows < len(draws) and draws[rows] == draws[rows - 1]:
        rows += 1
    return rows


def sample_from(columns: Batch, layout: Layout) -> Sample:
    """From the columns of `sql/matching/sample.sql`."""
    return Sample(
        unit=columns["unit"].astype(np.int64),
        draw=columns["draw"].astype(np.int64),
        fold=columns["fold"].astype(np.int64),
        y=columns["outcome"],
        weight=columns["sampling_weight"],
        words={int(word[1:]): columns[word].astype(np.int64) for word in layout.all_words if word in columns},
        numbers={field.name: columns[field.slot.sql] for field in layout.binned},
        scores={name.removeprefix("given_"): values for name, values in columns.items() if name.startswith("given_")},
    )


def uniform(draw: Ints, *salts: int) -> Floats:
    """A random number for each unit that depends on its draw alone, not on the order of rows (SplitMix64)."""
    state = draw.astype(np.uint64) + np.random.SeedSequence(salts).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ state >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray((state >> np.uint64(11)) / 2.0**53)


def below(bounds: Sequence[int]) -> str:
    """SQL for the units whose draw is below their arm's bound."""
    return f"(draw < CASE arm WHEN 0 THEN {bounds[0]} WHEN 1 THEN {bounds[1]} ELSE 0 END)"


class Stratum(NamedTuple):
    """SQL for some of the units, how many of each arm those are, and how many of them to read."""

    condition: str
    sizes: Counts
    wanted: Sequence[int]

    def bounds(self, draws: int) -> list[int]:
        """Six standard deviations over, so that the database need not sort."""
        return [
            min(draws, math.ceil(draws * (rows + 6 * math.sqrt(rows) + 20) / size)) if size else 0
            for rows, size in zip(self.wanted, self.sizes, strict=True)
        ]


def read_strata(
    engine: Engine, units: TableOrQuery, layout: Layout, strata: Sequence[Stratum], more: Sequence[str] = ()
) -> list[ByArm[Batch]]:
    """Each stratum's controls and treated with the least draws, in one scan. `more` has further columns to read."""
    bounds = [stratum.bounds(layout.draws) for stratum in strata]
    cases = " ".join(f"WHEN {stratum.condition} AND {below(bounds[at])} THEN {at}" for at, stratum in enumerate(strata))
    where = f"draw < {np.max(bounds)} AND CASE {cases} END IS NOT NULL"
    query = engine.sql(
        "matching/sample", units=units, layout=layout, where=where, more=[*more, f"CASE {cases} END AS stratum"]
    )
    columns = as_arrays(engine.arrow(query))
    order, chosen = draw_order(columns), []
    part = 2 * columns.pop("stratum")[order] + columns["arm"][order]
    for at, most in enumerate(rows for stratum in strata for rows in stratum.wanted):
        rows = order[part == at]
        chosen.append(rows[: _with_ties(columns["draw"][rows], most)])
    parts: list[Batch] = [{} for _ in chosen]
    # One column at a time, so that a wide sample is not held twice.
    for name in list(columns):
        values = columns.pop(name)
        for batch, rows in zip(parts, chosen, strict=True):
            batch[name] = values.take(rows)
    pa.default_memory_pool().release_unused()
    return [ByArm(*parts[2 * at : 2 * at + 2]) for at in range(len(strata))]


def read_samples(
    engine: Engine, units: TableOrQuery, layout: Layout, arm_sizes: Counts, wanted: Sequence[int]
) -> ByArm[Sample]:
    (arms,) = read_strata(engine, units, layout, [Stratum("TRUE", arm_sizes, wanted)])
    return ByArm(*(sample_from(arm, layout) for arm in arms))


def bytes_of_a_row(layout: Layout) -> int:
    """What a sampled row takes, with the models' work on it."""
    return _BYTES_OF_ANY_ROW + _BYTES_OF_A_COVARIATE * len(layout.covariates) + _BYTES_OF_A_NUMBER * len(layout.binned)


def rows_in_memory(engine: Engine, layout: Layout) -> float:
    """Of each arm, so that a sample fits --memory-limit."""
    return engine.limits.sample_bytes / bytes_of_a_row(layout) / 2


def fitting_rows(engine: Engine, layout: Layout, arm_sizes: Counts, levels: int = 1) -> Counts:
    """How many rows of each arm the default models and weights get: more for a larger table, up to a bound.

    The `levels` of a dose each have models of their own, and share the least rows of two runs.
    """
    values, (least, most) = len(layout.covariates) + len(layout.binned), FITTING_ROWS
    rows = int(np.clip(sum(arm_sizes) / 20, min(least, 2 * least / levels), most))
    rows = max(min(rows, _FITTING_VALUES // values), min(rows, _LEAST_FITTING_ROWS))
    return shared_between(2 * int(min(rows, rows_in_memory(engine, layout))), arm_sizes)


def check_memory(engine: Engine, layout: Layout, rows: int) -> None:
    """Refuses a --memory-limit that holds too small a sample, or not one of DuckDB's groups of rows."""
    needed = limit_for(
        sample_bytes=min(2 * _LEAST_ROWS_IN_MEMORY, rows) * bytes_of_a_row(layout),
        buffer_bytes=min(_ROW_GROUP, rows) * _BUFFERED_BYTES_OF_A_NUMBER * len(layout.binned),
    )
    if needed > (engine.limits.memory_bytes or math.inf):
        raise InputError(
            f"--memory-limit is too small for {len(layout.covariates):,} covariates. Give at least "
            f"{math.ceil(needed / 10**8) * 100}MB, or name fewer --covariates."
        )


def shared_between(rows: int, arm_sizes: Counts) -> Counts:
    """Half of the rows for each arm. What a small arm does not need, the other may have."""
    controls, treated = arm_sizes
    return ByArm(min(controls, max(rows // 2, rows - treated)), min(treated, max(rows // 2, rows - controls)))


def holdout_sizes(arm_sizes: Counts, share: float | None) -> list[int]:
    if share is None:
        return [min(round(DEFAULT_HOLDOUT * size), MOST_DEFAULT_HOLDOUT) for size in arm_sizes]
    return [min(round(share * size), size - 1) for size in arm_sizes]


def holdout_bound(sample: Sample, rows: int, arm_size: int) -> int:
    """Units whose draw is below this are held out."""
    if rows > len(sample):
        return DRAWS * rows // arm_size
    return int(sample.draw[rows - 1]) + 1 if rows else 0
