"""Rows that share a key, such as a customer's id, and are taken for strangers.

With m rows for each value of the key, the estimate's variance is too small by Moulton's factor

    1 + (m − 1) × the outcome's correlation within a value × the treatment's

The limits are our own heuristics.
"""

from __future__ import annotations

import math

from flame_db.common.notes import Notes
from flame_db.common.text import spelled
from flame_db.engines.base import Engine
from flame_db.sources.copying import SourceCopy
from flame_db.sources.screening import ScreenedRows
from flame_db.sources.values import Outcome, Slot

_JUDGED_ROWS = 200_000
# Primes, so that ids in steps of ten are sampled too.
_SAMPLING_STEPS = (1, 3, 7, 31, 127, 509, 2039, 8191)
_MOST_COMPARED = 12
# Fewer repeated values show no pattern.
_LEAST_REPEATED = 20
_LEAST_ROWS_FOR_A_VALUE = 1.1
# A covariate belongs to the key if it is the same within this share of its values.
_STEADY = 0.95
# The outcome's mean square between values over that within them.
_LEAST_RATIO = 1.3
# In standard errors of that ratio's logarithm.
_CLEAR = 4.0
# With this correlation, the treatment was given to the key's values whole.
_TREATED_WHOLE = 0.9
# A 95% interval then covers under 89%.
_MOST_FACTOR = 1.5


def check_repeated_keys(
    engine: Engine, screened: ScreenedRows, copied: SourceCopy, outcome: Outcome | None, notes: Notes
) -> bool:
    """Whether a key fails the check."""
    if copied.roles.cluster:
        return False
    return any(_check_key(engine, screened, copied, key, outcome, notes) for key in copied.possible_keys)


def _check_key(
    engine: Engine, screened: ScreenedRows, copied: SourceCopy, key: Slot, outcome: Outcome | None, notes: Notes
) -> bool:
    others = [copied.slots[name] for name in copied.roles.covariates if name != key.name][:_MOST_COMPARED]
    query = engine.sql(
        "sources/repeats",
        rows=screened.table,
        where=_sampled(engine, screened, key),
        key=key.sql,
        arm=screened.arm,
        others=[slot.value(engine) for slot in others],
        outcome=f"{outcome.number(engine)} - {engine.literal(screened.centre)}" if outcome else "0",
    )
    figures = [float(value or 0) for value in engine.row(query)]
    keys, repeated, rows, within, between, arm_within, arm_between, *steady = figures
    if repeated < _LEAST_REPEATED or rows <= _LEAST_ROWS_FOR_A_VALUE * keys:
        return False
    if outcome and between <= _LEAST_RATIO * within:
        return False
    size = rows / keys
    of_arm = _correlation(arm_within, arm_between, size)
    is_alike = 2 * sum(share > _STEADY for share in steady) >= len(others)
    if outcome:
        of_outcome = _correlation(within, between, size)
        is_clear = between > within * math.exp(_CLEAR * math.sqrt(2 / keys + 2 / (rows - keys)))
    else:
        # The outcomes that come later will be as alike as the covariates are.
        of_outcome, is_clear = 1.0, is_alike and bool(others)
    is_treated_whole = of_arm > _TREATED_WHOLE
    if not (is_alike or (is_treated_whole and is_clear)):
        return False
    factor = 1 + (size - 1) * of_outcome * of_arm
    is_fault = is_clear and factor > _MOST_FACTOR and (is_treated_whole or key.name not in copied.roles.covariates)
    tell = notes.fail if is_fault else notes.caution
    tell(
        "data",
        f"The rows repeat by {key.name!r}, about {spelled(round(size, 1))} for each value, and are treated as "
        f"strangers, so the intervals are too narrow. Give --cluster {key.name}; or, if they follow each unit over "
        f"time, --id {key.name} and --time.",
        factor,
        _MOST_FACTOR,
    )
    return is_fault


def _sampled(engine: Engine, screened: ScreenedRows, key: Slot) -> str:
    """SQL for all the rows of some of the key's values."""
    where = f"{screened.arm} IS NOT NULL AND {key.sql} IS NOT NULL"
    steps = (step for step in _SAMPLING_STEPS if screened.table.rows / step <= _JUDGED_ROWS)
    one_in = next(steps, _SAMPLING_STEPS[-1])
    if one_in == 1:
        return where
    number = key.sql if key.kind == "integer" else engine.draw(key.as_text(engine))
    return f"{where} AND {number} % {one_in} = 0"


def _correlation(within: float, between: float, size: float) -> float:
    """Of two rows of one value, from the mean squares."""
    if between <= within:
        return 0.0
    return (between - within) / (between + (size - 1) * within)
