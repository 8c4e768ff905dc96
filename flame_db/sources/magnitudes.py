"""Numbers too large or too small to square, outcomes that do not vary, and those on which 0 is no origin."""

from __future__ import annotations

import math
import re

from flame_db.common.text import number, spelled
from flame_db.errors import InputError

# A double reaches from about 1e-308 to 1e308. A variance multiplies squared outcomes by squared weights, and the
# degrees of freedom take a weight to the fourth power.
LARGEST_VALUE = 1e60
SMALLEST_VALUE = 1e-30
_LARGEST_WEIGHT = 1e15
_WIDEST_WEIGHTS = 1e30
# A covariate is only ever squared.
_LARGEST_COVARIATE = 1e120
_SMALLEST_COVARIATE = 1e-120
_NAMES_A_LOG_OR_A_CHANGE = re.compile(
    r"(?i)^(l|z)[_ ]|(^|[_ (])(ln|log|log2|log10|change|chg|diff|delta|growth)([_ ()]|$)"
)
# An amount may have a few refunds. An outcome that reaches this share of its greatest value below 0 is a balance.
_MOST_BELOW_ZERO = 0.5


def has_natural_origin(name: str, ends: tuple[float, float]) -> bool:
    """Whether a share of the outcome means anything, given its least and greatest value."""
    return not _NAMES_A_LOG_OR_A_CHANGE.search(name) and -ends[0] < _MOST_BELOW_ZERO * ends[1]


def _power_of_two_below(size: float) -> float:
    """Dividing by it changes no digit."""
    return math.ldexp(0.5, math.frexp(size)[1])


def unit_for(ends: tuple[float, float]) -> float:
    """What to divide an outcome by, given its least and greatest value. It is 1 unless the outcome is tiny."""
    size = max(map(abs, ends))
    return _power_of_two_below(size) if 0 < size < SMALLEST_VALUE else 1.0


def weight_unit_for(name: str, least: float, least_positive: float, greatest: float) -> float:
    """What to divide the sampling weights by. Only their ratios matter."""
    if least < 0 or math.isinf(greatest):
        raise InputError(f"--sample-weight {name!r} has negative or infinite values. Correct them.")
    if greatest / _WIDEST_WEIGHTS > least_positive:
        raise InputError(
            f"--sample-weight {name!r} runs from {number(least_positive)} to {number(greatest)}, which is too far "
            "apart to add up. Set the lightest to 0 with --query."
        )
    return 1.0 if 1 / _LARGEST_WEIGHT <= greatest <= _LARGEST_WEIGHT else _power_of_two_below(greatest)


def check_range(name: str, low: float | None, high: float | None, where: str) -> None:
    if low is None or high is None:
        raise InputError(f"{name!r} has no value in any row of {where} that takes part. Choose another column.")
    if max(-low, high) > LARGEST_VALUE:
        raise InputError(
            f"The outcome {name!r} has infinite or huge values in {where}. Remove or replace them with --query."
        )


def check_can_be_squared(name: str, low: float, high: float) -> None:
    """For a covariate, given its least and greatest value. An infinite one can still be a category."""
    size = max((abs(end) for end in (low, high) if math.isfinite(end)), default=0.0)
    if size > _LARGEST_COVARIATE:
        raise InputError(
            f"{name!r} has a value as large as {number(size)}, which is too large to compute with. If it stands for "
            "missing, give it with --na; otherwise rescale the column with --query."
        )
    if 0 < size < _SMALLEST_COVARIATE and math.isfinite(high - low):
        raise InputError(
            f"No value of {name!r} is larger than {number(size)}, which is too small to compute with. Rescale the "
            "column with --query."
        )


def check_not_tiny(name: str, ends: tuple[float, float]) -> None:
    """For the kinds of run that cannot work in other units than the user's."""
    if unit_for(ends) != 1:
        raise InputError(
            f"No value of {name!r} is larger than {number(max(map(abs, ends)))}, which is too small for this kind of "
            "run. Multiply it with --query."
        )


def does_not_vary(name: str, value: float, where: str) -> str:
    return f"The outcome {name!r} is {spelled(value)} in every row of {where}"


def check_varies(name: str, ends: tuple[float, float], where: str) -> None:
    """An empty feed gives such an outcome, and a scheduled job must not publish it as an effect of 0."""
    if ends[0] == ends[1]:
        raise InputError(
            f"{does_not_vary(name, ends[0], where)}, so it can show no effect. Check that its data has arrived."
        )
