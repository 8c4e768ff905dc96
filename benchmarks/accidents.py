"""Ordinary accidents with known answers. Each must be refused or withheld, unless the run can mend it and be right.

A function takes a generator and a `shape`. Shape 0 is the plain case, and shape 1 has another column, code or share.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit

import flame_db
from benchmarks.shop import FIRST_DAY, Shop, shop

ROLES = {"id": "id", "treatment": "t", "outcome": "y"}
SPEND = {"spend": "sum(amount)[0,89]"}
# An estimate is right within so many standard errors of the truth.
_MOST_ERRORS = 3


@dataclass(frozen=True)
class Accident:
    source: pd.DataFrame
    options: dict[str, Any]
    # A pattern for the true cause, which the error must name.
    cause: str
    # The ATT, if a run could find it.
    truth: float | None = None
    # Options that are frames.
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)


def people(random: Generator, rows: int) -> pd.DataFrame:
    """The effect is 3."""
    age, income, region = random.uniform(20, 70, rows), random.normal(size=rows), random.choice(list("NESW"), rows)
    t = (random.random(rows) < expit(-1 + 0.8 * income + 0.01 * age)).astype(int)
    y = 20 + 0.1 * age + 2 * income + (region == "N") + 3 * t + random.normal(0, 2, rows)
    return pd.DataFrame({"id": np.arange(rows), "age": age, "income": income, "region": region, "t": t, "y": y})


def _shop(random: Generator) -> Shop:
    return shop(6000, int(random.integers(2**31)), more_orders=(0.6, 0.6))


def _with_orders(drawn: Shop, orders: pd.DataFrame, cause: str, measures: dict[str, str] = SPEND) -> Accident:
    options = {"id": "customer", "index_date": "joined_on", "outcome": "spend", "measures": measures}
    return Accident(drawn.customers, options, cause, frames={"activity": orders})


def _day(number: int) -> pd.Timestamp:
    return FIRST_DAY + pd.Timedelta(days=number)


def events_loaded_twice(random: Generator, shape: int) -> Accident:
    """In shape 1 the last third comes again, under new order ids."""
    drawn = _shop(random)
    again = drawn.orders[drawn.orders.ordered_at > _day(300)] if shape else drawn.orders
    orders = pd.concat([drawn.orders, again], ignore_index=True)
    return _with_orders(drawn, orders.assign(order_id=orders.index) if shape else orders, "twice|repeat")


def events_with_a_gap(random: Generator, shape: int) -> Accident:
    """It starts at the turn of the year. In shape 1 it is shorter, and a few events still arrive."""
    drawn = _shop(random)
    is_lost = drawn.orders.ordered_at.between(_day(300), _day(320 if shape else 360))
    if shape:
        is_lost &= random.random(len(is_lost)) < 0.97
    return _with_orders(drawn, drawn.orders[~is_lost], "has (no row|hardly any rows) on")


def amounts_gone(random: Generator, shape: int) -> Accident:
    drawn = _shop(random)
    is_lost = drawn.orders.ordered_at > _day(350 if shape else 310)
    orders = drawn.orders.assign(amount=drawn.orders.amount.mask(is_lost, 0.0 if shape else np.nan))
    return _with_orders(drawn, orders, "'amount'")


def stale_events_and_a_stray_date(random: Generator, shape: int) -> Accident:
    drawn = _shop(random)
    stray = drawn.orders.head(1 + 2 * shape).assign(ordered_at=_day(700) if shape else pd.Timestamp("2099-01-01"))
    orders = pd.concat([drawn.orders[drawn.orders.ordered_at < _day(350)], stray])
    return replace(_with_orders(drawn, orders, "stray|far from|apart"), truth=drawn.truth["effect"])


def condition_that_never_holds(random: Generator, shape: int) -> Accident:
    drawn = _shop(random)
    condition = "shop = 7" if shape else "paid_by = 'card'"
    orders = drawn.orders.assign(paid_by="Card", shop=random.integers(1, 6, len(drawn.orders)))
    return _with_orders(drawn, orders, "holds in none", SPEND | {"past": f"count()[-90,-1] where {condition}"})


def code_for_missing(random: Generator, shape: int) -> Accident:
    rows = people(random, 3000)
    code, arm, count = (9999, 0, 3) if shape else (-999, 1, 20)
    rows.loc[random.choice(rows.index[rows.t == arm], count, replace=False), "y"] = code
    return Accident(rows, ROLES, str(code), 3)


def repeated_people(random: Generator, shape: int) -> Accident:
    """In shape 1 they come twice, under new ids."""
    rows = pd.concat([people(random, 2000)] * (2 if shape else 5), ignore_index=True)
    if shape:
        return Accident(rows.assign(id=rows.index), ROLES, "occurs 2 times")
    return Accident(rows.drop(columns="id"), ROLES | {"id": None}, "occurs 5 times")


def nobody_comparable(random: Generator, shape: int) -> Accident:
    """A column is spelt another way for the treated. In shape 1, it is not in --exact."""
    rows = people(random, 4000)
    rows["region"] = rows.region.where(rows.t == 0, rows.region.str.lower())
    return Accident(rows, ROLES if shape else ROLES | {"exact": "region"}, "'region'")


def failed_placebo(random: Generator, shape: int) -> Accident:
    rows = people(random, 20_000 if shape else 4000)
    hidden = (0.3 if shape else 1) * rows.t + random.normal(size=len(rows))
    rows = rows.assign(y=rows.y + 2 * hidden, last_year=hidden + random.normal(size=len(rows)))
    return Accident(rows, ROLES | {"placebo": "last_year"}, "placebo 'last_year'", 3)


def experiment_with_take_up(random: Generator, shape: int) -> Accident:
    """A random offer, and a column for who used it. In shape 1, only one in eight does."""
    rows, keenness = people(random, 10_000), random.normal(size=10_000)
    offered, would_use = random.random(len(rows)) < 0.5, keenness > (1.15 if shape else 0)
    y = 30 + rows.income + 8 * keenness + 10 * (offered & would_use) + random.normal(0, 4, len(rows))
    rows = rows.assign(t=offered * 1, y=y, redeemed=(offered & would_use) * 1)
    return Accident(rows, ROLES, "'redeemed'", 10 * would_use.mean())


def _lives(random: Generator) -> tuple[pd.DataFrame, np.ndarray, float]:
    """The rows, who died, and the gain in mean survival up to 6. The treatment halves the hazard."""
    rows = people(random, 12_000)
    life, followed = random.exponential(6 * (1 + rows.t)), random.exponential(9, len(rows))
    gain = 12 * (1 - np.exp(-1 / 2)) - 6 * (1 - np.exp(-1))
    return rows.assign(y=np.minimum(life, followed)), life < followed, gain


def censoring_flag(random: Generator, shape: int) -> Accident:
    rows, died, gain = _lives(random)
    name, flag = ("is_censored", ~died) if shape else ("CNSR", ~died * 1)
    return Accident(rows.assign(**{name: flag}), ROLES | {"event": name, "horizon": 6}, "censor", gain)


def status_one_and_two(random: Generator, shape: int) -> Accident:
    """R's convention, in which 1 is censored and 2 is dead. In shape 1, nobody says which is the event."""
    rows, died, gain = _lives(random)
    options = ROLES | {"event": "status", "horizon": 6, "event_value": None if shape else 2}
    return Accident(rows.assign(status=1 + died), options, "'status'", gain)


