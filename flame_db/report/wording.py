"""The answer in plain sentences."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

from flame_db.common.text import counted, number, printable, share, spelled

_MOST_IN_PROSE = 30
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


def clipped(text: object, most: int) -> str:
    shown = printable(text)
    return shown if len(shown) <= most else f"{shown[: most - 1]}…"


def first_few(texts: Sequence[str], room: int = 600) -> list[str]:
    """As many as fit, and then a count of the rest."""
    shown: list[str] = []
    for text in texts:
        if shown and len(text) > room:
            return [*shown, f"and {len(texts) - len(shown):,} more"]
        shown.append(clipped(text, room))
        room -= len(text) + 2
    return shown


def in_prose(names: Sequence[str]) -> str:
    """As in "a, b and c". A very long list ends in a count."""
    shown = [clipped(name, 80) for name in names[:_MOST_IN_PROSE]]
    if len(names) > _MOST_IN_PROSE:
        shown.append(f"{len(names) - _MOST_IN_PROSE:,} more")
    return f"{', '.join(shown[:-1])} and {shown[-1]}" if len(shown) > 1 else "".join(shown)


def main_estimand(summary: Mapping[str, Any]) -> str:
    """The ATT, unless the run could give only another."""
    effects: Mapping[str, Any] = summary["effects"] or next(iter(summary.get("outcomes", {}).values()), {})
    return next((name for name, effect in effects.items() if effect["estimate"] is not None), "att")


def agreement_sentence(summary: Mapping[str, Any]) -> str:
    """How well the treated are matched. Empty if none is, or if the run did not record it."""
    rows, covariates = summary.get("agreement", ()), len(summary["covariates"])
    matched, on_some = (sum(row["treated"] for row in rows if row["agrees_on"] >= least) for least in (0, 1))
    if not matched:
        return ""
    so_far = accumulate(row["treated"] for row in rows)
    median = next(row["agrees_on"] for row, count in zip(rows, so_far, strict=True) if 2 * count >= matched)
    if all(row["agrees_on"] == covariates for row in rows if row["treated"]):
        return "Every matched treated unit agrees with its controls on every covariate."
    # A score that has a single bin holds nothing equal.
    binned = [name for name in ("prognosis", "propensity") if (summary["rounds"][0][f"{name}_bins"] or 1) > 1]
    scores = " and ".join(f"the {name}" for name in binned)
    if not on_some:
        return f"The matched treated agree with their controls on {f'{scores}, and on ' if scores else ''}no covariate."
    return (
        f"{f'Besides {scores}, half' if scores else 'Half'} of the matched treated agree with their controls on at "
        f"least {median} of {counted(covariates, 'covariate')}, and {share(on_some, matched)} on at least one."
    )


def has_arms(summary: Mapping[str, Any]) -> bool:
    return len(summary.get("arms", ())) > 1


class Compared(NamedTuple):
    """The main effect of one arm on one outcome."""

    arm: str | None
    outcome: str
    placebo: bool
    estimand: str
    effect: Mapping[str, Any]


def comparisons(summary: Mapping[str, Any]) -> list[Compared]:
    """None if the run has but one."""
    found = []
    for arm, arm_summary in summary["arms"].items() if has_arms(summary) else [(None, summary)]:
        estimand, further = main_estimand(arm_summary), arm_summary.get("outcomes", {})
        for name, effects in ({arm_summary["outcome"]: arm_summary["effects"]} | further).items():
            if effects and (arm is not None or further):
                placebo = name in further and arm_summary["outcome_details"][name]["placebo"]
                found.append(Compared(arm, name, placebo, estimand, effects[estimand]))
    return found


def quoted(name: object) -> str:
    return f"“{clipped(name, 80)}”"


def treatment_words(summary: Mapping[str, Any]) -> str:
    options = summary["options"]
    if "treatment_label" in options:
        return clipped(options["treatment_label"], 80)
    value = f" = {clipped(options['treated_value'], 40)}" if "treated_value" in options else ""
    return quoted(summary["treatment"]) + value


def outcome_words(summary: Mapping[str, Any]) -> str:
    options = summary["options"]
    return clipped(options["outcome_label"], 80) if "outcome_label" in options else quoted(summary["outcome"])


def event_words(summary: Mapping[str, Any]) -> str:
    options = summary["options"]
    return quoted(summary["event"]) + (f" = {clipped(options['event_value'], 40)}" if "event_value" in options else "")


@dataclass(frozen=True)
class Amounts:
    """Spells figures in the outcome's unit. A chance is in per cent, and a change in it in points."""

    unit: str
    is_chance: bool

    @classmethod
    def of(cls, summary: Mapping[str, Any]) -> Amounts:
        return cls(printable(summary["options"].get("outcome_unit", "")), summary["binary_outcome"])

    def amount(self, value: float, digits: int = 3) -> str:
        if self.unit and unicodedata.category(self.unit[-1]) == "Sc":
            return f"{'-' if value < 0 else ''}{self.unit}{number(abs(value), digits)}"
        return f"{number(value, digits)}{'' if self.unit in ('', '%') else ' '}{self.unit}"

    def level(self, value: float) -> str:
        return f"{number(100 * value, 3)}%" if self.is_chance else self.amount(value, 4)

    def change(self, value: float) -> str:
        return ("+" if value > 0 else "") + (
            f"{number(100 * value, 3)} points" if self.is_chance else self.amount(value)
        )

    def total(self, value: float) -> str:
        # To three digits, since no more of them are known.
        rounded = float(f"{value:.3g}")
        return ("+" if value > 0 else "") + (number(rounded, 3) if self.is_chance else self.amount(rounded))


