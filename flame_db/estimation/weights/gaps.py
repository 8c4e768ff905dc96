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

    def moments(self, predictions: Sequence[Curve]) -> Floats:
        """For each arm: Σ weight × prediction ** (0, 1, 2), and Σ target × the other arm's prediction ** (0, 1).

        A prediction is measured from its curve's first knot.
        """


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

    def moments(self, predictions: Sequence[Curve]) -> Floats:
        moments = np.zeros((2, 5))
        for arm, sample in enumerate(self.arms):
            predicted = [sample.values[line.variable] - line.knots[0] for line in predictions]
            if arm in self.tilts:
                moments[arm, :3] = self.tilts[arm].weights @ np.vander(predicted[arm], 3, increasing=True)
            moments[arm, 3:] = sample.target.sum(), sample.target @ predicted[1 - arm]
        return moments


@dataclass(frozen=True)
class TableGaps:
    """Sums in the engine. `units` has each one's `start` and `target`."""

    engine: Engine
    layout: Layout
    units: Statement
    tilts: Mapping[int, Tilt]

    def tilted(self, columns: Sequence[str]) -> tuple[Statement, list[Table]]:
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
            "factor": self.layout.weight_sql(engine),
        }
        scored = writer.statement(self.units, [*columns, "start"], scores)
        return engine.sql(
            "estimation/weights/lent", tilted=scored, columns=columns, least=_LEAST_LOG_WEIGHT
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
        tilted, scratch = self.tilted(["arm", "status", "target", *layout.words, *read])
        query = engine.sql(
            "estimation/weights/matched", rows=tilted, columns=["arm", "target", *layout.words, *numbers]
        )
        # The sums take several scans, so the weights are worked out once.
        rows = engine.materialise(query)
        by_level = level_sums(engine, rows, list(fields.values()), _WEIGHTS, 1)
        sums = {term: by_level[field.name][0] for term, field in fields.items()} | self._line_sums(rows, lines)
        engine.drop(rows, *scratch)
        return {
            arm: {
                term: Shares(_as_shares(found[arm, 0]), _as_shares(found[1 - arm, 1])) for term, found in sums.items()
            }
            for arm in self.tilts
        }

    def _line_sums(self, rows: Table, lines: Mapping[Term, Curve]) -> dict[Term, Floats]:
        """Arrays [arm, lent or target, place]. A line goes on beyond its knots, so that its gap is that of the mean."""
        number, summed = self.engine.finite, ["{w}"]
        for at, line in enumerate(lines.values()):
            low, high = line.knots.tolist()
            summed.append(f"{{w}} * (number{at} - {number(low)}) / {number(high - low)}")
            summed.append(f"CASE WHEN number{at} IS NULL THEN {{w}} END")
        sums = weighted_sums(self.engine, rows, _WEIGHTS, summed, 1)[0] if lines else np.zeros((2, 2, 1))
        total, upper, missing = sums[..., :1], sums[..., 1::2], sums[..., 2::2]
        places = np.stack([total - upper - missing, upper, missing], axis=-1)
        return {term: places[:, :, at] for at, term in enumerate(lines)}

    def moments(self, predictions: Sequence[Curve]) -> Floats:
        tilted, scratch = self.tilted(["arm", "target", "mu0", "mu1"])
        centres = [float(line.knots[0]) for line in predictions]
        rows = self.engine.rows(self.engine.sql("estimation/weights/moments", rows=tilted, centres=centres))
        self.engine.drop(*scratch)
        return np.array([row[1:] for row in sorted(rows)], float)


def _as_shares(sums: Floats) -> Floats:
    return np.asarray(sums / sums.sum())
