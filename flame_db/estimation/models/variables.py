"""Covariates as the models see them: the binned numbers as they were, and every other as a category."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from flame_db.engines.base import Engine
from flame_db.matching.keys import Field
from flame_db.matching.layout import Layout
from flame_db.matching.sample import Sample
from flame_db.planner.columns import Floats


@dataclass(frozen=True, eq=False)
class Variable:
    """Ordered, with NaN or NULL for a gap; or else a code, of which the last may mean a gap."""

    # None for the index and the arm, which are no covariates.
    covariate: Field | None
    sql: str
    ordered: bool
    # Under imputation: for each bin, the value that stands in for a gap.
    stand_ins: Floats | None = field(default=None, repr=False)
    plain_sql: str = ""

    @property
    def known_sql(self) -> str:
        """Its value where that is no gap, without the test for one."""
        return self.plain_sql or self.sql

    @property
    def levels(self) -> int:
        return self.covariate.size if self.covariate else 2

    def read(self, sample: Sample) -> Floats:
        assert self.covariate
        codes = sample.codes(self.covariate)
        if not self.ordered:
            return codes.astype(float)
        values = sample.numbers[self.covariate.name]
        return values if self.stand_ins is None else np.where(np.isnan(values), self.stand_ins[codes], values)


# An additive prediction of the outcome. A curve on it lets the covariates' effects multiply or saturate.
INDEX = Variable(None, "outcome_index", ordered=True)
ARM = Variable(None, "arm", ordered=False)
Values = dict[Variable, Floats]


def variables_of(engine: Engine, layout: Layout, sample: Sample) -> list[Variable]:
    return [_variable(engine, layout, covariate, sample) for covariate in layout.covariates]


def _variable(engine: Engine, layout: Layout, covariate: Field, sample: Sample) -> Variable:
    if covariate.binned:
        number = covariate.slot.number(engine)
        if not (layout.imputed and covariate.has_missing):
            plain = f"CAST({covariate.slot.sql} AS {engine.double})" if covariate.slot.kind == "float" else number
            return Variable(covariate, number if covariate.has_missing else plain, True, plain_sql=plain)
        values, codes = sample.numbers[covariate.name], sample.codes(covariate)
        known = ~np.isnan(values)
        sums, counts = (np.bincount(codes[known], amounts, covariate.size) for amounts in (values[known], None))
        means = np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(counts.sum(), 1))
        return Variable(
            covariate, f"coalesce({number}, {engine.lookup(means.tolist(), covariate.code_sql)})", True, means
        )
    return as_category(covariate)


def as_category(covariate: Field) -> Variable:
    """Its levels or bins."""
    return Variable(covariate, covariate.code_sql, False)


def values_of(variables: Sequence[Variable], sample: Sample) -> Values:
    return {variable: variable.read(sample) for variable in variables if variable.covariate}
