"""Plain text for a terminal or a log."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Sequence

from flame_db.common.text import counted, number, printable
from flame_db.record.decisions import ModelRanking, Segments, UpliftCurve
from flame_db.record.dose import DoseCurve
from flame_db.record.effects import (
    ITT,
    LATE,
    MEAN,
    TAKE_UP,
    ByEstimand,
    EffectFigures,
    Interval,
    estimand_words,
)
from flame_db.record.panel import PanelFigures, Period
from flame_db.record.run import Record
from flame_db.record.wording import clipped, joined
from flame_db.report.doses import ABOUT_THE_CURVE
from flame_db.report.first_screen import (
    cap_sentences,
    figures,
    figures_title,
    heterogeneity_sentences,
    percent,
    ratio_sentences,
    segments_sentence,
)
from flame_db.report.habits import habit_sentences
from flame_db.report.presenter import Presenter
from flame_db.report.verdict import overruling, to_publish_anyway, verdict_sentence
from flame_db.report.wording import CENSORING, COMPETING, OWN_ARM, agreement_sentence, comparisons

_WIDTH = 100
ABOUT = {
    "att": "matched treated",
    "ate": "all matched",
    "atc": "matched controls",
    LATE: "those who comply",
    ITT: "the instrument, on the outcome",
    TAKE_UP: "the instrument, on the treatment",
    MEAN: "everyone, at this dose",
}


def between(low: float | None, high: float | None) -> str:
    """A panel's base period is 0 by definition, and so has none."""
    return "-" if low is None or low == high else f"{number(low)} to {number(high)}"


def interval(figure: Interval | UpliftCurve) -> str:
    return between(figure.ci_low, figure.ci_high)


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


def joint_interval(effect: EffectFigures) -> str:
    return between(effect.joint_ci_low, effect.joint_ci_high)


def lift(effect: EffectFigures) -> str:
    return percent(effect.relative if effect.has_lift else None)


def summary_text(
    record: Record, presenter: Presenter, is_verbose: bool, in_python: bool = True, with_warnings: bool = True
) -> str:
    """The answer, its checks and what to do next. A run on the command line has shown its warnings already."""
    if record.assessment:
        found = _ranking_text(record, record.assessment)
    else:
        found = [*_answer(record, presenter), _checks_text(record)]
        if is_verbose:
            found += _details(record, presenter)
        else:
            found.append(f"{_matched_in_brief(record)}\nThis is run {record.run}.")
    parts = [*_verdict(record), *found]
    if record.published:
        first, *others = (f"_{part}" for part in record.views)
        name = f"{record.options.get('schema', 'flame')}.{record.name}{first}"
        parts.append(paragraph(f"Published as {joined([name, *others])}."))
    if warnings := record.warnings_beside_checks:
        listed = "\n".join(paragraph(f"Warning: {warning}") for warning in warnings)
        parts.append(listed if with_warnings else f"See {counted(len(warnings), 'warning')} on standard error.")
    if not is_verbose:
        parts.append(paragraph(f"Next: {_next_step(record, in_python)}"))
    return "\n\n".join(parts)


def _next_step(record: Record, in_python: bool) -> str:
    more, report = ("describe()", "report(FILE)") if in_python else ("--verbose", "--report FILE")
    if record.published and not in_python:
        report = "flame-db report STORE"
    if record.is_withheld:
        return f"mend what is named at the top, and run again. {to_publish_anyway(record)}"
    if record.assessment:
        return f"{report} writes a page with the ranking's plots."
    details = f"{more} shows how the units were matched"
    if not record.outcome and not record.outcomes:
        return f"estimate measures outcomes on these units, once the run is stored. {details}."
    if not in_python and record.options.get("report"):
        return f"open the report, which shows the balance and the groups. {details}."
    return f"{report} writes a page with the balance and the groups, and {details}."


