"""Plots of effects: forests of subgroups, outcomes and arms, event studies, timelines and survival curves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from flame_db.common.arrays import Floats
from flame_db.options.measures import Window, parse_measure
from flame_db.record.effects import Interval, estimand_words
from flame_db.report.facts import Facts
from flame_db.report.figures import BLUE, GREY, MOST_ROWS, ORANGE, PALE, legend, new_figure, plain, rows_figure
from flame_db.report.wording import comparisons

Plots = dict[str, Callable[[Facts], Figure]]
_MOST_STEPS = 500


def effect_plots(facts: Facts) -> Plots:
    record = facts.record
    plots: Plots = {"outcomes": outcomes} if comparisons(record) and record.groups else {}
    if record.event_study:
        plots["event study"] = event_study
    if record.dose and record.dose.estimated:
        plots["dose curve"] = dose_curve
    if record.timeline:
        plots["timeline"] = timeline
    if record.event and record.groups:
        plots |= of_each_arm(facts, "survival", survival) if record.has_arms else {"survival": survival}
    return plots | {name: partial(subgroups, by=by) for by, name in facts.subgroup_plots.items()}


def of_each_arm(facts: Facts, name: str, draw: Callable[[Facts], Figure]) -> Plots:
    def of_arm(arm: str, whole: Facts) -> Figure:
        return draw(whole.of_arm(arm))

    return {f"{name} {arm}": partial(of_arm, arm) for arm in facts.record.arms}


def outcomes(facts: Facts) -> Figure:
    """Different outcomes share an axis only as standard deviations."""
    rows = comparisons(facts.record)[:MOST_ROWS]
    is_mixed = len({row.outcome for row in rows}) > 1
    names = [
        ": ".join(name for name in (row.arm, row.outcome if is_mixed or row.arm is None else None) if name is not None)
        + (" (placebo)" if row.placebo else "")
        for row in rows
    ]
    units = [(row.effect.outcome_sd or 1.0) if is_mixed else 1.0 for row in rows]
    label = estimand_words(rows[0].estimand) + (", in standard deviations" if is_mixed else "")
    figure, axes = forest(names, [row.effect for row in rows], label, units)
    low, high = np.array([[row.effect.joint_ci_low, row.effect.joint_ci_high] for row in rows], float).T / units
    axes.hlines(range(len(rows)), low, high, color=GREY, linewidth=0.8, zorder=1, label="all at once")
    axes.plot([], [], color=BLUE, label="95% interval")
    legend(figure, 2)
    return figure


def event_study(facts: Facts) -> Figure:
    figure, axes = new_figure(3.2)
    rows, panel = facts.record.event_study, facts.record.panel
    assert panel
    kinds = (
        ("effect", BLUE, BLUE, [row for row in rows if row.period >= 0]),
        ("check", ORANGE, ORANGE, [row for row in rows if row.is_check]),
        (
            "matched on" if panel.lags else "left out" if panel.anticipation else "base",
            GREY,
            "white",
            [row for row in rows if row.period < 0 and not row.is_check],
        ),
        ("after the end", BLUE, "white", panel.periods_after_end),
    )
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.axvline(-0.5, color=GREY, linestyle="--", linewidth=0.8)
    for name, colour, fill, periods in (kind for kind in kinds if kind[3]):
        period, (middle, low, high) = [row.period for row in periods], _ends(periods)
        axes.vlines(period, low, high, color=colour)
        axes.plot(period, middle, "o", color=colour, mfc=fill, ms=4, label=name)
    axes.set(xlabel="periods since the start", ylabel=plain(facts.record.outcome, 36))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(figure, 3)
    return figure


def dose_curve(facts: Facts) -> Figure:
    figure, axes = new_figure(3.2)
    record = facts.record
    assert record.dose
    levels = record.dose.estimated
    doses, (middle, low, high) = [level.dose for level in levels], _ends(levels)
    band_low, band_high = np.array([[level.band_low, level.band_high] for level in levels], float).T
    axes.fill_between(doses, band_low, band_high, color=PALE, label="band")
    axes.vlines(doses, low, high, color=BLUE)
    axes.plot(doses, middle, "o-", color=BLUE, ms=4, label="had everyone got it")
    raw = np.array([[level.dose, level.raw_mean] for level in record.dose.levels], float).T
    axes.plot(*raw, "o", color=ORANGE, mfc="white", ms=4, label="raw mean")
    axes.set(xlabel=plain(record.treatment, 50), ylabel=plain(record.outcome, 36))
    legend(figure, 3)
    return figure


def timeline(facts: Facts) -> Figure:
    figure, axes = new_figure(3.2)
    record = facts.record
    assert record.timeline
    weeks = record.timeline.weeks
    days = [week.first_day + record.timeline.days / 2 for week in weeks]
    axes.plot(days, [week.treated for week in weeks], color=BLUE, label="treated", zorder=3)
    axes.plot(days, [week.controls for week in weeks], color=ORANGE, label="matched controls")
    axes.plot(days, [week.all_controls for week in weeks], color=GREY, linestyle=":", label="all controls")
    axes.axvline(0, color=GREY, linestyle="--", linewidth=0.8)
    for habit in list(record.habits.values())[:1]:
        earlier = parse_measure(habit.measure, record.measures[habit.measure])
        if isinstance(earlier, Window):
            axes.axvspan(earlier.first, earlier.last + 1, color=PALE, label="earlier window", zorder=0)
    axes.set(xlabel="days since the index date", ylabel=plain(record.timeline.measure, 36))
    legend(figure, 2)
    return figure


def survival(facts: Facts) -> Figure:
    figure, axes = new_figure(3.0)
    curves = facts.curves
    shown = np.unique(
        np.linspace(0, len(curves["time"]) - 1, min(len(curves["time"]), _MOST_STEPS)).round().astype(int)
    )
    record = facts.record
    figure_shown, having = ("incidence", "with") if record.competing_risks else ("survival", "without")
    for arm, name, colour in (("treated", "treated", BLUE), ("control", "controls", ORANGE)):
        axes.step(curves["time"][shown], curves[f"{arm}_{figure_shown}"][shown], where="post", color=colour, label=name)
    axes.set(xlabel=plain(record.outcome, 50), ylabel=f"{having} {plain(record.event)}", xlim=(0, record.horizon))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    legend(figure, 2)
    return figure


def _ends(estimates: Sequence[Interval]) -> Floats:
    """Three rows: the estimates, and their intervals' lower and upper ends."""
    return np.array([[each.estimate, each.ci_low, each.ci_high] for each in estimates], float).T


