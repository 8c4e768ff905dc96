"""Where the weights were tilted on a sample, corrects them by the whole table's sums in every level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flame_db.engines.base import Engine, Statement, Table
from flame_db.estimation.models.design import Design, wide_terms
from flame_db.estimation.models.fitting import LEAST_PENALTY, Fit, exponential_up_to
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.scoring import ScoreWriter
from flame_db.estimation.models.terms import CONSTANT, Coefficients, Levels, Term
from flame_db.estimation.totals import level_sums
from flame_db.estimation.weights.calibration import GRAM_ROWS, Arm, Tilt
from flame_db.matching.keys import Field
from flame_db.planner.columns import Floats

# In units of mean weight. The first keeps a level with few units from being moved far.
_PENALTY, _WIDE_PENALTY = 20.0, 0.3
_MOST_CORRECTION = 3.0


class Raking:
    def __init__(self, engine: Engine, models: Models) -> None:
        self._engine = engine
        coded = {v.covariate: v for v in (*models.variables, *models.bins) if v.covariate and not v.ordered}
        idle = {variable.covariate for variable in models.instruments}
        self._fields = {Term((Levels(v),)): field for field, v in coded.items() if field not in idle and field.size > 1}
        # The log of each arm's correction.
        self._corrections: list[Coefficients] = [{}, {}]
        self._tables: list[Table] = []

    def corrected(self, rows: object, columns: Sequence[str], **more: str) -> Statement:
        writer = ScoreWriter(self._engine, {})
        control, treated = map(writer.sum, self._corrections)
        lent = f"lent * exp(CASE WHEN arm = 1 THEN {treated} ELSE {control} END)"
        self._tables += writer.tables
        return writer.statement(rows, columns, {"lent": lent, **more})

    def release(self) -> None:
        self._engine.drop(*self._tables)

    def fit(self, rows: Table, words: Sequence[str], arms: Sequence[Arm], tilts: Sequence[Tilt]) -> None:
        """Each covariate of very many levels is raked in turn. The others are then corrected together."""
        wide = wide_terms(list(self._fields))
        in_turn = [term for term in self._fields if term in wide and term.size > 100]
        for term in in_turn:
            lent, target = self._sums(rows, words, [term])[term]
            for arm, tilt in enumerate(tilts):
                slack = _WIDE_PENALTY * tilt.lent.mean()
                if slack:
                    self._corrections[arm][term] = np.log((target[1 - arm] + slack) / (lent[arm] + slack))
        if together := [term for term in self._fields if term not in in_turn]:
            sums = self._sums(rows, words, together)
            for arm, (own, tilt) in enumerate(zip(arms, tilts, strict=True)):
                if tilt.factor:
                    gaps = {
                        t: target[1 - arm] / target[1 - arm].sum() - lent[arm] / lent[arm].sum()
                        for t, (lent, target) in sums.items()
                    }
                    self._corrections[arm] |= _closing(gaps, own, tilt.lent)

    def _sums(self, rows: Table, words: Sequence[str], terms: Sequence[Term]) -> dict[Term, Floats]:
        """For each term: the lent and the target weight, in each arm and level."""
        current = self.corrected(rows, ["arm", "target", *words], subgroup="0")
        fields: list[Field] = [self._fields[term] for term in terms]
        sums = level_sums(self._engine, current, fields, ("lent", "target"), 1)
        return {term: sums[field.name][0].swapaxes(0, 1) for term, field in zip(terms, fields, strict=True)}


def _closing(gaps: dict[Term, Floats], own: Arm, lent: Floats) -> Coefficients:
    """The correction that moves the sample's shares by the gaps in the whole table's."""
    design = Design([CONSTANT, *gaps], own.values, GRAM_ROWS)
    weight = lent / lent.mean()
    target = design.totals(weight)
    for term, gap in gaps.items():
        target[design.columns[term]] += gap * design.rows
    penalties = {CONSTANT: LEAST_PENALTY} | dict.fromkeys(gaps, _PENALTY)
    fit = Fit(design, exponential_up_to(_MOST_CORRECTION), penalties, weight=weight)
    if not fit.solve(target, 1e-4):
        return {}
    return design.split(np.clip(fit.coefficients, -_MOST_CORRECTION, _MOST_CORRECTION))