def _verdict(record: Record) -> Iterator[str]:
    if sentence := verdict_sentence(record):
        reasons = [paragraph(f"{check.check}: {check.message}", "  ", "    ") for check in overruling(record)]
        yield "\n".join([paragraph(sentence), *reasons])


def _checks_text(record: Record) -> str:
    name_width = max(len(check.check) for check in record.checks)
    status_width = max(len(check.status) for check in record.checks)
    lines = []
    for check in record.checks:
        status = check.status.upper() if check.status == "failed" else check.status
        start = f"  {check.check.ljust(name_width)}  {status.ljust(status_width)}  "
        lines.append(paragraph("See above." if check in overruling(record) else check.message, start, " " * len(start)))
    return "\n".join(lines)


def _answer(record: Record, presenter: Presenter) -> Iterator[str]:
    """Of a match or a later estimate: the effect, and whatever else was asked for."""
    yield paragraph(presenter.answer(record).headline)
    if found := figures(record):
        yield table([figures_title(record), "", "95% interval"], found)
    if record.estimand in record.estimated and not record.dose:
        leading = {record.estimand: record.estimated[record.estimand]}
        if not found:
            yield _effects(leading)
        yield from _other_figures(record, leading)
    if record.dose:
        yield _dose_curve(record, record.dose)
    if record.event_study:
        yield _event_study(record)
    if any(comparison.effect.estimate is not None for comparison in comparisons(record)):
        yield _comparisons(record)
    sentences = [*cap_sentences(record), *ratio_sentences(record), segments_sentence(record)]
    if record.has_arms and not record.dose:
        sentences.append(OWN_ARM)
    if record.competing_risks:
        sentences.append(COMPETING)
    if record.event:
        sentences.append(CENSORING)
    yield from map(paragraph, filter(None, sentences))
    if _has_subgroups_in_answer(record):
        yield _subgroups(record)
    yield from map(paragraph, heterogeneity_sentences(record))
    if not record.has_arms:
        yield from presenter.findings(record)


def _has_subgroups_in_answer(record: Record) -> bool:
    """A panel has one for each start, whether or not any were asked for."""
    return bool(record.subgroups) and (record.panel is None or "by" in record.options)


def _matched_in_brief(record: Record) -> str:
    if record.dose:
        return paragraph(ABOUT_THE_CURVE)
    if record.panel:
        return paragraph(_starters(record.panel))
    if record.has_arms:
        return "\n".join(paragraph(f"{arm}: {_matched(of_arm)}") for arm, of_arm in record.arms.items())
    return paragraph(_matched(record))


def _details(record: Record, presenter: Presenter) -> list[str]:
    """Every estimand, and how the units were matched."""
    what = f"Effect of {record.treatment} on {record.outcome}" if record.outcome else f"Match on {record.treatment}"
    parts = [paragraph(f"{what} ({record.method}, run {record.run})")]
    if record.estimated and not record.dose:
        parts += [_effects(record.estimated), *_other_figures(record, record.estimated)]
    if record.subgroups and not _has_subgroups_in_answer(record):
        parts.append(_subgroups(record))
    parts += map(paragraph, habit_sentences(record))
    if record.segments and record.segments.varies:
        parts.append(_segments(record.segments))
    if record.dose:
        return [*parts, _levels(record.dose), paragraph(ABOUT_THE_CURVE), paragraph(_covariates(record))]
    if not record.has_arms:
        return [*parts, _who(record, presenter), *presenter.details(record)]
    lines = [
        f"{arm}: {' '.join([_matched(of_arm), *_agreement(of_arm, presenter), *_balance(of_arm)])}"
        for arm, of_arm in record.arms.items()
    ]
    return [*parts, "\n".join(map(paragraph, [*lines, _covariates(record)]))]


