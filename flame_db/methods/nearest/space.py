"""What makes two units near, and what forbids a pair: blocks, axes with their calipers, and dates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from flame_db.engines.base import Engine, Statement
from flame_db.errors import InputError
from flame_db.matching.dimensions import exact_mask
from flame_db.methods.nearest.options import SCORE, NearestOptions
from flame_db.methods.problem import Problem
from flame_db.options.values import Width
from flame_db.sources.drawing import warn_of_ineligible_treated
from flame_db.sources.magnitudes import LARGEST_VALUE
from flame_db.sources.roles import Roles
from flame_db.sources.values import DAY, Slot

FAR = 1e200
_INFINITE = 1e100
# As a share of a value: a few steps in the last digit of a double.
_ROUNDING = 2e-15


@dataclass(frozen=True)
class Axis:
    name: str
    sql: str
    # Its caliper, in the units of `sql`.
    width: float | None = None
    # A difference of this size adds 1 to the squared distance. With None, it has no part in nearness.
    scale: float | None = None
    spread: float = 0.0
    largest: float = 0.0
    # What one of the user's units is.
    unit: float = 1.0
    column: str = "x"
    # For a caliper that is a share of the treated unit's value. `width` is then the widest that it gets.
    share: float | None = None

    @property
    def reach(self) -> float:
        """Its caliper, allowing for rounding: 25.3 is within 0.5 of 24.8."""
        if self.width is None:
            return FAR
        return self.width + _ROUNDING * (self.largest + self.width) if self.width else 0.0

    @property
    def tightness(self) -> float:
        return 0.0 if self.width is None else self.spread / self.width if self.width else FAR

    def reach_sql(self, engine: Engine, treated_value: str) -> str:
        if self.share is None:
            return engine.literal(self.reach)
        return f"({engine.literal(self.share + _ROUNDING)} * abs({treated_value}))"

    def scale_sql(self, engine: Engine, treated_value: str) -> str:
        if self.share is None or self.scale != self.width:
            return engine.literal(self.scale)
        return f"coalesce(NULLIF({self.reach_sql(engine, treated_value)}, 0), 1)"

    def allowed_controls(self, engine: Engine, treated_value: str) -> tuple[str, str]:
        """SQL for the least and greatest value within its caliper. Neither falls as the treated unit's value rises."""
        reach = self.reach_sql(engine, treated_value)
        return f"{treated_value} - {reach}", f"{treated_value} + {reach}"

    def allowed_treated(self, engine: Engine, control_value: str) -> tuple[str, str]:
        """The same for the treated whom a control can serve."""
        if self.share is None:
            return self.allowed_controls(engine, control_value)
        ends = ", ".join(f"{control_value} / {engine.literal(1 + sign * (self.share + _ROUNDING))}" for sign in (1, -1))
        return f"least({ends})", f"greatest({ends})"


@dataclass(frozen=True)
class Space:
    # Every unit that takes part: unit, arm, draw, is_complete, the keys, the axes' columns, moment, opens and closes.
    everyone: Statement
    # Those that have every value that is matched on.
    points: Statement
    keys: Sequence[str]
    # The first leads: units are sorted along it.
    axes: Sequence[Axis]
    is_dated: bool
    # What nearness is by, in words.
    nearness: str

    @property
    def calipers(self) -> list[Axis]:
        return [axis for axis in self.axes if axis.width is not None]

    @property
    def can_serve(self) -> str:
        """Which points can be controls."""
        return "opens <= closes" if self.is_dated else "arm = 0"


def learns_scores(options: NearestOptions, roles: Roles) -> bool:
    """Unless --score is given, or the calipers and --exact are all there is to match on."""
    if options.score is not None:
        return False
    is_on_score = SCORE in options.caliper and SCORE not in roles.measured
    return is_on_score or bool(roles.scores) or not set(roles.covariates) <= {*roles.exact, *roles.measured.values()}


def space_of(problem: Problem[NearestOptions]) -> Space:
    engine, roles = problem.engine, problem.study.roles
    axes, nearness = _axes(problem)
    axes = [replace(axis, column=f"x{at or ''}") for at, axis in enumerate(axes)]
    mask, zero = exact_mask(problem.layout, roles.exact), engine.literal(0.0)
    keys = {f"block{at}": f"({word} & {bits})" for at, (word, bits) in enumerate(mask.kept.items())} or {"block": "0"}
    # Adding 0 turns −0 into 0.
    columns = keys | {axis.column: f"({axis.sql} + {zero})" for axis in axes} | (_dates(problem) or {"moment": zero})
    complete = [
        *(f"({word} & {bits}) = 0" for word, bits in mask.flags.items()),
        *(f"{axis.sql} IS NOT NULL" for axis in axes),
    ]
    everyone = engine.sql(
        "methods/nearest/points", units=problem.units, columns=columns, complete=f"({' AND '.join(complete)})"
    )
    points = engine.sql("sources/some_rows", rows=everyone, where="is_complete")
    return Space(everyone, points, list(keys), axes, roles.risk_sets is not None, nearness)


