"""How far the tilted weights are from balance, over all the matched units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flame_db.engines.base import Engine, Statement, Table
from flame_db.estimation.models.scoring import ScoreWriter
from flame_db.estimation.models.terms import Curve, Term
from flame_db.estimation.totals import level_sums, weighted_sums
from flame_db.estimation.weights.entropy import ArmSample, Shares, Tilt
from flame_db.matching.layout import Layout
from flame_db.planner.columns import Floats

# Postgres refuses a number that underflows, and a weight is raised to the fourth power.
_LEAST_LOG_WEIGHT = -30
_WEIGHTS = ("lent", "target")


class Gaps(Protocol):
    def shares(self, terms: Sequence[Term]) -> dict[int, dict[Term, Shares]]:
        """By the arm that is tilted."""


@dataclass(frozen=True)
class SampleGaps:
    """Where the samples hold every matched unit."""

    arms: Sequence[ArmSample]
    tilts: Mapping[int, Tilt]

    def shares(self, terms: Sequence[Term]) -> dict[int, dict[Term, Shares]]:
        found = {}
        for arm, tilt in self.tilts.items():
            tilted, other = self.arms[arm], self.arms[1 - arm]
            weights, target = tilt.weights, other.target / other.target.sum()
            weights = weights / weights.sum()
            found[arm] = {t: Shares(t.totals(tilted.values, weights), t.totals(other.values, target)) for t in terms}
        return found


@dataclass(frozen=True)
class TableGaps:
    """Sums in the engine. `units` has each one's `start` and `target`."""

    engine: Engine
    layout: Layout
    units: Statement
    tilts: Mapping[int, Tilt]

    def tilted(self, columns: Sequence[str], singles: Sequence[str] = ()) -> tuple[Statement, list[Table]]:
        """Some columns of the units, with the weight `lent`; and tables to drop once that has been read."""
        engine, writer = self.engine, ScoreWriter(self.engine, {}, self.layout.has_excluded)

        def by_arm(values: Mapping[int, str]) -> str:
            return f"CASE arm {' '.join(f'WHEN {arm} THEN {value}' for arm, value in values.items())} END"

        exponents = {
            arm: f"least(start + {writer.sum(tilt.coefficients)}, {writer.number(tilt.most)})"
            for arm, tilt in self.tilts.items()
        }
        scores = {
            "exponent": by_arm(exponents),
            "bend": by_arm({arm: writer.number(tilt.bend) for arm, tilt in self.tilts.items()}),
        }
        scored = writer.statement(self.units, [*columns, "start"], scores)
        return engine.sql(
            "estimation/weights/lent", tilted=scored, columns=columns, singles=singles, least=_LEAST_LOG_WEIGHT
        ), writer.tables

    def shares(self, terms: Sequence[Term]) -> dict[int, dict[Term, Shares]]:
        engine, layout = self.engine, self.layout
        lines = {term: factor for term in terms if isinstance(factor := term.factors[0], Curve)}
        fields = {t: field for t in terms if t not in lines and (field := t.factors[0].variable.covariate)}
        numbers = [f"{line.variable.sql} AS number{at}" for at, line in enumerate(lines.values())]
        read = [
            line.variable.covariate.slot.sql if line.variable.covariate else line.variable.sql
            for line in lines.values()
        ]
        columns, scratch = ["arm", "target", *layout.words, *numbers], list[Table]()
        rows: Table | Statement
        if any(tilt.has_moved for tilt in self.tilts.values()):
            read += [layout.weight.sql] if layout.weight else []
            tilted, scratch = self.tilted(list(dict.fromkeys(["arm", "status", "target", *layout.words, *read])))
            lent = f"lent * {layout.weight_sql(engine)}"
            # The sums take several scans, so the weights are worked out once.
            rows = engine.materialise(engine.sql("estimation/weights/matched", rows=tilted, columns=columns, lent=lent))
            scratch.append(rows)
        else:
            rows = engine.sql("estimation/weights/matched", rows=self.units, columns=columns, lent="group_weight")
        by_level = level_sums(engine, rows, list(fields.values()), _WEIGHTS, 1)
        sums = {term: by_level[field.name][0] for term, field in fields.items()} | self._line_sums(rows, lines)
        engine.drop(*scratch)
        return {
            arm: {
                term: Shares(_as_shares(found[arm, 0]), _as_shares(found[1 - arm, 1])) for term, found in sums.items()
            }
            for arm in self.tilts
        }

    def _line_sums(self, rows: Table | Statement, lines: Mapping[Term, Curve]) -> dict[Term, Floats]:
        """Arrays [arm, lent or target, place]. A line goes on beyond its knots, so that its gap is that of the mean."""
        number, summed = self.engine.finite, ["{w}"]
        summed += [f"{{w}} * (number{at} - {number(float(line.knots[0]))})" for at, line in enumerate(lines.values())]
        gapped = [at for at, line in enumerate(lines.values()) if line.variable.may_be_missing]
        summed += [f"CASE WHEN number{at} IS NULL THEN {{w}} END" for at in gapped]
        sums = weighted_sums(self.engine, rows, _WEIGHTS, summed, 1)[0] if lines else np.zeros((2, 2, 1))
        total, upper = sums[..., :1], sums[..., 1 : 1 + len(lines)] / [np.ptp(line.knots) for line in lines.values()]
        missing = np.zeros_like(upper)
        missing[..., gapped] = sums[..., 1 + len(lines) :]
        places = np.stack([total - upper - missing, upper, missing], axis=-1)
        return {term: places[:, :, at] for at, term in enumerate(lines)}


def _as_shares(sums: Floats) -> Floats:
    return np.asarray(sums / sums.sum())
