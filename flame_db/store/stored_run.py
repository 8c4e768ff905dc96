"""The tables of a finished run, and the statements that show them to users."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from flame_db.engines.base import Engine, Statement
from flame_db.store.catalogue import result_name, result_table
from flame_db.store.manifest import Manifest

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
class StoredRun:
    schema: str
    run: str
    manifest: Manifest

    def table(self, engine: Engine, part: str) -> str:
        return result_table(engine, self.schema, self.run, part)

    def select(
        self, engine: Engine, part: str, where: str | None = None, ordered: bool = False, largest_first: bool = False
    ) -> Statement:
        return self._select(engine, part, self.table(engine, part), where, ordered, largest_first)

    def views(self, engine: Engine) -> dict[str, Statement]:
        """What each published view selects."""
        return {
            part: self._select(engine, part, engine.named_in_view(self.schema, result_name(self.run, part)))
            for part in self.manifest.parts
        }

    def _select(
        self,
        engine: Engine,
        part: str,
        source: str,
        where: str | None = None,
        ordered: bool = False,
        largest_first: bool = False,
    ) -> Statement:
        step = f"store/{part}" if part in ("units", "groups", "pairs") else "sources/everything"
        names = {"where": where, "ordered": ordered, "largest_first": largest_first}
        return engine.sql(step, source=source, manifest=self.manifest, layout=self.manifest.layout, **names)

    def first_rows(
        self, engine: Engine, part: str, most: int | None, where: str | None = None, largest_first: bool = False
    ) -> list[dict[str, Any]]:
        """A part's rows as users see them, in order; all of them if `most` is None."""
        select = self.select(engine, part, where, ordered=True, largest_first=largest_first)
        query = engine.sql("store/first_rows", rows=select.text, limit=most)
        return list(engine.arrow(query, self.id_names).to_pylist())

    def main_batches(self, engine: Engine) -> Iterator[pa.RecordBatch]:
        return engine.batches(self.select(engine, self.manifest.parts[0], ordered=True), self.id_names)

    @property
    def id_names(self) -> list[str]:
        prefixes = ("treated_", "control_") if self.manifest.predictions else ("",)
        return [prefix + slot.name for prefix in prefixes for slot in self.manifest.layout.ids]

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
