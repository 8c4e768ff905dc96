"""The answer in plain sentences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flame_db.text import number, printable, share

METHOD_NAMES = {
    "flame": "FLAME",
    "dame": "DAME",
    "hybrid": "FLAME, then DAME",
    "ahb": "adaptive hyper-boxes",
    "ahb-mip": "adaptive hyper-boxes, exact",
    "score-tree": "the two-score tree",
    "assess": "assessment by matching",
}


@dataclass(frozen=True)
class Answer:
    sentence: str
    interval: str
    about: str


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
    if summary["method"] == "assess":
        return _ranking(summary)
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
    else:
        low, high = (number(effect[end] * scale, 3) for end in ("ci_low", "ci_high"))
        interval = f"The 95% interval for the effect is {low} to {high}{unit}."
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
    return Answer(sentence, interval, about)


def _ranking(summary: Mapping[str, Any]) -> Answer:
    best, *others = (f"“{clipped(name, 80)}”" for name in summary["ranking"])
    effect = f"the effect of “{clipped(summary['treatment'], 80)}” on “{clipped(summary['outcome'], 80)}”"
    units = summary["units"]
    about = (
        f"It rests on {summary['pairs']:,} pairs of {units['matched_treated']:,} treated units and "
        f"{units['matched_control']:,} controls{', from a sample of the rows' * summary['sampled']}. "
        "Every error includes the same outcome noise, so only the differences between models count."
    )
    if not others:
        return Answer(f"{best} is the only model of {effect} that was assessed, so there is no ranking.", "", about)
    gap = summary["differences"][summary["ranking"][1]]
    interval = f"The next, {others[0]}, has an error greater by {number(gap['estimate'], 3)}"
    if gap["ci_low"] is not None:
        interval += f", with a 95% interval of {number(gap['ci_low'], 3)} to {number(gap['ci_high'], 3)}"
    is_clear = all((summary["differences"][name]["ci_low"] or 0) > 0 for name in summary["ranking"][1:])
    doubt = "" if is_clear else ", but its lead may be chance"
    return Answer(f"Of {len(others) + 1} models, {best} predicts {effect} best{doubt}.", f"{interval}.", about)