def survived_to_be_treated(random: Generator, shape: int) -> Accident:
    """The treatment does nothing, but the treated had to live until it. In shape 1 the covariates are the default."""
    rows = people(random, 5000)
    life, wait = random.exponential(5, len(rows)), random.exponential(8, len(rows))
    operated_on = FIRST_DAY + pd.to_timedelta(np.where(wait < life, np.floor(365 * wait), np.nan), "D")
    rows = rows.assign(t=(wait < life) * 1, y=life, died=1, operated_on=operated_on)
    options = ROLES | {"event": "died", "horizon": 6, "covariates": None if shape else "age,income,region"}
    return Accident(rows, options, "'operated_on'", 0)


def sampled_by_the_outcome(random: Generator, shape: int) -> Accident:
    """Every case and a few of the others, with their weights. Shape 0 has nearest matching."""
    rows, one_in = people(random, 300_000), 10 if shape else 20
    is_case = random.random(len(rows)) < expit(-3.6 + 0.7 * rows.income) + 0.02 * rows.t
    rows = rows.assign(y=is_case * 1, weight=np.where(is_case, 1, one_in))
    options = ROLES | {"sample_weight": "weight", "method": "flame" if shape else "nearest"}
    return Accident(rows[is_case | (random.random(len(rows)) < 1 / one_in)], options, "weight", 0.02)


ACCIDENTS: dict[str, Callable[[Generator, int], Accident]] = {
    accident.__name__: accident
    for accident in (
        *(events_loaded_twice, events_with_a_gap, amounts_gone, stale_events_and_a_stray_date),
        *(condition_that_never_holds, code_for_missing, repeated_people, nobody_comparable, failed_placebo),
        *(experiment_with_take_up, censoring_flag, status_one_and_two, survived_to_be_treated, sampled_by_the_outcome),
    )
}


def outcome_of(accident: Accident, run: Callable[..., Any]) -> str:
    """One of refused, withheld and right; or else what went wrong. `run` is `match`, in some engine."""
    try:
        att = run(accident.source, **accident.options, **accident.frames).summary()["effects"]["att"]
    except (flame_db.InputError, flame_db.QualityGateError) as error:
        if not re.search(accident.cause, str(error)):
            return f"stopped for another cause: {error}"
        return "withheld" if isinstance(error, flame_db.QualityGateError) else "refused"
    if accident.truth is not None and abs(att["estimate"] - accident.truth) <= _MOST_ERRORS * att["std_error"]:
        return "right"
    return f"published {att['estimate']:.3g} ± {att['std_error']:.2g} for {accident.truth}"
