"""Small seeded warehouses, and the plain pandas version of a window."""

import numpy as np
import pandas as pd

DAY_ONE = pd.Timestamp("2024-02-20")
ROLES = {"id": "id", "index_date": "joined", "treatment": None}
SPEND = {"spend": "sum(amount)[0,9]", "visits": "count()[0,9]", "past": "sum(amount)[-10,-1]"}


def people_and_events(seed, people=300, events=6000, days=60, joining=(15, 45)):
    random = np.random.default_rng(seed)
    joined = DAY_ONE + pd.to_timedelta(random.integers(*joining, people), "D")
    units = pd.DataFrame({"id": np.arange(people) * 3, "age": random.integers(20, 70, people), "joined": joined})
    units["joined"] = units.joined.where(random.random(people) < 0.35)
    keenness = random.gamma(1.0, size=people)
    rows = pd.DataFrame(
        {
            "id": random.choice(units.id, events, p=keenness / keenness.sum()),
            "at": DAY_ONE + pd.to_timedelta(random.integers(0, days * 86_400, events), "s"),
            "amount": random.lognormal(2, 1, events).round(2),
            "kind": random.choice(["web", "shop"], events),
        }
    )
    return units, rows


def plain_window(units, events, function, first, last, index="flame_index_date"):
    """For each row of the units, in their order. `events` has a `day`."""
    values = []
    for unit, date in zip(units.id, pd.to_datetime(units[index]), strict=True):
        since = (events.day[events.id == unit] - date).dt.days
        since = since[since.between(first, last)]
        amounts = events.amount[since.index]
        by_function = {
            "sum": amounts.sum(),
            "mean": amounts.mean(),
            "min": amounts.min(),
            "max": amounts.max(),
            "count": len(since),
            "any": int(len(since) > 0),
            "days_since": max(last + 1, 0) - since.max(),
        }
        values.append(by_function[function])
    return np.array(values, float)


def study(db, units, events, **options):
    return db.match(units, activity=db.load(events), **ROLES | {"outcome": "spend", "measures": SPEND} | options)
