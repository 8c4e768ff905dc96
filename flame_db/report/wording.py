"""The answer in plain sentences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flame_db.common.text import number, printable, share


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


def main_estimand(summary: Mapping[str, Any]) -> str:
    """The ATT, unless the run could give only another."""
    return next((name for name, effect in summary["effects"].items() if effect["estimate"] is not None), "att")


def answer_of(summary: Mapping[str, Any]) -> Answer:
    treatment, outcome = (f"“{clipped(summary[role], 80)}”" for role in ("treatment", "outcome"))
    if "treated_value" in summary["options"]:
        treatment += f" = {clipped(summary['options']['treated_value'], 40)}"
    estimand, binary, units = main_estimand(summary), summary["binary_outcome"], summary["units"]
    effect, scale = summary["effects"][estimand], 100 if binary else 1
    if effect["estimate"] is None:
        return Answer(f"No units could be matched, so there is no estimate of the effect of {treatment}.", "", "")
    size, unit = number(abs(effect["estimate"]) * scale, 3), " percentage points" * binary
    what = f"the chance of {outcome}" if binary else outcome
    change = f"{'raised' if effect['estimate'] > 0 else 'lowered'} {what} by {size}{unit} on average"
    sentence = f"We estimate that {treatment} {'would have ' * (estimand == 'atc')}{change}."
    if effect["ci_low"] is None:
        interval = "There are too few units for an interval, so this may be chance."
        brief = "too few units for an interval"
    else:
        low, high = (number(effect[end] * scale, 3) for end in ("ci_low", "ci_high"))
        interval = f"The 95% interval for the effect is {low} to {high}{unit}."
        brief = f"95% interval {low} to {high}"
        if effect["ci_low"] <= 0 <= effect["ci_high"]:
            signed = number(effect["estimate"] * scale, 3)
            sentence = f"The data show no clear effect of {treatment} on {what}: the estimate is {signed}{unit}."
            interval += " It includes zero, which does not show that there is no effect."
    arm, who = ("control", "controls") if estimand == "atc" else ("treated", "treated units")
    about = (
        f"This is the {estimand.upper()}. It is about the {effect[arm]:,} {who} that found a match, "
        f"{share(effect[arm], units[arm])} of the {units[arm]:,} that took part. "
        "It is a causal effect only if the covariates hold everything that sways both treatment and outcome."
    )
    return Answer(sentence, interval, about, brief)
