"""Both arms' events week by week around their index dates, under the weights that give the estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from flame_db.common.arrays import Floats, as_arrays
from flame_db.estimation.measuring import Cohort
from flame_db.record.activity import Timeline, Week
from flame_db.sources.activity.profile import Profile

# A week that fewer of an arm are seen in would show a different kind of unit.
_LEAST_SEEN = 0.5
_MOST_WEEKS_BEFORE = 39


def timeline_of(cohort: Cohort, profile: Profile) -> Timeline | None:
    """None if an arm has no matched unit in the profile's sample."""
    engine = cohort.engine
    with engine.scratch() as scratch:
        sampled = scratch.add(engine.upload_table("estimation/profiled", pa.table({"unit": profile.unit})))
        query = engine.sql(
            "estimation/weights_of_some",
            units=cohort.units,
            sampled=sampled,
            weight=f"balanced_{cohort.leading_estimand}",
            sampling_weight=cohort.layout.weight_sql(engine),
        )
        found = as_arrays(engine.arrow(query))
    amounts, is_treated = profile.amounts[np.searchsorted(profile.unit, found["unit"])], found["arm"] == 1
    weights = found["weight"] * is_treated, found["weight"] * ~is_treated, found["sampling_weight"] * ~is_treated
    if not all(weight.any() for weight in weights):
        return None
    days = profile.first_day + profile.step * np.arange(amounts.shape[1])
    weeks = [
        Week(first_day=int(day), treated=float(treated), controls=float(controls), all_controls=float(every))
        for day, treated, controls, every in zip(days, *(_means(amounts, weight) for weight in weights), strict=True)
        if day >= -_MOST_WEEKS_BEFORE * profile.step and np.isfinite(treated + controls + every)
    ]
    measure = replace(profile.measure, first=0, last=0, table=None)
    return Timeline(measure=str(measure).replace("[0,0]", "", 1), days=profile.step, weeks=weeks) if weeks else None


def _means(amounts: Floats, weight: Floats) -> Floats:
    seen = weight @ ~np.isnan(amounts)
    return np.asarray(weight @ np.nan_to_num(amounts) / np.where(seen >= _LEAST_SEEN * weight.sum(), seen, np.nan))
