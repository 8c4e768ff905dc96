"""Plain text for a terminal or a log."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from flame_db.common.text import counted, number, printable
from flame_db.report.presenter import Presenter

_WIDTH = 100
ABOUT = {"att": "matched treated", "ate": "all matched", "atc": "matched controls"}


def interval(effect: Mapping[str, Any]) -> str:
    return "-" if effect["ci_low"] is None else f"{number(effect['ci_low'])} to {number(effect['ci_high'])}"


def table(header: Sequence[str], rows: Sequence[Sequence[object]], left: Sequence[int] = (0,)) -> str:
    """Columns are right-aligned, but for those in `left`."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join(cell.ljust(widths[at]) if at in left else cell.rjust(widths[at]) for at, cell in enumerate(row))
        for row in cells
    )
    return "\n".join(f"  {line}".rstrip() for line in lines)


def paragraph(text: str) -> str:
    return textwrap.fill(
        printable(text), _WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
    )


def summary_text(summary: Mapping[str, Any], presenter: Presenter, with_warnings: bool = True) -> str:
    units = summary["units"]
    parts = [
        paragraph(presenter.answer(summary).headline),
        paragraph(
            f"Effect of {summary['treatment']} on {summary['outcome']} ({summary['method']}, run {summary['run']})"
        ),
        _effects(summary),
        *([_subgroups(summary)] if summary["subgroups"] else []),
        "\n".join(
            map(
                paragraph,
                [
                    f"Matched {units['matched_treated']:,} of {units['treated']:,} treated and "
                    f"{units['matched_control']:,} of {units['control']:,} controls in "
                    f"{counted(summary['groups'], 'group')}.",
                    *(f"Unmatched {arm} units: {who}" for arm, who in summary.get("unmatched", {}).items()),
                    f"Rows: {units['rows']:,}, with {units['holdout']:,} held out and {units['excluded']:,} excluded.",
                    f"Covariates: {', '.join(summary['covariates'])}",
                    *_balance(summary),
                ],
            )
        ),
        *presenter.text(summary),
    ]
    if summary["published"]:
        schema = summary["options"].get("schema", "flame")
        parts.append(
            paragraph(f"Published as {schema}.{summary['name']}_units, _groups, _rounds, _effects and _balance.")
        )
    if with_warnings and summary["warnings"]:
        parts.append("\n".join(paragraph(f"Warning: {warning}") for warning in summary["warnings"]))
    return "\n\n".join(parts)


def _effects(summary: Mapping[str, Any]) -> str:
    effects = summary["effects"]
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
    if summary["binary_outcome"]:
        ratios = [
            [
                name.upper(),
                *(cell for r in ("risk_ratio", "odds_ratio") for cell in (number(e[r]["estimate"]), interval(e[r]))),
            ]
            for name, e in effects.items()
        ]
        text += "\n\n" + table(["", "risk ratio", "95% interval", "odds ratio", "95% interval"], ratios)
    return text


def _subgroups(summary: Mapping[str, Any]) -> str:
    rows = [
        [
            f"{row['by']} {'' if row.get('binned', row['by'] in summary['bins']) else '= '}{row['subgroup']}",
            number(row["effects"]["att"]["treated"]),
            *(
                cell
                for e in (row["effects"]["att"], row["effects"]["ate"])
                for cell in (number(e["estimate"]), interval(e))
            ),
        ]
        for row in summary["subgroups"]
    ]
    return table(["subgroup", "treated", "ATT", "95% interval", "ATE", "95% interval"], rows)


def _balance(summary: Mapping[str, Any]) -> list[str]:
    if not summary["groups"]:
        return []
    before, after = (max(row[key] or 0.0 for row in summary["balance"]) for key in ("smd_before", "smd_after"))
    balanced = [row["smd_balanced"] for row in summary["balance"] if row.get("smd_balanced") is not None]
    last = f", {max(balanced):.3f} balanced" if balanced else ""
    return [f"Greatest standardised difference (ATT): {before:.3f} before matching, {after:.3f} after{last}."]
