"""A shop's warehouse with a known truth: customers, the date on which some joined a scheme, and their orders.

Customers go through busy and quiet spells. They join more readily after ordering lately, so recent activity confounds,
and an order within a control's window makes it likelier to join there. Members order more often and a little more.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

FIRST_DAY = pd.Timestamp("2024-03-04")
DAYS, OPENS, CLOSES, WINDOW = 450, 180, 360, 90
# The chance of a day's order for a typical customer, and the days that a spell lasts on average.
_RATE, _SPELL = 0.02, 120
_LARGER_BASKET = 1.04
STUDY = {
    "id": "customer",
    "index_date": "joined_on",
    "outcome": "spend",
    "measures": {"spend": "sum(amount)[0,89]", "orders": "count()[0,89]", "basket": "spend/orders"},
}


@dataclass(frozen=True)
class Shop:
    customers: pd.DataFrame
    orders: pd.DataFrame
    # Over the members' first 90 days, against never joining: `effect`, `lift`, `total` and `basket`.
    truth: dict[str, float]
    # By customer, what joining would add in 90 days, in expectation.
    expected_effect: pd.Series

    def spend_before(self, day: pd.Timestamp) -> pd.Series:
        """By customer, in the 90 days up to it."""
        recent = self.orders[self.orders.ordered_at.between(day - pd.Timedelta(days=WINDOW), day)]
        return recent.groupby("customer").amount.sum().reindex(self.customers.customer, fill_value=0)


def shop(
    customers: int,
    seed: int,
    more_orders: tuple[float, float] = (0.05, 0.35),
    larger: float = _LARGER_BASKET,
    memory: int = 30,
    eagerness: float = 0.0,
) -> Shop:
    """`more_orders` is the share by which most members' orders rise, and that of young customers on the app.

    Joining follows the orders of the last `memory` days, and `eagerness` is added to the log of its rate.
    """
    random = np.random.default_rng(seed)
    people = pd.DataFrame(
        {
            "customer": np.arange(customers) + 1,
            "age": random.integers(18, 80, customers),
            "channel": random.choice(["app", "store", "web"], customers),
            "tier": random.choice(["blue", "silver", "gold"], customers, p=[0.6, 0.3, 0.1]),
            "region": random.choice(list("ABCDE"), customers),
        }
    )
    tier, on_app = people.tier.map({"blue": 0, "silver": 1, "gold": 2}).to_numpy(), (people.channel == "app").to_numpy()
    rate = _RATE * random.gamma(2.0, 0.5, customers) * 1.3**tier
    size = 30 * 1.2**tier * np.exp(0.4 * random.normal(size=customers))
    rise = np.where(on_app & (people.age < 40), more_orders[1], more_orders[0])
    keenness = eagerness - 8.0 + 0.5 * on_app + 0.2 * tier - 0.01 * (people.age.to_numpy() - 50)
    season = 1 + 0.2 * np.sin(np.arange(DAYS) / 45) + 0.5 * np.exp(-(((np.arange(DAYS) - 290) / 15) ** 2))

    is_busy, joined = random.random(customers) < 0.5, np.full(customers, DAYS + 1)
    recent, by_day = np.zeros(customers), list[np.ndarray]()
    rows = []
    for day in range(DAYS):
        if OPENS <= day < CLOSES:
            joined[(joined > day) & (random.random(customers) < np.exp(keenness + 0.8 * np.log1p(recent)))] = day
        is_busy ^= random.random(customers) < 1 / _SPELL
        chance, lot = rate * season[day] * np.where(is_busy, 1.5, 0.5), random.random(customers)
        who = np.flatnonzero(lot < chance * (1 + rise * (joined <= day)))
        untreated = size[who] * random.lognormal(0, 0.6, len(who))
        rows.append(
            (
                who,
                np.full(len(who), day),
                untreated * np.where(joined[who] <= day, larger, 1),
                untreated * (lot[who] < chance[who]),
            )
        )
        by_day.append(who)
        recent[who] += 1
        if day >= memory:
            recent[by_day[day - memory]] -= 1
    who, day, amount, untreated = map(np.concatenate, zip(*rows, strict=True))

    is_inside = (day >= joined[who]) & (day < joined[who] + WINDOW)
    spent, without = amount[is_inside], untreated[is_inside]
    total, truth = spent.sum() - without.sum(), {}
    if is_inside.any():
        truth = {
            "effect": total / (joined < DAYS).sum(),
            "lift": total / without.sum(),
            "total": total,
            "basket": spent.mean() - without[without > 0].mean(),
        }
    people["joined_on"] = (FIRST_DAY + pd.to_timedelta(pd.Series(joined), "D")).where(joined < DAYS)
    seconds = day * 86_400 + random.integers(0, 86_400, len(day))
    orders = pd.DataFrame(
        {"customer": who + 1, "ordered_at": FIRST_DAY + pd.to_timedelta(seconds, "s"), "amount": amount.round(2)}
    )
    usual_spend = rate * WINDOW * season[OPENS:].mean() * size * np.exp(0.6**2 / 2)
    return Shop(people, orders, truth, pd.Series(usual_spend * ((1 + rise) * larger - 1), people.customer))
