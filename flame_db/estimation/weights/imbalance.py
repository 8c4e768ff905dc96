"""How far the weights so far are from balance, over all the matched units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flame_db.common.arms import ByArm
from flame_db.common.arrays import Floats
from flame_db.engines.base import Engine, Scratch, Statement, TableOrQuery
from flame_db.estimation.totals import level_sums, weighted_sums
from flame_db.estimation.weights.entropy import ArmSample, EntropyBalancer, Shares
from flame_db.matching.layout import Layout
from flame_db.scores.terms import Spline, Term
from flame_db.scores.variables import Variable
from flame_db.scores.writer import ScoreWriter

# Postgres refuses a number that underflows, and a weight is raised to the fourth power.
_LEAST_LOG_WEIGHT = -30
_WEIGHTS = ("comparison_weight", "target")


class Imbalance(Protocol):
    def shares(self, terms: Sequence[Term]) -> dict[int, dict[Term, Shares]]:
        """By the arm that is reweighted."""


@dataclass(frozen=True)
class SampleImbalance:
    """Where the samples hold every matched unit."""

    arms: ByArm[ArmSample]
    balancers: Mapping[int, EntropyBalancer]

    def shares(self, terms: Sequence[Term]) -> dict[int, dict[Term, Shares]]:
        found = {}
        for arm, balancer in self.balancers.items():
            reweighted, other = self.arms[arm], self.arms[1 - arm]
            weights, target = balancer.weights, other.target / other.target.sum()
            weights = weights / weights.sum()
            found[arm] = {
                t: Shares(t.totals(reweighted.values, weights), t.totals(other.values, target)) for t in terms
            }
        return found


@dataclass(frozen=True)
class TableImbalance:
    """Sums in the engine. `units` has each one's `start` and `target`."""

    engine: Engine
    layout: Layout
    units: Statement
    balancers: Mapping[int, EntropyBalancer]

    def reweighted(self, scratch: Scratch, columns: Sequence[str], singles: Sequence[str] = ()) -> Statement:
        """Some columns of the units, with their `comparison_weight`. The `singles` are kept in single precision."""
        writer = ScoreWriter(self.engine, scratch, self.layout.has_excluded)
        sums = {arm: writer.sum(balancer.coefficients) for arm, balancer in self.balancers.items()}
        exponent = self.engine.sql("estimation/weights/exponent", balancers=self.balancers, sums=sums).text
        return self.engine.sql(
            "estimation/weights/comparison_weight",
            rows=writer.statement(self.units, [*dict.fromkeys([*columns, "arm"]), "start"], {"exponent": exponent}),
            balancers=self.balancers,
            columns=columns,
            singles=singles,
            least=_LEAST_LOG_WEIGHT,
        )

    def shares(self, terms: Sequence[Term]) -> dict[int, dict[Term, Shares]]:
        lines = {term: factor for term in terms if isinstance(factor := term.factors[0], Spline)}
        fields = {t: field for t in terms if t not in lines and (field := t.factors[0].variable.covariate)}
        with self.engine.scratch() as scratch:
            rows = self._matched(scratch, [line.variable for line in lines.values()])
            by_level = level_sums(self.engine, rows, list(fields.values()), _WEIGHTS, 1)
            sums = {term: by_level[field.name][0] for term, field in fields.items()} | self._line_sums(rows, lines)
        return {
            arm: {
                term: Shares(reweighted=_as_shares(found[arm, 0]), target=_as_shares(found[1 - arm, 1]))
                for term, found in sums.items()
            }
            for arm in self.balancers
        }

    def _matched(self, scratch: Scratch, numbers: Sequence[Variable]) -> TableOrQuery:
        """The matched units with their keys, their weights so far, and the numbers as number0, number1, …"""
        engine, layout = self.engine, self.layout
        names = {"words": layout.words, "numbers": numbers}
        if not any(balancer.has_moved for balancer in self.balancers.values()):
            return engine.sql("estimation/weights/matched", rows=self.units, weight="group_weight", **names)
        read = ["arm", "status", "target", *layout.words]
        read += [number.covariate.slot.sql if number.covariate else number.sql for number in numbers]
        if layout.weight:
            read.append(layout.weight.sql)
        rows, weight = (
            self.reweighted(scratch, list(dict.fromkeys(read))),
            f"comparison_weight * {layout.weight_sql(engine)}",
        )
        # The sums take several scans, so the weights are worked out once.
        return scratch.materialise(engine.sql("estimation/weights/matched", rows=rows, weight=weight, **names))

    def _line_sums(self, rows: TableOrQuery, lines: Mapping[Term, Spline]) -> dict[Term, Floats]:
        """Arrays [arm, weight, place]. A line goes on beyond its knots, so that its imbalance is that of the mean."""
        number, summed = self.engine.finite, ["{w}"]
        summed += [f"{{w}} * (number{at} - {number(float(line.knots[0]))})" for at, line in enumerate(lines.values())]
        with_missing = [at for at, line in enumerate(lines.values()) if line.variable.may_be_missing]
        summed += [f"CASE WHEN number{at} IS NULL THEN {{w}} END" for at in with_missing]
        sums = weighted_sums(self.engine, rows, _WEIGHTS, summed, 1)[0] if lines else np.zeros((2, 2, 1))
        total, upper = sums[..., :1], sums[..., 1 : 1 + len(lines)] / [np.ptp(line.knots) for line in lines.values()]
        missing = np.zeros_like(upper)
        missing[..., with_missing] = sums[..., 1 + len(lines) :]
        places = np.stack([total - upper - missing, upper, missing], axis=-1)
        return {term: places[:, :, at] for at, term in enumerate(lines)}


def _as_shares(sums: Floats) -> Floats:
    return np.asarray(sums / sums.sum())