def _axes(problem: Problem[NearestOptions]) -> tuple[list[Axis], str]:
    engine, options, roles, slots = problem.engine, problem.options, problem.study.roles, problem.study.slots
    widths = {roles.measured[name]: width for name, width in options.caliper.items() if name in roles.measured}
    on_score = None if SCORE in roles.measured else options.caliper.get(SCORE)
    axes = {name: _of_column(engine, slots[name]) for name in widths}
    scores: list[Axis] = []
    if options.score is not None:
        name = roles.measured[options.score]
        if on_score and name in widths:
            raise InputError(f"--caliper has two widths for {name!r}, which is the score. Give one.")
        scores, nearness = [_of_column(engine, slots[name])], name
        on_score = widths.pop(name, on_score)
        axes.pop(name, None)
    elif learns_scores(options, roles):
        # A plain width is a difference in chance. Sums differ in their last digits between engines.
        is_chance = on_score is not None and not on_score.in_sd
        propensity = "1 / (1 + exp(-least(greatest(log_odds, -30), 30)))" if is_chance else "log_odds"
        scores, nearness = [Axis(SCORE, f"floor({propensity} * 1e9 + 0.5) / {engine.literal(1e9)}")], "the propensity"
        if problem.layout.predicted:
            scores.append(Axis("prognosis", "prognosis"))
            nearness += " and the prognosis"
    else:
        nearness = ", ".join(axes) or "chance"
    measured = _measured(problem, [*scores, *axes.values()])
    # Only the first score can have a caliper.
    asked = [*(on_score if at == 0 else None for at in range(len(scores))), *widths.values()]
    found = []
    for at, (axis, width) in enumerate(zip(measured, asked, strict=True)):
        axis_width = None if width is None else _in_axis_units(width, axis)
        scale = (axis.spread if at < len(scores) else None) if scores else axis_width
        if axis.sql == "prognosis" and axis.spread:
            step = engine.literal(axis.spread * 1e-6)
            axis = replace(axis, sql=f"floor(prognosis / {step} + 0.5) * {step}")
        found.append(
            replace(axis, width=axis_width, scale=scale or None, share=(width.share or None) if width else None)
        )
    if not scores:
        found.sort(key=lambda axis: (not axis.scale, -axis.tightness, axis.name))
    return found or [Axis("chance", engine.literal(0.0))], nearness


def _in_axis_units(width: Width, axis: Axis) -> float:
    if width.share is None:
        return width.size * (axis.spread if width.in_sd else axis.unit)
    if axis.unit != 1:
        raise InputError(f"{axis.name!r} is a date, which has no per cent. Give its --caliper in days.")
    return width.share * axis.largest


def _of_column(engine: Engine, slot: Slot) -> Axis:
    return Axis(slot.name, slot.number(engine), unit=DAY if slot.is_date else 1.0)


def _measured(problem: Problem[NearestOptions], axes: Sequence[Axis]) -> list[Axis]:
    if not axes:
        return []
    query = problem.engine.sql("methods/nearest/axis_sizes", units=problem.units, axes=axes, infinite=_INFINITE)
    found = [float(value or 0) for value in problem.engine.row(query)]
    for axis, largest in zip(axes, found[len(axes) :], strict=True):
        if largest >= _INFINITE:
            raise InputError(
                f"{axis.name!r} has infinite values, which are near to nothing. Replace them with --query."
            )
    return [
        replace(axis, spread=float(f"{spread:.8g}"), largest=largest)
        for axis, spread, largest in zip(axes, found, found[len(axes) :], strict=False)
    ]


def _dates(problem: Problem[NearestOptions]) -> dict[str, str]:
    """A unit's own date as its moment, and the first and last moment at which it can be a control."""
    engine, study, roles = problem.engine, problem.study, problem.study.roles
    if roles.risk_sets is None:
        return {}
    index, (first, last) = (
        study.slots[roles.risk_sets],
        (study.slots[name] if name else None for name in roles.eligible),
    )

    def before(value: str) -> str:
        return f"({value} - abs({value}) * {engine.literal(_ROUNDING)} - {engine.literal(1 / FAR)})"

    def through(slot: Slot) -> str:
        is_whole_day = (slot.kind, index.kind) == ("date", "timestamp")
        return before(f"({slot.number(engine)} + {DAY})") if is_whole_day else slot.number(engine)

    def count(where: str) -> int:
        return engine.count_where(problem.units, f"arm = 1 AND ({where})")[0]

    moment = index.number(engine)
    opens = f"coalesce({first.number(engine)}, {engine.literal(-FAR)})" if first else engine.literal(-FAR)
    ends = [engine.literal(FAR), *(through(slot) for slot in [last] if slot)]
    if first or last:
        warn_of_ineligible_treated(count(f"{moment} < {opens} OR {moment} > {ends[-1]}"), problem.notes)
    if study.follow_up:
        # Controls may end on the set's date only if the treated do.
        end = study.follow_up.time
        _check_finite(problem, end)
        is_inclusive = count(f"{end.number(engine)} <= {moment}")
        ends.append(through(end) if is_inclusive else before(end.number(engine)))
    return {"moment": moment, "opens": opens, "closes": f"least({', '.join([*ends, before(moment)])})"}


def _check_finite(problem: Problem[NearestOptions], end: Slot) -> None:
    engine = problem.engine
    rows = engine.sql("sources/some_rows", rows=problem.units, where="arm IS NOT NULL")
    ((low, high),) = engine.ranges(rows, end.number(engine))
    if max(-low, high) > LARGEST_VALUE:
        raise InputError(
            f"{end.name!r} has infinite or huge values. For a unit that is still followed, give the last date of "
            "follow-up, with --query."
        )
