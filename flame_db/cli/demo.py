"""A simulated table whose true effect is known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from flame_db.api import match
from flame_db.common.text import number
from flame_db.record.run import Record
from flame_db.report import terminal
from flame_db.results.result import Result

_WHOM = {"att": "those with an offer (ATT)", "ate": "everyone (ATE)", "atc": "those without one (ATC)"}


def simulate(rows: int, seed: int) -> pa.Table:
    """Customers who spend more anyway are more often sent an offer, so the raw difference misleads."""
    random = np.random.default_rng(seed)
    age, plan = random.integers(18, 80, rows), random.choice(3, rows, p=[0.5, 0.3, 0.2])
    region, app = random.integers(0, 4, rows), random.random(rows) < 0.4
    offer = random.random(rows) < 1 / (1 + np.exp(1.5 - 0.8 * plan - 0.7 * app + 0.02 * (age - 45)))
    effect = 4.0 + 3 * app + 2 * (plan == 0)
    spend = 60 + 18 * plan + 9 * app + 3 * region - 0.3 * age + effect * offer + random.normal(0, 10, rows)
    return pa.table(
        {
            "customer": np.arange(1, rows + 1),
            "offer": offer,
            "spend": spend.round(2),
            "age": age,
            "plan": np.array(["basic", "plus", "premium"])[plan],
            "region": np.array(["north", "east", "south", "west"])[region],
            "uses_app": app,
            "browser": random.choice(["chrome", "edge", "firefox", "safari"], rows),
            "signup_month": random.integers(1, 13, rows),
            "newsletter": random.random(rows) < 0.5,
            "true_effect": effect,
        }
    )


def run_demo(store: Any, rows: int, seed: int) -> tuple[Result, dict[str, float | None]]:
    """The result, and the truth for the units that it matched."""
    table = simulate(rows, seed)
    result = match(
        table,
        treatment="offer",
        outcome="spend",
        id="customer",
        exclude="true_effect",
        store=store,
        name="demo",
        seed=seed,
        # Each demo is a new table, of any size.
        accept="drift",
    )
    offer, spend, effect = (table[name].to_numpy() for name in ("offer", "spend", "true_effect"))
    matched = (result.units()["flame_status"] == "matched").to_numpy()
    about = {"att": matched & offer, "ate": matched, "atc": matched & ~offer}
    truth = {name: float(effect[units].mean()) if units.any() else None for name, units in about.items()}
    return result, truth | {"raw_difference": float(spend[offer].mean() - spend[~offer].mean())}


def demo_text(record: Record, truth: Mapping[str, float | None]) -> str:
    """The answer beside the truth, for someone who has not read the manual."""
    units, effects = record.units, record.real_outcomes["spend"]
    rows = [
        [_WHOM[name], number(truth[name]), number(effect.estimate), terminal.interval(effect)]
        for name, effect in effects.items()
    ]
    answer = (
        f"We estimate that an offer raised spend by {number(effects['att'].estimate)}, and the true effect is "
        f"{number(truth['att'])}. The raw difference in means is {number(truth['raw_difference'])}, because customers "
        "who spend more anyway got more offers."
    )
    columns = (
        f"The {units.rows:,} customers are simulated, so “truth” is their known average effect. “Estimate” is "
        "what matching found without seeing it, and such an interval holds the truth in 95% of studies."
    )
    matched = (
        f"The estimates compare {units.matched_treated:,} customers who got an offer with "
        f"{units.matched_control:,} similar ones who did not, in {record.groups:,} groups."
    )
    parts = [
        terminal.paragraph(answer),
        terminal.table(["effect on", "truth", "estimate", "95% interval"], rows),
        terminal.paragraph(columns),
        terminal.paragraph(matched),
    ]
    if record.published:
        parts.append("The run is stored under the name demo. `flame-db show --verbose` prints all of it.")
    return "\n\n".join([*parts, "For your own table: flame-db match FILE --treatment COLUMN --outcome COLUMN"])