def _ranking_text(record: Record, found: ModelRanking) -> list[str]:
    units, rows = record.units, []
    for name, gap in found.differences.items():
        behind = ["best", ""] if name == found.best else [number(gap.estimate), interval(gap)]
        uplift = found.uplift.get(name)
        area = [number(uplift.area), interval(uplift)] if uplift else ["-", "-"]
        rows.append([name, number(found.errors[name]), *behind, *area])
    how = (
        f"{found.pairs:,} pairs of {units.matched_treated:,} treated and {units.matched_control:,} "
        f"controls, by {found.distance} distance, "
        f"with at most {':'.join(map(str, found.max_matches))} pairs a unit"
        f"{', from a sample' if found.sampled else ''}"
        f"{', among near candidates' if found.sparse else ''}. "
        "Every error includes the same outcome noise, so only the differences count."
    )
    return [
        paragraph(f"Models of the effect of {record.treatment} on {record.outcome} (run {record.run})"),
        table(["model", "error", "behind the best", "95% interval", "uplift area", "95% interval"], rows),
        paragraph(how),
        _checks_text(record),
    ]


def _dose_curve(record: Record, curve: DoseCurve) -> str:
    rows = [
        [
            level.doses,
            number(level.units),
            number(level.estimate),
            interval(level),
            between(level.band_low, level.band_high),
        ]
        for level in curve.estimated
    ]
    header = [clipped(record.treatment, 30), "units", "had everyone got it", "95% interval", "band"]
    left_out = [paragraph(f"Left out, at {level.words}: {level.left_out}") for level in curve.levels if level.left_out]
    return "\n\n".join(filter(None, [table(header, rows) if rows else "", "\n".join(left_out)]))


def _levels(curve: DoseCurve) -> str:
    rows = [
        [
            level.level,
            level.doses,
            number(level.dose),
            number(level.raw_mean),
            "-" if level.overlap is None else f"{level.overlap:.1%}",
            "-" if level.imbalance is None else f"{level.imbalance:.3f}",
            number(level.effective_units and round(level.effective_units)),
        ]
        for level in curve.levels
    ]
    return table(["level", "doses", "mean dose", "raw mean", "overlap", "imbalance", "effective units"], rows, left=[1])


def _segments(found: Segments) -> str:
    rows = [
        [clipped(row.description, 56), number(row.treated), number(row.estimate), interval(row)]
        for row in found.segments
    ]
    return table(["segment", "treated", "ATT", "95% interval"], rows)


def _matched(record: Record) -> str:
    units = record.units
    return (
        f"Matched {units.matched_treated:,} of {units.treated:,} treated and "
        f"{units.matched_control:,} of {units.control:,} controls in {counted(record.groups, 'group')}."
    )


def _covariates(record: Record) -> str:
    return f"Covariates: {', '.join(record.covariates)}"


def _starters(panel: PanelFigures) -> str:
    return (
        f"{counted(panel.units, 'cluster' if panel.is_of_cross_sections else 'unit')} in {panel.periods:,} periods: "
        f"{panel.starters:,} start, and {panel.never_treated:,} are never treated. Their changes are compared in "
        f"{panel.scale}s."
    )


def _panel(panel: PanelFigures) -> str:
    if panel.is_of_cross_sections:
        counting = "the treated are the people of treated clusters and periods, and the controls are all the others"
    else:
        counting = "a control counts once for each start"
    return f"{_starters(panel)} Below, {counting}."


def _agreement(record: Record, presenter: Presenter) -> list[str]:
    """Methods that take numbers as they are seek no agreement on them."""
    sentence = agreement_sentence(record)
    return [sentence] if sentence and presenter.matches_on_bins else []


def _who(record: Record, presenter: Presenter) -> str:
    units = record.units
    lines = [
        *([_panel(record.panel)] if record.panel else []),
        _matched(record),
        *_agreement(record, presenter),
        *(f"Unmatched {arm} units: {who}" for arm, who in record.unmatched.items()),
        f"Rows: {units.rows:,}, with {units.holdout:,} held out and {units.excluded:,} excluded.",
        _covariates(record),
        *_balance(record),
    ]
    return "\n".join(map(paragraph, lines))


