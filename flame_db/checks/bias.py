"""The bias that the models may have left, that from controls who were treated later, and that which cannot be seen."""

from __future__ import annotations

import math
from collections.abc import Iterator

from flame_db.common.text import number, share
from flame_db.estimation.diagnostics import SOME_BIAS
from flame_db.estimation.later_treatment import MOST_OF_THE_WINDOW
from flame_db.options.estimating import GateOptions
from flame_db.record.effects import ByEstimand, estimand_words, main_effect
from flame_db.record.run import Record
from flame_db.record.verdict import HIDDEN_CONFOUNDING, Check
from flame_db.record.wording import Amounts, quoted

# In standard errors of sampling. The figure is rough, and past this the interval that it widens cannot be trusted.
MOST_BIAS = 2.0
# Past this share of their window under treatment, an estimate leans on an assumption about the controls.
_MUCH_OF_THE_WINDOW = 0.15


def check_bias(record: Record, gates: GateOptions) -> Iterator[Check]:
    """Its figure is the greatest bias, in standard errors of sampling."""
    if record.assessment or (record.level and record.level.left_out):
        return
    limit = MOST_BIAS if gates.max_bias is None else gates.max_bias
    figures = []
    for outcome, effects in record.real_outcomes.items():
        if all(effect.bias is None for effect in effects.values()):
            continue
        sizes = _bias_in_errors(effects)
        figures.append(figure := max(sizes.values(), default=0.0))
        if figure > min(SOME_BIAS, limit):
            on = "" if outcome == record.outcome else f"For {outcome!r}: "
            yield _of_models(on, effects, sizes, limit, is_given=gates.max_bias is not None)
    yield from _of_later_treatment(record)
    if figures:
        yield Check(
            "bias", "passed", "The models show no clear sign of a pattern that they missed.", max(figures), limit
        )
    else:
        yield Check("bias", "not checked", "The estimates use no model whose bias can be measured.")


def _bias_in_errors(effects: ByEstimand) -> dict[str, float]:
    """The standard error includes the bias, so that is taken out of it."""
    return {
        name: 1 / math.sqrt(max(min(effect.std_error / abs(effect.bias), 1e100) ** 2 - 1, 1e-18))
        for name, effect in effects.items()
        if effect.bias and effect.std_error
    }


def _of_models(on: str, effects: ByEstimand, sizes: dict[str, float], limit: float, is_given: bool) -> Check:
    large = " and ".join(
        f"{number(effects[name].bias, 2)} in the {estimand_words(name)} ({number(size, 2)} times its sampling error)"
        for name, size in sizes.items()
        if size > min(SOME_BIAS, limit)
    )
    found = (
        f"{on}A bias of about {large} may be left: the outcome and the treatment depend on the covariates in ways that "
        "the models resolve only in part."
    )
    remedy = "If a score or a rule chose the treated, give it as --propensity, or add it as a covariate with --query."
    figure = max(sizes.values())
    if figure <= limit:
        return Check("bias", "caution", f"{found} The intervals are widened by it. {remedy}", figure, limit)
    why = f"--max-bias is {limit:g}." if is_given else "The true error can be several times as large."
    return Check("bias", "failed", f"{found} {why} {remedy}", figure, limit)


def _of_later_treatment(record: Record) -> Iterator[Check]:
    for name, crossover in record.later_treatment.items():
        if name not in record.real_outcomes or crossover.share_of_window <= _MUCH_OF_THE_WINDOW:
            continue
        found = (
            f"The matched controls spent {crossover.share_of_window:.0%} of the window of {name!r} under treatment "
            "themselves"
        )
        if crossover.share_of_window >= MOST_OF_THE_WINDOW:
            yield Check("bias", "failed", f"{found}, which hides most of the effect. Choose a shorter window.")
        else:
            yield Check("bias", "caution", f"{found}. A shorter window would rest less on them.")


def notices_of_later_treatment(record: Record) -> Iterator[str]:
    """For the first outcome that is corrected for it, and the first that is not."""
    effects, told = record.real_outcomes | record.placebos, set()
    for name, crossover in record.later_treatment.items():
        estimate, is_corrected = main_effect(effects[name]).estimate, crossover.factor != 1
        if not crossover.treated_later or estimate is None or is_corrected in told:
            continue
        told.add(is_corrected)
        text = (
            f"{crossover.treated_later:,} of {crossover.controls:,} matched controls "
            f"({share(crossover.treated_later, crossover.controls)}) were treated during the window of {name!r}, and "
            "stay controls."
        )
        if is_corrected:
            yield (
                f"{text} That dilutes the arms' difference of {number(estimate / crossover.factor, 3)}, so it is "
                f"multiplied by {crossover.factor:.3f}, on the assumption that they gained as much in a day as the "
                "treated did."
            )
        else:
            yield f"{text} Its effect is therefore that of treatment on the index date, against none by then."


def hidden_confounding(record: Record) -> Iterator[Check]:
    """Its figure is how many times as strong as the strongest covariate a confounder must be to erase the ATT."""
    if not (record.groups and record.real_outcomes):
        return
    text, figure = "No table can show whether there is any.", None
    if record.instrument:
        text = f"No table can show that {record.instrument.name!r} sways the outcome only through {record.treatment!r}."
    strongest = record.sensitivity.benchmarks[0] if record.sensitivity else None
    if strongest and strongest.low != strongest.high:
        amounts, figure = Amounts.of(record), strongest.times_to_erase
        text = (
            f"One as strong as {quoted(strongest.covariate)} could move the effect to between "
            f"{amounts.change(strongest.low)} and {amounts.change(strongest.high)}."
        )
        if figure and (strongest.low > 0 or strongest.high < 0):
            text += f" To erase it, one must be {number(figure, 2)} times as strong."
    yield Check(HIDDEN_CONFOUNDING, "not checked", text, figure)
