"""The answer for someone who decides: a few figures and sentences, in the outcome's own terms."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from flame_db.common.text import counted, number
from flame_db.report.wording import (
    Amounts,
    event_words,
    main_estimand,
    outcome_words,
    quoted,
    treatment_words,
)

Summary = Mapping[str, Any]
_WHO = {"att": "treated", "ate": "matched", "atc": "control"}


class Figure(NamedTuple):
    name: str
    value: str
    # Its 95% interval, or a remark.
    beside: str


def figures(summary: Summary) -> list[Figure]:
    """Empty if the run has no one estimate, or was stored without these figures."""
    estimand = main_estimand(summary)
    effect = (summary["effects"] or {}).get(estimand, {})
    if effect.get("total") is None:
        return []
    amounts, treatment = Amounts.of(summary), treatment_words(summary)
    without, with_it = effect["without_treatment"], effect["with_treatment"]
    found = [
        Figure(f"without {treatment}", amounts.level(without["estimate"]), _between(without, amounts.level)),
        Figure(f"with {treatment}", amounts.level(with_it["estimate"]), _between(with_it, amounts.level)),
        Figure("effect", amounts.change(effect["estimate"]), _between(effect, amounts.change)),
    ]
    # A lift means something only over a mean that is clearly above 0.
    if effect["relative_ci_low"] is not None and without["estimate"] > 0:
        found.append(Figure("lift", percent(effect["relative"]), _between(effect, percent, "relative_")))
    over = counted(effect["control" if estimand == "atc" else "treated"], f"{_WHO[estimand]} unit")
    name = "total over the treated periods" if summary.get("panel") else f"total for {over}"
    if "sample_weight" in summary["options"]:
        name = "total for the weighted units"
    found.append(Figure(name, amounts.total(effect["total"]), _between(effect, amounts.total, "total_")))
    if (raw := effect["before_matching"]) is not None:
        selection = raw - effect["estimate"]
        part = f" ({selection / raw:.0%})" if raw and 0 <= selection / raw <= 1 else ""
        found.append(Figure("raw gap, before matching", amounts.change(raw), ""))
        found.append(Figure("of which selection", amounts.change(selection) + part, ""))
    return found


def figures_title(summary: Summary) -> str:
    outcome = outcome_words(summary)
    if summary.get("event"):
        return f"mean time without {event_words(summary)}"
    return f"chance of {outcome}" if summary["binary_outcome"] else f"mean {outcome}"


def percent(fraction: float | None) -> str:
    return "-" if fraction is None else f"{'+' if fraction > 0 else ''}{number(100 * fraction, 3)}%"


def _between(figure: Mapping[str, Any], spell: Any, prefix: str = "") -> str:
    low, high = figure[f"{prefix}ci_low"], figure[f"{prefix}ci_high"]
    return "" if low is None else f"{spell(low)} to {spell(high)}"


def segments_sentence(summary: Summary) -> str:
    """Empty unless the effect is seen to vary."""
    found = summary.get("segments")
    if not (found and found["varies"]):
        return ""
    amounts, (most, *_, least) = Amounts.of(summary), found["segments"]
    return (
        f"The effect varies: it is {amounts.change(most['estimate'])} where {most['description']}, and "
        f"{amounts.change(least['estimate'])} "
        f"{'elsewhere' if len(found['segments']) == 2 else 'where ' + least['description']}."
    )


def ratio_sentences(summary: Summary) -> Iterator[str]:
    """For each ratio of totals, such as a rate."""
    for name, effects in summary.get("outcomes", {}).items():
        effect = effects[main_estimand(summary)]
        if "rate_ratio" in effect and (ratio := effect["rate_ratio"])["estimate"] is not None:
            ends = _between(ratio, number)
            yield (
                f"{quoted(name)} ({summary['measures'][name]}) is {number(effect['treated_mean'])} with the treatment "
                f"and {number(effect['control_mean'])} without it, a ratio of "
                f"{number(ratio['estimate'])}{f' ({ends})' if ends else ''}."
            )