def forest(
    names: Sequence[object], estimates: Sequence[Interval], label: str, units: Sequence[float] = (1.0,)
) -> tuple[Figure, Any]:
    figure, axes = rows_figure([plain(name) for name in names])
    middle, low, high = _ends(estimates) / np.array(units)
    axes.axvline(0, color=GREY, linewidth=0.8)
    known = np.flatnonzero(~np.isnan(low))
    axes.hlines(known, low[known], high[known], color=BLUE)
    axes.plot(middle, range(len(names)), "o", color=BLUE, ms=5)
    if len(bare := np.flatnonzero(np.isnan(low) & ~np.isnan(middle))):
        # Or the least certain would look the most.
        axes.plot(middle[bare], bare, "o", color=GREY, mfc="white", ms=6, label="no interval")
    axes.set_xlabel(label)
    return figure, axes


def subgroups(facts: Facts, by: str) -> Figure:
    estimand = facts.record.estimand
    rows = [row for row in facts.subgroups if row.by == by]
    sizes = [row.effects[estimand].treated + row.effects[estimand].control for row in rows]
    rows = [rows[at] for at in sorted(np.argsort(np.negative(sizes), kind="stable")[:MOST_ROWS])]
    effects = [row.effects[estimand] for row in rows]
    figure, axes = forest([row.subgroup for row in rows], effects, f"{estimand_words(estimand)} and 95% interval")
    axes.set_ylabel(plain(by, max(10, 3 * len(rows))))
    if facts.record.effects and (overall := facts.record.effects[estimand].estimate) is not None:
        axes.axvline(overall, color=ORANGE, label="overall", zorder=1)
        legend(figure, 2)
    return figure
