"""Panels in ratios, and treatments that end, against plain computations."""

import numpy as np
import pytest

import flame_db
from benchmarks.natural import panels
from flame_db.panel.spells import WASHOUT
from tests.helpers import EVERY_CHECK, check_of


def arrays(frame):
    return (frame.pivot(index="store", columns="month", values=name).to_numpy() for name in ("on", "sales"))


def plain_effects(frame, in_ratios=False, has_restarts=False):
    """The mean effect while the treatment is on, and after it."""
    is_on, sales = arrays(frame)
    history, months = WASHOUT + 1 if has_restarts else is_on.shape[1], is_on.shape[1]
    during, after = [], []
    for start in range(1, months):
        is_free = ~is_on[:, max(start - history, 0) : start].any(axis=1)
        for store in np.flatnonzero(is_free & (is_on[:, start] == 1)):
            off = None
            for month in range(start, months):
                off = month if off is None and not is_on[store, month] else off
                if off is not None and (is_on[store, month] or (has_restarts and month >= off + WASHOUT)):
                    break
                controls = is_free & ~is_on[:, start : month + 1].any(axis=1)
                base, now = sales[controls, start - 1].mean(), sales[controls, month].mean()
                expected = sales[store, start - 1] * now / base if in_ratios else sales[store, start - 1] + now - base
                (during if off is None else after).append(sales[store, month] - expected)
    return np.mean(during), np.mean(after) if after else None


@pytest.mark.parametrize(
    ("draw", "scale"),
    [(panels.big_stores_and_a_flat_fee, "difference"), (panels.small_stores_in_a_growing_chain, "ratio")],
)
def test_the_scale_is_that_of_the_controls(db, draw, scale):
    question = draw(np.random.default_rng(0), 150)
    result = db.match(question.source, **question.options)
    summary = result.summary()
    assert (summary["panel"]["scale"], summary["panel"]["covers_both_scales"]) == (scale, False)
    assert summary["effects"]["att"]["estimate"] == pytest.approx(plain_effects(question.source, scale == "ratio")[0])
    assert f"compared in {scale}s" in " ".join(str(result).split())
    assert summary["panel"]["is_flat_before"]


def test_in_ratios_the_lift_is_the_share_that_was_added():
    question = panels.small_stores_in_a_growing_chain(np.random.default_rng(0), 2000)
    assert flame_db.match(question.source, **question.options).summary()["effects"]["att"]["relative"] == pytest.approx(
        0.08, abs=0.01
    )


def test_where_the_controls_are_all_alike_the_interval_covers_both_scales():
    frame = panels.big_stores_and_a_flat_fee(np.random.default_rng(0), 200).source.query("month in (11, 12)")
    is_starter = frame.groupby("store").on.transform("max")
    noise = np.random.default_rng(1).normal(0, 8, len(frame))
    frame = frame.assign(sales=100 * (1 + is_starter) * np.where(frame.month == 12, 1.2, 1) + noise)
    summary = flame_db.match(frame, **panels.ROLES).summary()
    att = summary["effects"]["att"]
    assert summary["panel"]["covers_both_scales"]
    assert att["ci_low"] < 0 < 20 < att["ci_high"]


def test_a_few_large_treated_units_get_placebo_intervals_in_ratios():
    frame = panels.small_stores_in_a_growing_chain(np.random.default_rng(0), 120).source
    frame = frame[frame.groupby("store").on.transform("max") == 0]
    largest = frame.groupby("store").sales.mean().nlargest(3).index
    is_on = frame.store.isin(largest) & (frame.month >= 14)
    summary = flame_db.match(
        frame.assign(on=is_on * 1, sales=frame.sales * (1 + 0.3 * is_on)), **panels.ROLES
    ).summary()
    att = summary["effects"]["att"]
    assert (summary["panel"]["scale"], summary["panel"]["placebo_intervals"]) == ("ratio", True)
    assert abs(att["estimate"] - 0.3 * frame.sales[is_on].mean()) < 3 * att["std_error"] < att["estimate"]


@pytest.mark.cases_on_spark(2)
@pytest.mark.parametrize(
    ("draw", "has_restarts"), [(panels.pilots_that_fade, False), (panels.promotions_again_and_again, True)]
)
def test_a_treatment_is_measured_while_it_is_on_and_the_periods_after_it_apart(db, draw, has_restarts):
    question = draw(np.random.default_rng(0), 80)
    summary = db.match(question.source, accept=EVERY_CHECK, **question.options).summary()
    during, after = plain_effects(question.source, summary["panel"]["scale"] == "ratio", has_restarts)
    assert summary["effects"]["att"]["estimate"] == pytest.approx(during)
    assert summary["panel"]["after_end"]["estimate"] == pytest.approx(after)
    assert (summary["panel"]["restarts"] > 0) == has_restarts
    assert summary["subgroups"][-1]["effects"]["att"]["estimate"] == pytest.approx(after)


@pytest.mark.parametrize("seed", range(4))
def test_a_start_that_comes_too_soon_does_not_count(seed):
    random = np.random.default_rng(seed)
    frame = panels.pilots_that_fade(random, 150).source
    frame["on"] = (random.random(len(frame)) < 0.12) * (frame.store % 3 > 0) * 1
    summary = flame_db.match(frame, accept=EVERY_CHECK, **panels.ROLES).summary()
    during, after = plain_effects(frame, summary["panel"]["scale"] == "ratio", has_restarts=True)
    assert summary["panel"]["too_soon"] > 0
    assert summary["effects"]["att"]["estimate"] == pytest.approx(during)
    assert summary["panel"]["after_end"]["estimate"] == pytest.approx(after)


def test_an_effect_that_outlasts_repeated_spells_is_a_caution(tmp_path):
    question = panels.promotions_again_and_again(np.random.default_rng(0), 1000)
    result = flame_db.match(question.source, report=tmp_path / "report.html", **question.options)
    assert "The effect outlasts the treatment" in check_of(result, "bias")["message"]
    assert "after the end" in (tmp_path / "report.html").read_text()
