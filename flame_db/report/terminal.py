"""Plain text for a terminal or a log."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from flame_db.common.text import counted, number, printable
from flame_db.report.first_screen import figures, figures_title, percent, ratio_sentences, segments_sentence
from flame_db.report.presenter import Presenter
from flame_db.report.wording import CENSORING, COMPETING, OWN_ARM, agreement_sentence, clipped, comparisons, has_arms

_WIDTH = 100
ABOUT = {"att": "matched treated", "ate": "all matched", "atc": "matched controls"}


def interval(effect: Mapping[str, Any]) -> str:
    """A panel's base period is 0 by definition, and so has none."""
    low, high = effect["ci_low"], effect["ci_high"]
    return "-" if low is None or low == high else f"{number(low)} to {number(high)}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """Columns are right-aligned, but for those in `left`."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[at]) if at in left else cell.rjust(widths[at]) for at, cell in enumerate(row))
        for row in cells
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)


def paragraph(text: str, first: str = "", indent: str = "  ") -> str:
    """`first` starts its first line, and `indent` the others."""
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def joint_interval(effect: Mapping[str, Any]) -> str:
    return interval({end: effect.get(f"joint_{end}") for end in ("ci_low", "ci_high")})


def lift(effect: Mapping[str, Any]) -> str:
    """Only over a mean that is clearly above 0."""
    is_known = effect.get("relative_ci_low") is not None and effect["without_treatment"]["estimate"] > 0
    return percent(effect["relative"] if is_known else None)


def summary_text(summary: Mapping[str, Any], presenter: Presenter, with_warnings: bool = True) -> str:
    what = (
        f"Effect of {summary['treatment']} on {summary['outcome']}"
        if summary["outcome"]
        else f"Match on {summary['treatment']}"
    )
    parts = [
        paragraph(presenter.answer(summary).headline),
        *_first_screen(summary),
        paragraph(f"{what} ({summary['method']}, run {summary['run']})"),
        *([_effects(summary)] if summary["effects"] else []),
        *([_event_study(summary)] if summary.get("event_study") else []),
        *([_comparisons(summary)] if comparisons(summary) else []),
        *map(paragraph, ratio_sentences(summary)),
        *([paragraph(COMPETING)] if summary.get("competing_risks") else []),
        *([paragraph(CENSORING)] if summary.get("event") else []),
        *([_subgroups(summary)] if summary["subgroups"] else []),
        *([_segments(summary)] if segments_sentence(summary) else []),
    ]
    if has_arms(summary):
        lines = [
            f"{arm}: {' '.join([_matched(arm_summary), *_agreement(arm_summary, presenter), *_balance(arm_summary)])}"
            for arm, arm_summary in summary["arms"].items()
        ]
        parts += [paragraph(OWN_ARM), "\n".join(map(paragraph, [*lines, _covariates(summary)]))]
    else:
        parts += [_who(summary, presenter), *presenter.text(summary)]
    if summary["published"]:
        first, *views, last = (f"_{part}" for part in presenter.views(summary))
        name = f"{summary['options'].get('schema', 'flame')}.{summary['name']}{first}"
        parts.append(paragraph(f"Published as {', '.join([name, *views])} and {last}."))
    if with_warnings and summary["warnings"]:
        parts.append("\n".join(paragraph(f"Warning: {warning}") for warning in summary["warnings"]))
    return "\n\n".join(parts)


def _first_screen(summary: Mapping[str, Any]) -> Iterator[str]:
    # It shares its limits with the estimators, which `--help` must not wait for.
    from flame_db.report.checks import checks

    if found := figures(summary):
        yield table([figures_title(summary), "", "95% interval"], found)
    if varies := segments_sentence(summary):
        yield paragraph(varies)
    if (made := checks(summary)) and (summary["effects"] or comparisons(summary)):
        widths = [
            max(len(text) for text in column)
            for column in zip(*((check.name, check.verdict) for check in made), strict=True)
        ]
        starts = [f"  {check.name.ljust(widths[0])}  {check.verdict.ljust(widths[1])}  " for check in made]
        yield "\n".join(
            paragraph(check.words, start, " " * len(start)) for check, start in zip(made, starts, strict=True)
        )


def _segments(summary: Mapping[str, Any]) -> str:
    rows = [
        [clipped(row["description"], 56), number(row["treated"]), number(row["estimate"]), interval(row)]
        for row in summary["segments"]["segments"]
    ]
    return table(["segment", "treated", "ATT", "95% interval"], rows)


def _matched(summary: Mapping[str, Any]) -> str:
    units = summary["units"]
    return (
        f"Matched {units['matched_treated']:,} of {units['treated']:,} treated and "
        f"{units['matched_control']:,} of {units['control']:,} controls in {counted(summary['groups'], 'group')}."
    )


def _covariates(summary: Mapping[str, Any]) -> str:
    return f"Covariates: {', '.join(summary['covariates'])}"