def _event_study(record: Record) -> str:
    rows = [
        [
            row.period,
            number(row.estimate),
            number(row.std_error),
            interval(row),
            number(row.treated),
            period_words(row),
        ]
        for row in (*record.event_study, *(record.panel.periods_after_end if record.panel else ()))
    ]
    return table(["period", "estimate", "std. error", "95% interval", "treated", ""], rows, left=[5])


def period_words(row: Period) -> str:
    return "" if row.role == "effect" else row.role


def _comparisons(record: Record) -> str:
    found, skipped = comparisons(record), not record.has_arms
    header = ["arm", "outcome", estimand_words(found[0].estimand), "std. error", "95% interval", "all at once", "lift"]
    rows = [
        [
            comparison.arm,
            comparison.outcome + (" (placebo)" if comparison.placebo else ""),
            number(comparison.effect.estimate),
            number(comparison.effect.std_error),
            interval(comparison.effect),
            joint_interval(comparison.effect),
            lift(comparison.effect),
        ][skipped:]
        for comparison in found
    ]
    if not any(comparison.effect.has_lift for comparison in found):
        header, rows = header[:-1], [row[:-1] for row in rows]
    return table(header[skipped:], rows, left=range(2 - skipped))


def _effects(effects: ByEstimand) -> str:
    rows = [
        [
            f"{estimand_words(name)} ({ABOUT[name]})",
            number(e.estimate),
            number(e.std_error),
            interval(e),
            number(e.unadjusted),
            number(e.e_value, 3),
        ]
        for name, e in effects.items()
    ]
    return table(["", "estimate", "std. error", "95% interval", "unadjusted", "E-value"], rows)


def _other_figures(record: Record, effects: ByEstimand) -> Iterator[str]:
    by_estimand = {name: other_figures(record, effect) for name, effect in effects.items()}
    rows = [
        [estimand_words(name), *_cells(others.values())]
        for name, others in by_estimand.items()
        if any(figure.estimate is not None for figure in others.values())
    ]
    if rows:
        names = next(iter(by_estimand.values()))
        yield table(["", *(cell for name in names for cell in (name, "95% interval"))], rows)


def _cells(intervals: Iterable[Interval]) -> list[str]:
    return [cell for figure in intervals for cell in (number(figure.estimate), interval(figure))]


def other_figures(record: Record, effect: EffectFigures) -> dict[str, Interval]:
    """Those that stand beside an estimate, by their names."""
    others: dict[str, Interval | None] = {}
    if record.instrument or record.level:
        return {}
    if record.event:
        others = {"risk difference": effect.risk_difference, "hazard ratio": effect.hazard_ratio}
        if record.competing_risks:
            others["time lost"] = effect.time_lost
    elif record.binary_outcome:
        others = {"risk ratio": effect.risk_ratio, "odds ratio": effect.odds_ratio}
    return {name: figure or Interval() for name, figure in others.items()}


def _subgroups(record: Record) -> str:
    leading, beside = record.estimand, ITT if record.instrument else "ate"
    has_second = record.effects and record.effects[beside].estimate is not None and beside != leading
    rows = []
    for row in record.subgroups:
        effect = row.effects[leading]
        cells = [f"{row.by} {'' if row.binned else '= '}{row.subgroup}", number(effect.treated), *_cells([effect])]
        rows.append([*cells, joint_interval(effect), *([number(row.effects[beside].estimate)] if has_second else [])])
    header = ["subgroup", "treated", estimand_words(leading), "95% interval", "all at once"]
    return table([*header, estimand_words(beside)] if has_second else header, rows)


def _balance(record: Record) -> list[str]:
    rows = record.compared_balance
    if not (record.groups and rows):
        return []
    before, after = max(row.smd_before or 0.0 for row in rows), max(row.smd_after or 0.0 for row in rows)
    balanced = [row.smd_balanced for row in rows if row.smd_balanced is not None]
    last = f", {max(balanced):.3f} balanced" if balanced else ""
    return [f"Greatest standardised difference (ATT): {before:.3f} before matching, {after:.3f} after{last}."]
