"""The tables of a finished run, and the statements that show them to users."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pyarrow as pa
from pydantic import TypeAdapter

from flame_db.engines.base import Engine, Statement
from flame_db.estimation.totals import ESTIMANDS
from flame_db.estimation.weights.sandwich import Balancing
from flame_db.matching.dimensions import Dimension
from flame_db.matching.layout import Layout
from flame_db.store.catalogue import result_table
from flame_db.store.tree_rule import TreeRule

_EFFECT_FIGURES = (
    *("estimate", "std_error", "ci_low", "ci_high", "unadjusted", "treated_mean", "control_mean"),
    *("effective_treated", "effective_control", "degrees_of_freedom", "e_value", "e_value_ci"),
)
_RATIO_PARTS = {"": "estimate", "_ci_low": "ci_low", "_ci_high": "ci_high"}
_EFFECTS = pa.schema(
    [
        *((name, pa.string()) for name in ("run", "by_column", "subgroup", "estimand")),
        *((name, pa.float64()) for name in _EFFECT_FIGURES),
        *((ratio + part, pa.float64()) for ratio in ("risk_ratio", "odds_ratio") for part in _RATIO_PARTS),
        *((name, pa.int64()) for name in ("treated", "control")),
        ("bias", pa.float64()),
    ]
)
_ROUNDS = pa.schema(
    [
        ("run", pa.string()),
        ("round", pa.int64()),
        *((name, pa.string()) for name in ("dropped", "matched_on")),
        *((name, pa.float64()) for name in ("pe", "bf")),
        *((name, pa.int64()) for name in ("matched", "matched_treated", "matched_control")),
        *((name, pa.int64()) for name in ("propensity_bins", "prognosis_bins")),
    ]
)


@dataclass(frozen=True)
class Manifest:
    """What it takes to read a run's tables. It is stored as JSON, so a new field needs a default."""

    layout: Layout
    # The controls and treated that are not excluded.
    arm_sizes: tuple[int, int]
    replace: bool
    estimands: tuple[str, ...] = ESTIMANDS
    exact: tuple[str, ...] = ()
    # For rounds without replacement, the covariates that the last round dropped.
    used_up_without: tuple[str, ...] = ()
    # For hyper-boxes and the score tree.
    dimensions: tuple[Dimension, ...] = ()
    tree: TreeRule | None = None
    # For an assessment, which has pairs and no other table.
    predictions: tuple[str, ...] = ()
    # Where the balanced weights are: in columns of their own; the same as the groups', since matching was exact; or
    # nowhere. None for a run that was stored without them, whose views stay as they were.
    balanced_weights: Literal["stored", "groups", "none"] | None = None
    balancing: Balancing | None = None
    # Whether the units have a prognosis and log odds; a score key; and the bits of it that each round matched on.
    has_scores: bool = False
    has_score_key: bool = False
    score_masks: dict[int, int] = field(default_factory=dict)

    @property
    def has_boxes(self) -> bool:
        return bool(self.dimensions) and self.tree is None

    @property
    def main_part(self) -> str:
        return "pairs" if self.predictions else "units"

    def balanced_sql(self, engine: Engine, estimand: str) -> str:
        columns = {"stored": f"balanced_{estimand}", "groups": estimand}
        return columns.get(self.balanced_weights or "", f"CAST(NULL AS {engine.double})")

    def to_json(self) -> str:
        return _MANIFEST.dump_json(self).decode()

    @staticmethod
    def from_json(text: str) -> Manifest:
        return _MANIFEST.validate_json(text)


_MANIFEST = TypeAdapter(Manifest)


@dataclass(frozen=True)
class StoredRun:
    schema: str
    run: str
    manifest: Manifest

    def table(self, engine: Engine, part: str) -> str:
        return result_table(engine, self.schema, self.run, part)

    def select(
        self, engine: Engine, part: str, where: str | None = None, ordered: bool = False, largest_first: bool = False
    ) -> Statement:
        step = f"store/{part}" if part in ("units", "groups", "pairs") else "sources/everything"
        return engine.sql(
            step,
            source=self.table(engine, part),
            manifest=self.manifest,
            layout=self.manifest.layout,
            where=where,
            ordered=ordered,
            largest_first=largest_first,
        )

    def selects(self, engine: Engine) -> dict[str, Statement]:
        parts = ["units", "groups", "rounds", "effects", "balance", *["boxes"] * self.manifest.has_boxes]
        return {part: self.select(engine, part) for part in (["pairs"] if self.manifest.predictions else parts)}

    def first_rows(
        self, engine: Engine, part: str, most: int | None, where: str | None = None, largest_first: bool = False
    ) -> list[dict[str, Any]]:
        """A part's rows as users see them, in order; all of them if `most` is None."""
        select = self.select(engine, part, where, ordered=True, largest_first=largest_first)
        query = engine.sql("store/first_rows", rows=select.text, limit=most)
        return list(engine.arrow(query, self.id_names).to_pylist())

    def unit_batches(self, engine: Engine) -> Iterator[pa.RecordBatch]:
        return engine.batches(self.select(engine, "units", ordered=True), self.id_names)

    @property
    def id_names(self) -> list[str]:
        return [slot.name for slot in self.manifest.layout.ids]

    def save(self, engine: Engine, part: str, rows: pa.Table) -> None:
        engine.upload_table(f"store/{part}", rows, self.table(engine, part))


def rounds_table(summary: Mapping[str, Any]) -> pa.Table:
    rows = [
        row
        | {
            "run": summary["run"],
            "dropped": json.dumps(row["dropped"], ensure_ascii=False),
            "matched_on": json.dumps(matched_on(summary, row["round"]), ensure_ascii=False),
        }
        for row in summary["rounds"]
    ]
    return pa.Table.from_pylist(rows, _ROUNDS)


def matched_on(summary: Mapping[str, Any], number: int) -> list[str]:
    dropped = set(summary["rounds"][number]["dropped"])
    return [name for name in summary["covariates"] if name not in dropped]


def effects_table(run: str, subgroups: Sequence[Mapping[str, Any]]) -> pa.Table:
    """Each subgroup has `by`, `subgroup` and `effects`; the overall effects have None for the first two."""
    rows = []
    for subgroup in subgroups:
        for estimand, effect in subgroup["effects"].items():
            row = {"run": run, "by_column": subgroup["by"], "subgroup": subgroup["subgroup"], "estimand": estimand}
            row |= effect
            for ratio in {"risk_ratio", "odds_ratio"} & set(effect):
                row |= {ratio + part: effect[ratio][key] for part, key in _RATIO_PARTS.items()}
            rows.append(row)
    return pa.Table.from_pylist(rows, _EFFECTS)
