"""Where the weights were tilted on a sample, corrects them by the whole table's sums in every level and number."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flame_db.engines.base import Engine, Statement
from flame_db.estimation.models.design import MOST_DENSE_LEVELS, Design
from flame_db.estimation.models.fitting import LEAST_PENALTY, Fit, exponential_up_to
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.scoring import ScoreWriter
from flame_db.estimation.models.terms import CONSTANT, Coefficients, Curve, Levels, Term
from flame_db.estimation.totals import level_sums, weighted_sums
from flame_db.estimation.weights.calibration import Arm, Tilt
from flame_db.planner.columns import Floats

# In units of mean weight. The first keeps a level with few sampled units from being moved far.
_PENALTY, _WIDE_PENALTY, _LINE_PENALTY = 2.0, 0.3, 0.05
_MOST_CORRECTION = 3.0
# A correction is made again, up to this often, if the standardised difference that it had to close was this large.
_MOST_PASSES, _LARGE_GAP = 3, 0.03
_WEIGHTS = ("lent", "target")


class Raking:
    def __init__(self, engine: Engine, models: Models, has_excluded: bool) -> None:
        self._engine, self._has_excluded = engine, has_excluded
        idle = {variable.covariate for variable in models.instruments}
        variables = [variable for variable in (*models.variables, *models.bins) if variable.covariate not in idle]
        self._fields = {Term((Levels(v),)): v.covariate for v in variables if v.covariate and not v.ordered}
        curves = (factor for term in models.selection.mains for factor in term.factors if isinstance(factor, Curve))
        lines = (Curve(c.variable, c.knots[[0, -1]], True) for c in curves if c.variable in variables and c.size > 2)
        self._lines = {Term((line,)): line for line in lines if line.knots[0] < line.knots[1]}
        # The log of each arm's correction.
        self._corrections: list[Coefficients] = [{}, {}]
        self._writers: list[ScoreWriter] = []

    def corrected(self, rows: object, columns: Sequence[str], **more: str) -> Statement:
        self._writers.append(writer := ScoreWriter(self._engine, {}, self._has_excluded))
        control, treated = map(writer.sum, self._corrections)
        lent = f"lent * exp(CASE WHEN arm = 1 THEN {treated} ELSE {control} END)"
        return writer.statement(rows, columns, {"lent": lent, **more})

    def release(self) -> None:
        self._engine.drop(*(table for writer in self._writers for table in writer.tables))

    def fit(self, rows: Statement, columns: Sequence[str], arms: Sequence[Arm], tilts: Sequence[Tilt]) -> None:
        """Each covariate of very many levels is raked in turn. The others are then corrected together."""
        lenders = {arm: tilt.lent for arm, tilt in enumerate(tilts) if tilt.factor}
        together = [term for term in self._fields if term.size <= MOST_DENSE_LEVELS]
        terms = [CONSTANT, *together, *self._lines]
        designs = {arm: Design(terms, arms[arm].values, lent / lent.mean()) for arm, lent in lenders.items()}
        for _ in range(_MOST_PASSES):
            for term in (term for term in self._fields if term not in together):
                lent, target = self._level_sums(self.corrected(rows, columns, subgroup="0"), [term])[term]
                for arm, weights in lenders.items():
                    slack = _WIDE_PENALTY * weights.mean()
                    self._add(arm, {term: np.log((target[1 - arm] + slack) / (lent[arm] + slack))})
            sums, largest = self._sums(self.corrected(rows, columns, subgroup="0"), together), 0.0
            for arm, design in designs.items() if sums else ():
                shares = {term: (own[1, 1 - arm], own[0, arm]) for term, own in sums.items()}
                gaps = {term: target / target.sum() - lent / lent.sum() for term, (target, lent) in shares.items()}
                largest = max(largest, _standardised(design, gaps))
                lenders[arm] = self._close(arm, design, gaps, lenders[arm])
            if largest < _LARGE_GAP:
                break

    def _add(self, arm: int, correction: Coefficients) -> None:
        for term, own in correction.items():
            self._corrections[arm][term] = self._corrections[arm].get(term, 0.0) + own

    def _sums(self, rows: Statement, terms: Sequence[Term]) -> dict[Term, Floats]:
        """They take several scans, so corrected weights are worked out first."""
        kept = [self._engine.materialise(rows)] if any(self._corrections) else []
        source = kept[0] if kept else rows
        sums = self._level_sums(source, terms) | self._line_sums(source)
        self._engine.drop(*kept)
        return sums

    def _level_sums(self, rows: object, terms: Sequence[Term]) -> dict[Term, Floats]:
        """For each term, an array [lent or target, arm, place]."""
        sums = level_sums(self._engine, rows, [self._fields[term] for term in terms], _WEIGHTS, 1)
        return {term: sums[self._fields[term].name][0].swapaxes(0, 1) for term in terms}

    def _line_sums(self, rows: object) -> dict[Term, Floats]:
        """The same, with each line carried on beyond the sample's range, so that its gap is that of the mean."""
        number, terms = self._engine.finite, ["{w}"]
        for line in self._lines.values():
            value, (low, high) = line.variable.sql, line.knots.tolist()
            terms += [
                f"{{w}} * ({value} - {number(low)}) / {number(high - low)}",
                f"CASE WHEN {value} IS NULL THEN {{w}} END",
            ]
        sums = weighted_sums(self._engine, rows, _WEIGHTS, terms, 1)[0].swapaxes(0, 1) if self._lines else np.zeros(1)
        return {
            term: np.stack([sums[..., 0] - up - gap, up, gap], axis=-1)
            for at, term in enumerate(self._lines)
            for up, gap in [(sums[..., 2 * at + 1], sums[..., 2 * at + 2])]
        }

    def _close(self, arm: int, design: Design, gaps: dict[Term, Floats], lent: Floats) -> Floats:
        """Add the correction that moves the sample's shares by the whole table's gaps. Returns the sample's weights."""
        weight = lent / lent.mean()
        target = design.totals(weight)
        for term, gap in gaps.items():
            target[design.columns[term]] += gap * design.rows
        penalties = {CONSTANT: LEAST_PENALTY} | {t: _LINE_PENALTY if t in self._lines else _PENALTY for t in gaps}
        for slack in (1, 30, 1000):
            fit = Fit(
                design,
                exponential_up_to(_MOST_CORRECTION),
                {t: slack * own for t, own in penalties.items()},
                weight=weight,
            )
            if fit.solve(target, 1e-3) and np.abs(fit.eta).max() < _MOST_CORRECTION:
                self._add(arm, design.split(fit.coefficients))
                return lent * fit.mean
        return lent


def _standardised(design: Design, gaps: dict[Term, Floats]) -> float:
    """The greatest gap, in its column's standard deviations."""
    at, own = design.places(gaps), np.concatenate(list(gaps.values()))
    dense = at >= design.first_dense
    at, own = at[dense] - design.first_dense, own[dense]
    variance = design.gram[at, at] / design.gram[0, 0] - (design.gram[0, at] / design.gram[0, 0]) ** 2
    return float(np.max(np.abs(own) / np.sqrt(np.where(variance > 1e-12, variance, np.inf)), initial=0))