def answer_of(summary: Mapping[str, Any]) -> Answer:
    treatment, outcome, amounts = treatment_words(summary), outcome_words(summary), Amounts.of(summary)
    if not summary["effects"]:
        return _answer_of_several(summary, treatment) if comparisons(summary) else _answer_of_cohort(summary, treatment)
    estimand, binary, units = main_estimand(summary), summary["binary_outcome"], summary["units"]
    effect, scale = summary["effects"][estimand], 100 if binary else 1
    if effect["estimate"] is None:
        why = "An arm has no outcome to compare" if summary["groups"] else "No units could be matched"
        return Answer(f"{why}, so there is no estimate of the effect of {treatment}.", "", "")

    def spell(value: float) -> str:
        return number(value * scale, 3) if binary else amounts.amount(value)

    size = spell(abs(effect["estimate"]))
    unit = " percentage points" if binary else ""
    what = f"the chance of {outcome}" if binary else outcome
    if summary.get("event"):
        what = f"the time without {event_words(summary)} ({outcome}, up to {spelled(summary['horizon'])})"
    change = f"{'raised' if effect['estimate'] > 0 else 'lowered'} {what} by {size}{unit} on average"
    sentence = f"We estimate that {treatment} {'would have ' if estimand == 'atc' else ''}{change}."
    if not effect["estimate"]:
        sentence = f"The data show no effect of {treatment} on {what}: the estimate is 0."
    if effect["std_error"] == 0:
        interval = "The outcomes show no noise, so there is no interval."
        brief = "no interval, since the outcomes show no noise"
    elif effect["ci_low"] is None:
        interval = "There are too few units for an interval, so this may be chance."
        brief = "too few units for an interval"
    else:
        low, high = (spell(effect[end]) for end in ("ci_low", "ci_high"))
        interval = f"The 95% interval for the effect is {low} to {high}{unit}."
        brief = f"95% interval {low} to {high}"
        if effect["ci_low"] <= 0 <= effect["ci_high"]:
            signed = spell(effect["estimate"])
            sentence = f"The data show no clear effect of {treatment} on {what}: the estimate is {signed}{unit}."
            interval += " It includes zero, which does not show that there is no effect."
    arm, who = ("control", "controls") if estimand == "atc" else ("treated", "treated units")
    about = (
        f"This is the {estimand.upper()}. It is about the {effect[arm]:,} {who} that found a match"
        f"{' and have an outcome' if units.get(f'missing_{arm}') else ''}, "
        f"{share(effect[arm], units[arm])} of the {units[arm]:,} that took part. {_ASSUMED}"
    )
    if panel := summary.get("panel"):
        about = (
            f"This is the ATT: the mean over the periods since their start, for {effect['treated']:,} of the "
            f"{panel['starters']:,} units that start. It is a causal effect only if, without the treatment, their "
            "outcomes would have moved as their matched controls' did."
        )
    return Answer(sentence, interval, about, brief)


def _answer_of_cohort(summary: Mapping[str, Any], treatment: str) -> Answer:
    units = summary["units"]
    return Answer(
        f"{units['matched_treated']:,} of {units['treated']:,} units with {treatment} are matched to controls.",
        "No outcome was given, so there is no effect yet.",
        "When there is one, `flame-db estimate` joins it to this run by the id.",
    )


def _answer_of_several(summary: Mapping[str, Any], treatment: str) -> Answer:
    real = [comparison for comparison in comparisons(summary) if not comparison.placebo]
    if not real:
        return _answer_of_cohort(summary, treatment)
    clear = [
        comparison
        for comparison in real
        if comparison.effect["joint_ci_low"] is not None
        and not comparison.effect["joint_ci_low"] <= 0 <= comparison.effect["joint_ci_high"]
    ]
    names = [
        " on ".join(quoted(name) for name in (comparison.arm, comparison.outcome) if name is not None)
        for comparison in clear
    ]
    return Answer(
        f"Of {counted(len(real), 'effect')} of {treatment} that we estimated, {len(clear) or 'none'} "
        f"{'are' if len(clear) > 1 else 'is'} clear{': ' if clear else ''}{', '.join(first_few(names, 200))}.",
        "Clear means that its interval leaves out zero, after allowing for their number.",
        (f"{OWN_ARM} " if has_arms(summary) else "") + _ASSUMED.replace("It is", "Each is"),
    )
