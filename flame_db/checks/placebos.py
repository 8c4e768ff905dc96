"""Effects where there can be none: on a placebo outcome, or in a panel's periods before the start."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from flame_db.common.text import number
from flame_db.errors import listing
from flame_db.estimation.intervals import LEVEL, interval_of
from flame_db.options.estimating import GateOptions
from flame_db.record.effects import EffectFigures, estimand_between_arms, estimand_words
from flame_db.record.panel import Change, Period
from flame_db.record.run import Record
from flame_db.record.verdict import Check
from flame_db.record.wording import in_prose, quoted

# Chance goes beyond this level in one sound study of 2,000, which for one test is 3.5 standard errors.
_STRONG_LEVEL = 0.9995
# A placebo's effect matters if it is this many standard deviations, or this share of a real effect in theirs.
_LARGE_IN_DEVIATIONS = 0.1
_LARGE_SHARE_OF_EFFECT = 0.2
_NEGLIGIBLE_IN_DEVIATIONS = 0.01
_ROUNDING = 1e-9
_MOST_NAMED = 6


def check_placebos(record: Record, gates: GateOptions) -> Iterator[Check]:
    """Its figure is the greatest effect on a placebo, in standard errors."""
    if record.panel or record.assessment or record.level:
        return
    sizes = {}
    for name, effects in record.placebos.items():
        effect = effects[estimand_between_arms(effects)]
        if effect.estimate is not None and effect.std_error:
            sizes[name] = abs(effect.estimate) / effect.std_error
            yield from _of_one_placebo(record, name, sizes[name], gates.max_placebo)
        elif gates.max_placebo is not None:
            yield Check("placebo", "failed", f"The placebo {name!r} has no interval, so --max-placebo cannot be met.")
    if sizes:
        text = f"No effect is seen on {in_prose(list(map(quoted, sizes)))}, as it should be."
        yield Check("placebo", "passed", text, max(sizes.values()), gates.max_placebo)
    else:
        yield Check("placebo", "not checked", "Give --placebo an outcome that the treatment cannot have moved.")


def _of_one_placebo(record: Record, name: str, size: float, most: float | None) -> Iterator[Check]:
    effects = record.placebos[name]
    estimand = estimand_between_arms(effects)
    effect = effects[estimand]
    found = (
        f"The placebo {name!r} shows an {estimand_words(estimand)} of {number(effect.estimate, 3)} (95% interval "
        f"{number(effect.ci_low, 3)} to {number(effect.ci_high, 3)}), though the treatment cannot have moved it."
    )
    remedy = "Match on more of what sways the treatment, the placebo included if it came before."
    fault = f"{found} That points to hidden confounding, which biases the other estimates too. {remedy}"
    limit = _critical_size(effect.degrees_of_freedom, _STRONG_LEVEL ** (1 / len(record.placebos)))
    if most is not None and size > most:
        yield Check(
            "placebo", "failed", f"{fault} It is {size:.3g} standard errors; --max-placebo is {most:g}.", size, most
        )
    elif most is None and size > limit and _matters(effect, record):
        yield Check("placebo", "failed", fault, size, limit)
    elif effect.is_clear_among_others:
        text = f"{found} That may be chance, or some hidden confounding. {remedy}"
        yield Check("placebo", "caution", text, size, limit if most is None else most)


def _in_deviations(effect: EffectFigures) -> float:
    return abs(effect.estimate or 0.0) / effect.outcome_sd if effect.outcome_sd else 0.0


def _matters(placebo: EffectFigures, record: Record) -> bool:
    size = _in_deviations(placebo)
    if size > _LARGE_IN_DEVIATIONS or not placebo.outcome_sd:
        return True
    real = [effects[estimand_between_arms(effects)] for effects in record.real_outcomes.values()]
    least_real = min(map(_in_deviations, real), default=0.0)
    return size > _NEGLIGIBLE_IN_DEVIATIONS and size > _LARGE_SHARE_OF_EFFECT * least_real


def _critical_size(freedom: float | None, level: float) -> float:
    """In standard errors."""
    _, high = interval_of(0.0, 1.0, freedom or 1.0, level) or (0.0, 0.0)
    return high


def check_trends(record: Record, gates: GateOptions) -> Iterator[Check]:
    """Its figure is the greatest difference before the start, in standard errors."""
    if not record.panel:
        return
    periods, mean = checked_periods(record.event_study), record.panel.before
    if not (periods and mean and record.effects):
        lacking = "No earlier period has an interval to check the trends by"
        if not any(period.is_check for period in record.event_study):
            lacking = "There is no earlier period to check the trends in"
        yield Check("trends", "not checked", f"{lacking}, so nothing shows that they were parallel.")
        return
    att = record.effects["att"]
    figure = max(_size(change) for change in (mean, *periods))
    if record.panel.is_flat_before:
        yield Check("trends", "passed", "Before the start, the arms moved together.", figure)
        return
    off = [change.period for change in departures(periods, mean, att, LEVEL) if isinstance(change, Period)]
    which = f", and periods {listing(off, _MOST_NAMED)} differ from 0" if off else ""
    found = f"The periods before the start are not flat: their mean difference is {number(mean.estimate, 3)}{which}."
    remedy = "Match on what drives the trends, or give --anticipation."
    least_that_matters = _LARGE_SHARE_OF_EFFECT * abs(att.estimate or 0.0)
    limit = _critical_size(mean.degrees_of_freedom, (1 + _STRONG_LEVEL) / 2)
    if any(
        abs(change.estimate or 0.0) > least_that_matters for change in departures(periods, mean, att, _STRONG_LEVEL)
    ):
        cause = "The arms were already moving apart, or the treatment was foreseen, and the effects include that."
        yield Check("trends", "failed", f"{found} {cause} {remedy}", figure, limit)
    else:
        cause = "That may be chance, or small beside the effect."
        yield Check("trends", "caution", f"{found} {cause} {remedy}", figure, limit)


def checked_periods(event_study: Sequence[Period]) -> list[Period]:
    return [period for period in event_study if period.is_check and period.std_error]


def departures(periods: Sequence[Period], mean: Change, att: EffectFigures, level: float) -> list[Change]:
    """Those that differ from 0. Half of the chance of an error goes to the mean, and half to the periods one by one."""
    halved = (1 + level) / 2
    tests = [(mean, halved), *((period, halved ** (1 / len(periods))) for period in periods)]
    rounding = _ROUNDING * (att.outcome_sd or 0.0)
    return [
        change
        for change, its_level in tests
        if _size(change) > _critical_size(change.degrees_of_freedom, its_level) and abs(change.estimate or 0) > rounding
    ]


def _size(change: Change) -> float:
    """In standard errors."""
    return abs(change.estimate or 0.0) / change.std_error if change.std_error else 0.0
