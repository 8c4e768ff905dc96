"""Adds the balanced weights to a unit table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flame_db.engines.base import Engine, Table
from flame_db.estimation.models.learning import Models
from flame_db.estimation.models.scoring import ScoreWriter
from flame_db.estimation.tables import Built
from flame_db.estimation.weights.calibration import PREDICTIONS, Arm, Tilt, calibrate
from flame_db.estimation.weights.raking import Raking
from flame_db.estimation.weights.widening import Weighted, Widening, widening
from flame_db.matching.layout import Layout
from flame_db.matching.sample import fitting_rows, read_columns, sample_from
from flame_db.planner.columns import Floats

# Postgres refuses a number that underflows, and a weight is raised to the fourth power.
_LEAST_LOG_WEIGHT = -30


def add_balanced_weights(
    engine: Engine,
    layout: Layout,
    built: Built,
    sizes: Sequence[int],
    models: Models,
    from_odds: bool,
    into: str | None,
) -> tuple[Table, Widening]:
    """The weights start from the groups' own or, if `from_odds`, from the odds of treatment, which are steadier.

    `sizes` counts the matched controls and treated.
    """
    units = built.units
    lending = engine.sql(
        f"estimation/weights/{'lending_by_odds' if from_odds else 'lending'}", units=units, layout=layout
    )
    more = ["target", "start", "mu0", "mu1"]
    sampled = read_columns(engine, lending, layout, sizes, fitting_rows(layout, sizes), "status = 'matched'", more)
    arms = [_arm(models, layout, own, which, sizes[which]) for which, own in enumerate(sampled)]
    tilts = [calibrate(models, lender, arms[lender], arms[1 - lender]) for lender in (0, 1)]

    columns = [column.name for column in engine.columns_of(units)]
    writer = ScoreWriter(engine, models.selection.index, layout.has_excluded)
    scores = _tilted(writer, layout, engine, tilts)

    kept = [*columns, "target"]
    tilted = writer.statement(lending, [*kept, "start"], scores)
    rows = engine.sql("estimation/weights/lent", tilted=tilted, columns=kept, least=_LEAST_LOG_WEIGHT)
    centres = [float(arm.values[PREDICTIONS[which]].mean()) for which, arm in enumerate(arms)]
    raking, scratch = Raking(engine, models, layout.has_excluded), [*writer.tables, *built.scratch]
    if all(arm.stands_for == 1 for arm in arms):
        moments = _sampled_moments(arms, tilts, centres)
    else:
        lent = engine.materialise(rows)
        engine.drop(*scratch)
        scratch = [lent]
        narrow = ["arm", "target", "mu0", "mu1", *layout.words, *(field.slot.sql for field in layout.binned)]
        matched = engine.sql("estimation/weights/matched", rows=lent, columns=narrow)
        raking.fit(matched, narrow, arms, tilts)
        query = engine.sql("estimation/weights/moments", rows=raking.corrected(matched, narrow), centres=centres)
        moments = np.array([row[1:] for row in sorted(engine.rows(query))], float)
        rows = raking.corrected(lent, columns)
    lines = [_last_tilt(moments[arm, :3], moments[1 - arm, 3:], tilts[arm].is_balanced) for arm in (0, 1)]
    last = [
        f"{writer.number(level)} + {writer.number(slope)} * (mu{arm} - {writer.number(centres[arm])})"
        for arm, (level, slope) in enumerate(lines)
    ]
    table = engine.materialise(engine.sql("estimation/weights/balanced", rows=rows, columns=columns, tilts=last), into)
    engine.drop(*scratch)
    raking.release()
    weighted = [
        Weighted(arm.values, own["unit"], arm.target, tilt.lent, own["outcome"] - own[f"mu{which}"], arm.stands_for)
        for which, (arm, own, tilt) in enumerate(zip(arms, sampled, tilts, strict=True))
    ]
    return table, widening(models, weighted)


def _arm(models: Models, layout: Layout, columns: dict[str, Floats], which: int, size: int) -> Arm:
    sample = sample_from(columns, layout, slice(None))
    values = models.values(sample, np.full(len(sample), float(which)))
    values |= {variable: columns[variable.sql] for variable in PREDICTIONS}
    return Arm(values, sample.weight, columns["target"], columns["start"], size / len(sample))


def _tilted(writer: ScoreWriter, layout: Layout, engine: Engine, tilts: Sequence[Tilt]) -> dict[str, str]:
    def by_arm(control: str, treated: str) -> str:
        return f"CASE WHEN arm = 1 THEN {treated} ELSE {control} END"

    return {
        "tilted": by_arm(*(f"least(start + {writer.sum(t.coefficients)}, {writer.number(t.most)})" for t in tilts)),
        "bend": by_arm(*(writer.number(tilt.bend) for tilt in tilts)),
        "factor": f"{layout.weight_sql(engine)} * {by_arm(*(writer.number(tilt.factor) for tilt in tilts))}",
    }


def _sampled_moments(arms: Sequence[Arm], tilts: Sequence[Tilt], centres: Sequence[float]) -> Floats:
    """What `estimation/weights/moments` gives, where the sample is every matched unit."""
    moments = []
    for which, (arm, tilt) in enumerate(zip(arms, tilts, strict=True)):
        own, other = (arm.values[PREDICTIONS[at]] - centres[at] for at in (which, 1 - which))
        moments.append([*(tilt.lent @ own**power for power in range(3)), arm.target.sum(), arm.target @ other])
    return np.array(moments)


def _last_tilt(lent: Floats, target: Floats, can_balance: bool) -> tuple[float, float]:
    """The straight line in the prediction that gives the lent weights the target's total and mean prediction."""
    if not (lent[0] and target[0]):
        return 0.0, 0.0
    mean, ratio = lent[1] / lent[0], target[0] / lent[0]
    variance, gap = lent[2] / lent[0] - mean**2, target[1] / target[0] - mean
    is_slight = can_balance and variance > 1e-12 * mean**2 and gap**2 < variance / 25
    slope = gap / variance if is_slight else 0.0
    return ratio * (1 - slope * mean), ratio * slope
