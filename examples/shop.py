"""Writes customers.csv and orders.csv for a simulated shop with a loyalty programme.

Those who ordered in the last 30 days are likelier to join. Joining adds a fifth to a customer's orders, and leaves the
size of an order as it was.
"""

import numpy as np
import pandas as pd

CUSTOMERS = 10_000


def date(days):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(days, "D")


random = np.random.default_rng(1)
buyer = np.repeat(np.arange(CUSTOMERS), random.poisson(random.gamma(3, 11, CUSTOMERS)))
day, offered = random.integers(0, 460, len(buyer)), random.integers(200, 360, CUSTOMERS)
# The other orders are placed only by members.
is_usual = random.random(len(buyer)) < 1 / 1.2
recent = np.bincount(buyer, is_usual & (day < offered[buyer]) & (day >= offered[buyer] - 30), CUSTOMERS)
joined = np.where(random.random(CUSTOMERS) < 0.03 + 0.04 * recent, offered, np.nan)
is_placed = is_usual | (day >= joined[buyer])

customers = {"customer": np.arange(CUSTOMERS), "age": random.integers(18, 80, CUSTOMERS), "joined_on": date(joined)}
orders = {"customer": buyer, "ordered_on": date(day), "amount": random.gamma(4, 10, len(buyer)).round(2)}
pd.DataFrame(customers).to_csv("customers.csv", index=False)
pd.DataFrame(orders)[is_placed].to_csv("orders.csv", index=False)
