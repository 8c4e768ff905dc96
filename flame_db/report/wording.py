"""The answer in plain sentences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from flame_db.common.text import counted, number, share, spelled
from flame_db.record.effects import ITT, TAKE_UP, EffectFigures, Interval, estimand_words, main_effect
from flame_db.record.run import Record
from flame_db.record.wording import Amounts, clipped, quoted
from flame_db.report.doses import ABOUT_THE_CURVE, level_sentence, slope_sentence
from flame_db.report.instruments import about_compliers, for_whom

_ASSUMED = "It is a causal effect only if the covariates hold everything that sways both treatment and outcome."
OWN_ARM = (
    "Each ATT is about its own arm's units. So two arms' ATTs may differ because of who is in them, and their "
    "difference is not the effect of one treatment against the other."
)
COMPETING = (
    "Other events compete with this one. The risk is its cumulative incidence, the time lost is the area under that, "
    "and the hazard ratio is cause-specific. A treatment can lower the risk just by raising a competing one, so check "
    "those too."
)
CENSORING = (
    "Censoring is assumed to say nothing of a unit's risk beyond what the covariates do. If those who leave early are "
    "sicker or healthier in other ways, the curves are biased."
)


@dataclass(frozen=True)
class Answer:
    sentence: str
    interval: str
    about: str
    # The interval, short enough to end the sentence.
    brief: str = ""

    @property
    def headline(self) -> str:
        return f"{self.sentence[:-1]} ({self.brief})." if self.brief else self.sentence


def first_few(texts: Sequence[str], room: int = 600) -> list[str]:
    """As many as fit, and then a count of the rest."""
    shown: list[str] = []
    for text in texts:
        if shown and len(text) > room:
            return [*shown, f"and {len(texts) - len(shown):,} more"]
        shown.append(clipped(text, room))
        room -= len(text) + 2
    return shown


def agreement_sentence(record: Record) -> str:
    """How well the treated are matched. Empty if none is."""
    rows, covariates = record.agreement, len(record.covariates)
    matched, on_some = (sum(row.treated for row in rows if row.agrees_on >= least) for least in (0, 1))
    if not matched:
        return ""
    so_far = accumulate(row.treated for row in rows)
    median = next(row.agrees_on for row, count in zip(rows, so_far, strict=True) if 2 * count >= matched)
    if all(row.agrees_on == covariates for row in rows if row.treated):
        return "Every matched treated unit agrees with its controls on every covariate."
    # A score that has a single bin holds nothing equal.
    bins = {"prognosis": record.rounds[0].prognosis_bins, "propensity": record.rounds[0].propensity_bins}
    binned = [name for name, count in bins.items() if (count or 1) > 1]
    scores = " and ".join(f"the {name}" for name in binned)
    if not on_some:
        return f"The matched treated agree with their controls on {f'{scores}, and on ' if scores else ''}no covariate."
    return (
        f"{f'Besides {scores}, half' if scores else 'Half'} of the matched treated agree with their controls on at "
        f"least {median} of {counted(covariates, 'covariate')}, and {share(on_some, matched)} on at least one."
    )


class Comparison(NamedTuple):
    """The main effect of one arm on one outcome."""

    arm: str | None
    outcome: str
    placebo: bool
    estimand: str
    effect: EffectFigures


def comparisons(record: Record) -> list[Comparison]:
    """None if the run has but one."""
    found: list[Comparison] = []
    if record.dose:
        return found
    for arm, of_arm in record.by_arm.items():
        if arm is None and not of_arm.outcomes:
            continue
        first = {of_arm.outcome: of_arm.effects} if of_arm.outcome and of_arm.effects else {}
        for name, effects in (first | of_arm.outcomes).items():
            found.append(Comparison(arm, name, name in of_arm.placebos, of_arm.estimand, effects[of_arm.estimand]))
    return found


def treatment_words(record: Record) -> str:
    options = record.options
    if "treatment_label" in options:
        return clipped(options["treatment_label"], 80)
    is_named = "treated_value" in options and not record.instrument
    value = f" = {clipped(options['treated_value'], 40)}" if is_named else ""
    return quoted(record.treatment) + value


def outcome_words(record: Record) -> str:
    options = record.options
    return clipped(options["outcome_label"], 80) if "outcome_label" in options else quoted(record.outcome)


def event_words(record: Record) -> str:
    options = record.options
    return quoted(record.event) + (f" = {clipped(options['event_value'], 40)}" if "event_value" in options else "")


def chance_of_event(record: Record) -> str:
    """Where a date says when it happened."""
    return f"the chance of {event_words(record)} within {spelled(record.horizon)} days"


def answer_of(record: Record) -> Answer:
    treatment, outcome, amounts = treatment_words(record), outcome_words(record), Amounts.of(record)
    if not record.effects:
        return _answer_of_several(record, treatment) if comparisons(record) else _answer_of_cohort(record, treatment)
    if record.dose or record.level:
        return _answer_of_dose(record, main_effect(record.effects), treatment, outcome)
    estimand, binary, units = record.estimand, record.binary_outcome, record.units
    figures = record.effects[estimand]
    effect: Interval = figures
    is_chance_of_event = record.has_date_of_event and figures.risk_difference is not None
    if is_chance_of_event and figures.risk_difference:
        effect, binary = figures.risk_difference, True
    scale = 100 if binary else 1
    if effect.estimate is None:
        why = "An arm has no outcome to compare" if record.groups else "No units could be matched"
        if record.instrument and record.effects[TAKE_UP].estimate == 0:
            why = "The instrument moved nobody"
        return Answer(f"{why}, so there is no estimate of the effect of {treatment}.", "", "")

    def spell(value: float) -> str:
        return number(value * scale, 3) if binary else amounts.amount(value)

    size = spell(abs(effect.estimate))
    unit = " percentage points" if binary else ""
    what = f"the chance of {outcome}" if binary else outcome
    if is_chance_of_event:
        what = chance_of_event(record)
    elif record.event:
        what = f"the time without {event_words(record)} ({outcome}, up to {spelled(record.horizon)})"
    change = f"{'raised' if effect.estimate > 0 else 'lowered'} {what} by {size}{unit} on average"
    if record.instrument:
        change += f", {for_whom(record.instrument)}"
        treatment = treatment if record.instrument.is_take_up_binary else f"each further unit of {treatment}"
    sentence = f"We estimate that {treatment} {'would have ' if estimand == 'atc' else ''}{change}."
    if not effect.estimate:
        sentence = f"The data show no effect of {treatment} on {what}: the estimate is 0."
    if figures.std_error == 0:
        interval = "The outcomes show no noise, so there is no interval."
        brief = "no interval, since the outcomes show no noise"
    elif record.instrument and effect.ci_low is None and record.effects[ITT].std_error:
        sentence = f"The data cannot tell the effect of {treatment} on {what}."
        interval = "The instrument may have moved nobody, so the 95% interval has no ends."
        brief = "the instrument is too weak for an interval"
    elif effect.ci_low is None or effect.ci_high is None:
        interval = "There are too few units for an interval, so this may be chance."
        brief = "too few units for an interval"
    else:
        low, high = spell(effect.ci_low), spell(effect.ci_high)
        interval = f"The 95% interval for the effect is {low} to {high}{unit}."
        brief = f"95% interval {low} to {high}"
        if effect.ci_low <= 0 <= effect.ci_high:
            signed = spell(effect.estimate)
            sentence = f"The data show no clear effect of {treatment} on {what}: the estimate is {signed}{unit}."
            interval += " It includes zero, which does not show that there is no effect."
    who, compared, took_part, missing = "treated units", figures.treated, units.treated, units.missing_treated
    if estimand == "atc":
        who, compared, took_part, missing = "controls", figures.control, units.control, units.missing_control
    about = (
        f"This is the {estimand_words(estimand)}. It is about the {compared:,} {who} that found a match"
        f"{' and have an outcome' if missing else ''}, "
        f"{share(compared, took_part)} of the {took_part:,} that took part. {_ASSUMED}"
    )
    if record.instrument:
        about = about_compliers(record, record.instrument, record.effects[TAKE_UP])
    if (panel := record.panel) and panel.is_of_cross_sections:
        about = (
            f"This is the ATT: the mean over the treated periods of {figures.treated:,} values of "
            f"{quoted(record.cluster)}, each weighted by its size. It is a causal effect only if, without the "
            "treatment, people of one kind would have had the same change there as elsewhere, and the covariates hold "
            "all that changed in who was sampled."
        )
    elif panel:
        about = (
            f"This is the ATT: the mean over their treated periods, for {figures.treated:,} of the "
            f"{panel.starters:,} units that start. It is a causal effect only if, without the treatment, their "
            "outcomes would have moved as their matched controls' did."
        )
    return Answer(sentence, interval, about, brief)


def _answer_of_dose(record: Record, effect: EffectFigures, dose: str, outcome: str) -> Answer:
    """For the whole curve, or for one of its levels."""
    amounts = Amounts.of(record)
    outcome = f"the chance of {outcome}" if record.binary_outcome else outcome
    if record.dose:
        sentence, spell = slope_sentence(dose, outcome, effect, record.dose, amounts), amounts.change
    else:
        assert record.level
        sentence, spell = level_sentence(outcome, record.level, amounts), amounts.level
    about = f"{ABOUT_THE_CURVE} {_ASSUMED.replace('It is a causal effect', 'They are causal')}"
    if effect.ci_low is None or effect.ci_high is None:
        return Answer(sentence, "", about)
    ends = f"{spell(effect.ci_low)} to {spell(effect.ci_high)}"
    return Answer(sentence, f"The 95% interval for that is {ends}.", about, f"95% interval {ends}")


def _answer_of_cohort(record: Record, treatment: str) -> Answer:
    units, arm = record.units, quoted(record.instrument.name) if record.instrument else treatment
    return Answer(
        f"{units.matched_treated:,} of {units.treated:,} units with {arm} are matched to controls.",
        "No outcome was given, so there is no effect yet.",
        "When there is one, `flame-db estimate` joins it to this run by the id.",
    )


def _answer_of_several(record: Record, treatment: str) -> Answer:
    real = [comparison for comparison in comparisons(record) if not comparison.placebo]
    if not real:
        return _answer_of_cohort(record, treatment)
    clear = [comparison for comparison in real if comparison.effect.is_clear_among_others]
    names = [
        " on ".join(quoted(name) for name in (comparison.arm, comparison.outcome) if name is not None)
        for comparison in clear
    ]
    return Answer(
        f"Of {counted(len(real), 'effect')} of {treatment} that we estimated, {len(clear) or 'none'} "
        f"{'are' if len(clear) > 1 else 'is'} clear{': ' if clear else ''}{', '.join(first_few(names, 200))}.",
        "Clear means that its interval leaves out zero, after allowing for their number.",
        (f"{OWN_ARM} " if record.has_arms else "") + _ASSUMED.replace("It is", "Each is"),
    )
