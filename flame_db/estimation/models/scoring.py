"""Writes the models as SQL, so that every row is scored where it lies."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa

from flame_db.engines.base import Engine, Statement, Table
from flame_db.engines.dialect import by_halving
from flame_db.estimation.models.blocks import Blocks
from flame_db.estimation.models.design import MOST_DENSE_LEVELS
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.terms import Coefficients, Curve, Factor, Step, Term, predict
from flame_db.estimation.models.trees import FOLDS, Feature, Trees
from flame_db.estimation.models.variables import ARM, INDEX, Values, Variable
from flame_db.estimation.outcome_model import LOOKUP_BITS, balanced_sum
from flame_db.matching.keys import Field, Span, spans
from flame_db.matching.layout import Layout
from flame_db.planner.columns import Floats

_FEW_KNOTS = 3
_NEGLIGIBLE = 1e-14
_BEYOND_ANY_SCORE = 1e300


def _coded_fields(term: Term) -> set[Field]:
    """The covariates whose codes alone decide a term; none if it reads a number."""
    fields = {None if variable.ordered else variable.covariate for variable in term.variables}
    return set() if None in fields else set(filter(None, fields))


@dataclass(frozen=True)
class _Position:
    """SQL for the knot of a curve that a row has passed, and its share of the way to the next."""

    name: str
    knot: str
    share: str


class ScoreWriter:
    """Collects what one statement's scores share: joined lists, the index, and places on curves."""

    def __init__(self, engine: Engine, index: Coefficients, has_excluded: bool) -> None:
        self._engine, self._has_excluded = engine, has_excluded
        # The index of the model that is being written, under its column's name; and those that were read.
        self._index = INDEX.sql, index
        self._indexes: dict[str, Coefficients] = {}
        self._lists: list[tuple[Table, str]] = []
        self._curves: dict[Curve, _Position] = {}
        # The curves whose shares were read.
        self._shared: set[str] = set()
        self._features: dict[Feature, tuple[str, str]] = {}
        # The column of each derived variable that was read.
        self._derived: dict[Variable, str] = {}

    def turn_to(self, index: Coefficients) -> None:
        """The next terms are those of another outcome's model."""
        self._index = f"{INDEX.sql}{len(self._indexes)}", index

    def number(self, value: float) -> str:
        return self._engine.finite(float(value))

    def sum(self, coefficients: Coefficients, times: float = 1.0) -> str:
        """Whether a term is only for the treated is the caller's concern."""
        tables = {
            term: np.where(np.abs(table) < _NEGLIGIBLE, 0.0, table * times) for term, table in coefficients.items()
        }
        tables = {term: table for term, table in tables.items() if table.any()}
        coded = {term: fields for term in tables if (fields := _coded_fields(term))}
        parts = []
        for span in spans({field for fields in coded.values() for field in fields}, LOOKUP_BITS):
            inside = [term for term, fields in coded.items() if fields <= set(span.fields)]
            if len(inside) > 1 and span.bits <= LOOKUP_BITS:
                parts.append(self._by_key(span, {term: tables.pop(term) for term in inside}))
        return balanced_sum([*parts, *(self._term(term, table) for term, table in tables.items())] or [self.number(0)])

    def _by_key(self, span: Span, coefficients: Coefficients) -> str:
        """Terms on neighbouring bits of the key take one look-up together."""
        keys = np.arange(1 << span.bits)
        values: Values = {ARM: np.ones(len(keys))}
        for variable in (variable for term in coefficients for variable in term.variables):
            assert variable.covariate
            values[variable] = variable.covariate.code_of(keys, span.shift).clip(max=variable.levels - 1).astype(float)
        return self._engine.lookup(predict(coefficients, values).tolist(), span.sql)

    def _value(self, factor: Factor | Feature) -> str:
        if factor.variable.derivation:
            return self._derived.setdefault(factor.variable, f"derived{len(self._derived)}")
        if factor.variable is not INDEX:
            return factor.variable.sql
        self._indexes.update([self._index])
        return self._index[0]

    def _known(self, curve: Curve) -> str:
        return curve.variable.known_sql if curve.variable.covariate else self._value(curve)

    def _term(self, term: Term, table: Floats) -> str:
        if not term.factors:
            return self.number(table[0])
        if len(term.factors) == 1 and isinstance(curve := term.factors[0], Curve):
            return self._written_out(curve, table) if len(curve.knots) <= _FEW_KNOTS else self._by_stretch(curve, table)
        if term.size == 2 and len(term.factors) == 1:
            return f"({self.number(table[0])} + {self.number(table[1] - table[0])} * {self._place(term.factors[0])})"
        # A curve's last knot has no share in the place after it, but the place must exist.
        grid = np.pad(table.reshape(term.shape), [(0, isinstance(factor, Curve)) for factor in term.factors])
        strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(grid.ndim)]
        first = " + ".join(f"{self._place(f)} * {stride}" for f, stride in zip(term.factors, strides, strict=True))
        curves = [(f, stride) for f, stride in zip(term.factors, strides, strict=True) if isinstance(f, Curve)]
        corners = []
        for ends in product((0, 1), repeat=len(curves)):
            shift = sum(end * stride for end, (_, stride) in zip(ends, curves, strict=True))
            names = [self._curves[curve].name for curve, _ in curves]
            self._shared.update(names)
            shares = [f"{name}_share" if end else f"(1 - {name}_share)" for end, name in zip(ends, names, strict=True)]
            corners.append(" * ".join([self._looked_up(grid.ravel()[shift:], f"({first})"), *shares]))
        return balanced_sum(corners)

    def _or_gap(self, curve: Curve, known: str, at_gap: str) -> str:
        if not curve.variable.may_be_missing:
            return known
        return f"CASE WHEN {self._value(curve)} IS NULL THEN {at_gap} ELSE {known} END"

    def _written_out(self, curve: Curve, heights: Floats) -> str:
        """It needs no columns of its own, of which a very wide table has none to spare."""
        value, knots = self._known(curve), curve.knots
        if len(knots) == 2:
            low, high, slope = map(self.number, (*knots, (heights[1] - heights[0]) / np.ptp(knots)))
            line = f"({self.number(heights[0])} + (least(greatest({value}, {low}), {high}) - {low}) * {slope})"
            return self._or_gap(curve, line, self.number(heights[curve.gap_place]))

        def stretch(at: int) -> str:
            if at in (0, len(knots)):
                return self.number(heights[max(at - 1, 0)])
            slope = (heights[at] - heights[at - 1]) / (knots[at] - knots[at - 1])
            return f"{self.number(heights[at - 1])} + ({value} - {self.number(knots[at - 1])}) * {self.number(slope)}"

        known = by_halving(value, [self.number(knot) for knot in knots], stretch)
        return self._or_gap(curve, known, self.number(heights[curve.gap_place]))

    def _by_stretch(self, curve: Curve, heights: Floats) -> str:
        """Each stretch between two knots has a line, and the first and last knots' heights go on beyond them."""
        knots, middle = curve.knots, curve.knots[len(curve.knots) // 2]
        slopes = np.append(np.diff(heights[: len(knots)]) / np.diff(knots), 0.0)
        at_middle = heights[: len(knots)] + slopes * (middle - knots)
        level, slope = (self._engine.lookup(each.tolist(), self._place(curve)) for each in (at_middle, slopes))
        line = (
            f"({level} + {slope} * (greatest({self._known(curve)}, {self.number(knots[0])}) - {self.number(middle)}))"
        )
        return self._or_gap(curve, line, self.number(heights[curve.gap_place]))

    def _position(self, curve: Curve) -> _Position:
        name, value, knots = f"curve{len(self._curves)}", self._known(curve), curve.knots
        knot = by_halving(value, [self.number(knot) for knot in knots[1:]], str)
        start, steepness = (
            self._engine.lookup([*numbers.tolist(), 0.0, 0.0], f"{name}_knot")
            for numbers in (knots, 1 / np.diff(knots))
        )
        share = f"({value} - {start}) * {steepness}"
        share = f"CASE WHEN {self._value(curve)} > {self.number(knots[0])} THEN {share} ELSE 0 END"
        return _Position(name, self._or_gap(curve, knot, str(curve.gap_place)), share)

    def _place(self, factor: Factor) -> str:
        if isinstance(factor, Curve):
            if factor not in self._curves:
                self._curves[factor] = self._position(factor)
            return f"{self._curves[factor].name}_knot"
        if isinstance(factor, Step):
            return f"(CASE WHEN {self._value(factor)} >= {self.number(factor.threshold)} THEN 1 ELSE 0 END)"
        if factor.places is None:
            return f"CAST({self._value(factor)} AS INTEGER)"
        return f"CAST({self._engine.lookup(factor.places.tolist(), self._value(factor))} AS INTEGER)"

    def _looked_up(self, table: Floats, place: str) -> str:
        if len(table) <= self._engine.longest_lookup:
            return self._engine.lookup(table.tolist(), place)
        listed = pa.table({"place": np.arange(len(table)), "coefficient": table})
        self._lists.append((self._engine.upload_table("estimation/models/coefficients", listed), place))
        return f"listed{len(self._lists)}"

    def trees(self, trees: Trees | None, layout: Layout, times: float) -> str:
        if trees is None:
            return self.number(0)

        def branch(nodes: Any, at: int) -> str:
            node = nodes[at]
            if node["is_leaf"]:
                return self.number(node["value"] * times)
            value = self._feature(trees.features[node["feature_idx"]])
            left, right = branch(nodes, node["left"]), branch(nodes, node["right"])
            if np.isinf(node["num_threshold"]):
                return f"CASE WHEN {value} IS NULL THEN {right} ELSE {left} END"
            if node["missing_go_to_left"]:
                return f"CASE WHEN {value} > {self.number(node['num_threshold'])} THEN {right} ELSE {left} END"
            return f"CASE WHEN {value} <= {self.number(node['num_threshold'])} THEN {left} ELSE {right} END"

        cases = []
        for fold in range(FOLDS):
            start, grown = trees.nodes(fold)
            cases.append(
                f"WHEN {fold} THEN {balanced_sum([self.number(start * times), *(branch(n, 0) for n in grown)])}"
            )
        return f"CASE {layout.fold(self._engine)} % {FOLDS} {' '.join(cases)} END"

    def _feature(self, feature: Feature) -> str:
        if feature not in self._features:
            value = self._value(feature)
            ranked = value if feature.ranks is None else self._engine.lookup(feature.ranks.tolist(), value)
            self._features[feature] = f"feature{len(self._features)}", ranked
        return self._features[feature][0]

    def statement(self, rows: object, columns: Sequence[str], scores: Mapping[str, str]) -> Statement:
        """The rows' `columns`, and the scores, which are NULL for an excluded row."""
        indexes = {name: self.sum(index) for name, index in self._indexes.items()}
        return self._engine.sql(
            "estimation/models/scores",
            rows=rows,
            columns=columns,
            lists=self._lists,
            indexes=indexes,
            derived={name: v.derivation.sql(self._engine) for v, name in self._derived.items() if v.derivation},
            early=[position for curve, position in self._curves.items() if curve.variable is not INDEX],
            late=[position for curve, position in self._curves.items() if curve.variable is INDEX],
            shared=self._shared,
            features=dict(self._features.values()),
            scores=scores,
            has_excluded=self._has_excluded,
        )

    @property
    def tables(self) -> list[Table]:
        """To drop once the statement has run."""
        return [table for table, _ in self._lists]


def score_units(engine: Engine, units: Table, layout: Layout, models: Models, blocks: Blocks | None) -> Table:
    """A copy of the units with their `prognosis` (the centred outcome without treatment), `lift` and `log_odds`."""
    writer = ScoreWriter(engine, models.selection.index, layout.has_excluded)
    untreated, lift = predictions(writer, engine, units, layout, models)
    scores = {models.untreated_column: untreated, "lift": lift} | layout.given_scores(engine)
    if "log_odds" not in scores:
        scores["log_odds"] = writer.sum(models.treatment)
    if blocks:
        query = engine.sql(
            "estimation/models/blocks",
            scored=writer.statement(units, layout.unit_columns, scores | {"one_sided": writer.sum(models.one_sided)}),
            columns=[*layout.unit_columns, *scores],
            singles=list(scores) if models.allows_single_precision else [],
            blocks=blocks,
            scores={
                "log_odds": _in_two_steps(engine, "log_odds", blocks.log_odds_cuts),
                "prognosis": _in_two_steps(engine, "prognosis", blocks.prognosis_cuts),
            },
        )
    else:
        query = writer.statement(units, layout.unit_columns, scores)
    scored = engine.materialise_copy(query, units)
    engine.drop(*writer.tables)
    return scored


def _in_two_steps(engine: Engine, score: str, cuts: Floats) -> tuple[str, str]:
    """SQL for a score's band, and for its bin given that. One CASE with a branch for every bin is far slower."""
    width = 1 << len(cuts).bit_length() // 2
    bands = len(cuts) // width + 1
    by_band = np.pad(cuts, (0, bands * width - len(cuts)), constant_values=_BEYOND_ANY_SCORE).reshape(bands, width)
    band = by_halving(score, [engine.finite(cut) for cut in by_band[:-1, -1].tolist()], str)
    inner = [engine.lookup(column.tolist(), f"{score}_band") for column in by_band.T[:-1]]
    return band, f"{score}_band * {width} + {by_halving(score, inner, str)}"


def predictions(writer: ScoreWriter, engine: Engine, units: object, layout: Layout, models: Models) -> tuple[str, str]:
    """SQL for the centred outcome without treatment, and for what the treatment adds."""
    return _outcome_sql(writer, layout, models, _with_every_level_fitted(engine, units, layout, models))


def _outcome_sql(writer: ScoreWriter, layout: Layout, models: Models, outcome: Coefficients) -> tuple[str, str]:
    parts = [{term: table for term, table in outcome.items() if term.treated_only == only} for only in (False, True)]
    prognosis, lift = (
        f"{writer.sum(part, models.scale)} + {writer.trees(trees, layout, models.scale)}"
        for part, trees in zip(parts, models.trees, strict=True)
    )
    return f"{writer.number(models.centre)} + {prognosis}", lift


def _with_every_level_fitted(engine: Engine, units: object, layout: Layout, models: Models) -> Coefficients:
    """A sample has few rows of each of very many levels, so their effects are fitted again on the whole table."""
    outcome, selection = dict(models.outcome), models.selection
    wide = [
        term for term in selection.design.columns if term in selection.design.wide and term.size > MOST_DENSE_LEVELS
    ]
    for term in wide if models.stands_for.max() > 1 else ():
        writer = ScoreWriter(engine, selection.index, layout.has_excluded)
        prognosis, lift = _outcome_sql(
            writer, layout, models, {t: table for t, table in outcome.items() if t is not term}
        )
        scores = {
            "level": term.factors[0].variable.sql,
            "residual": f"{layout.outcome_sql(engine)} - ({prognosis}) - arm * ({lift})",
        }
        query = engine.sql("estimation/models/level_residuals", scored=writer.statement(units, ["arm"], scores))
        level, count, total = (column.to_numpy() for column in engine.arrow(query).columns)
        engine.drop(*writer.tables)
        outcome[term] = np.zeros(term.size)
        outcome[term][level] = total / models.scale / (count + selection.outcome.penalties[term])
    return outcome