def _panel(panel: Mapping[str, Any]) -> str:
    return (
        f"{counted(panel['units'], 'unit')} in {panel['periods']:,} periods: {panel['starters']:,} start, and "
        f"{panel['never_treated']:,} are never treated. Below, a control counts once for each start."
    )


def _agreement(summary: Mapping[str, Any], presenter: Presenter) -> list[str]:
    """Methods that take numbers as they are seek no agreement on them."""
    sentence = agreement_sentence(summary)
    return [sentence] if sentence and presenter.matches_on_bins else []


def _who(summary: Mapping[str, Any], presenter: Presenter) -> str:
    units = summary["units"]
    lines = [
        *([_panel(summary["panel"])] if summary.get("panel") else []),
        _matched(summary),
        *_agreement(summary, presenter),
        *(f"Unmatched {arm} units: {who}" for arm, who in summary.get("unmatched", {}).items()),
        f"Rows: {units['rows']:,}, with {units['holdout']:,} held out and {units['excluded']:,} excluded.",
        _covariates(summary),
        *_balance(summary),
    ]
    return "\n".join(map(paragraph, lines))


def _event_study(summary: Mapping[str, Any]) -> str:
    rows = [
        [
            row["period"],
            *(number(row[key]) for key in ("estimate", "std_error")),
            interval(row),
            number(row["treated"]),
            period_words(row),
        ]
        for row in summary["event_study"]
    ]
    return table(["period", "estimate", "std. error", "95% interval", "treated", ""], rows, left=[5])


def period_words(row: Mapping[str, Any]) -> str:
    if row["period"] >= 0:
        return ""
    # An earlier release did not store the role.
    return str(row.get("role") or ("check" if row["is_check"] else "base" if row["period"] == -1 else "matched on"))


def _comparisons(summary: Mapping[str, Any]) -> str:
    found, skipped = comparisons(summary), not has_arms(summary)
    header = ["arm", "outcome", found[0].estimand.upper(), "std. error", "95% interval", "all at once", "lift"]
    rows = [
        [
            comparison.arm,
            comparison.outcome + (" (placebo)" if comparison.placebo else ""),
            *(number(comparison.effect[figure]) for figure in ("estimate", "std_error")),
            interval(comparison.effect),
            joint_interval(comparison.effect),
            lift(comparison.effect),
        ][skipped:]
        for comparison in found
    ]
    return table(header[skipped:], rows, left=range(2 - skipped))


def _effects(summary: Mapping[str, Any]) -> str:
    effects = {
        name: figures for name, figures in summary["effects"].items() if figures["estimate"] is not None
    } or summary["effects"]
    rows = [
        [
            f"{name.upper()} ({ABOUT[name]})",
            number(e["estimate"]),
            number(e["std_error"]),
            interval(e),
            number(e["unadjusted"]),
            number(e["e_value"], 3),
        ]
        for name, e in effects.items()
    ]
    text = table(["", "estimate", "std. error", "95% interval", "unadjusted", "E-value"], rows)
    if others := other_figures(summary):
        rows = [
            [name.upper(), *(cell for key in others for cell in (number(e[key]["estimate"]), interval(e[key])))]
            for name, e in effects.items()
        ]
        text += "\n\n" + table(
            ["", *(cell for key in others for cell in (key.replace("_", " "), "95% interval"))], rows
        )
    return text


def other_figures(summary: Mapping[str, Any]) -> tuple[str, ...]:
    """Those that stand beside an estimate."""
    if summary.get("event"):
        return ("risk_difference", "hazard_ratio", *(["time_lost"] if summary.get("competing_risks") else []))
    return ("risk_ratio", "odds_ratio") if summary["binary_outcome"] else ()


def _subgroups(summary: Mapping[str, Any]) -> str:
    names = ["att"] if summary["effects"]["ate"]["estimate"] is None else ["att", "ate"]
    rows = [
        [
            f"{row['by']} {'' if row.get('binned', row['by'] in summary['bins']) else '= '}{row['subgroup']}",
            number(row["effects"]["att"]["treated"]),
            *(cell for e in map(row["effects"].get, names) for cell in (number(e["estimate"]), interval(e))),
        ]
        for row in summary["subgroups"]
    ]
    return table(["subgroup", "treated", *(cell for name in names for cell in (name.upper(), "95% interval"))], rows)


def _balance(summary: Mapping[str, Any]) -> list[str]:
    if not summary["groups"]:
        return []
    before, after = (max(row[key] or 0.0 for row in summary["balance"]) for key in ("smd_before", "smd_after"))
    balanced = [row["smd_balanced"] for row in summary["balance"] if row.get("smd_balanced") is not None]
    last = f", {max(balanced):.3f} balanced" if balanced else ""
    return [f"Greatest standardised difference (ATT): {before:.3f} before matching, {after:.3f} after{last}."]
