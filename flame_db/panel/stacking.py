"""One table of every start's starters and possible controls, which is matched like any other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa

from flame_db.common.arrays import Floats
from flame_db.common.notes import Notes
from flame_db.engines.base import Engine, Table, counts_where
from flame_db.errors import InputError, listing
from flame_db.options.panel import PanelOptions
from flame_db.panel.reading import Panel
from flame_db.panel.window import EventWindow
from flame_db.record.panel import START
from flame_db.sources.copying import SourceCopy
from flame_db.sources.roles import Roles
from flame_db.sources.values import Slot

STARTER = "flame_starter"
MOST_STARTS = 1000
# More controls than this, or than so many for each starter, narrow the intervals by little.
ENOUGH_CONTROLS = 15_000
_CONTROLS_FOR_A_STARTER = 5
# A prime: each start shuffles the units' lots by a factor of its own.
_LOTS = 1_000_003
# By the name that users see.
_COLUMNS = {
    START: "start_label",
    STARTER: "is_starter",
    "flame_trend": "trend",
    "flame_unit": "start_person",
    "flame_start_period": "start_period",
    "flame_treated_period": "treated_from",
    "flame_base": "base",
}
# Where the treatment ends: the first and the last period of a row's episode, and the first after its spell.
_OF_SPELLS = {"flame_first_period": "opens", "flame_last_period": "closes", "flame_off_period": "first_off"}


def stack(engine: Engine, panel: Panel, options: PanelOptions, window: EventWindow, notes: Notes) -> SourceCopy:
    roles = panel.roles
    if len(panel.starts) > MOST_STARTS:
        raise InputError(
            f"There are {len(panel.starts):,} starts and the limit is {MOST_STARTS:,}. Give a longer --time-step."
        )
    if options.controls == "never" and not panel.counts["never_treated"]:
        raise InputError("Every unit is treated at some time, so --controls never has none. Use not-yet.")
    periods, carried = (
        list(panel.starts),
        (*roles.ids, *roles.covariates, *roles.by, roles.cluster, roles.sample_weight),
    )
    starts = pa.table(
        {"period": periods, "label": list(map(panel.clock.label, periods)), "place": range(1, len(periods) + 1)}
    )
    shares = _sampled_shares(panel, roles, options)
    starts = starts.append_column("factor", pa.array(pow(48271, place + 1, _LOTS) for place in range(len(periods))))
    starts = starts.append_column("lots_kept", pa.array(math.ceil(share * _LOTS) for share in shares))
    usual = _usual_path(engine, panel, window)
    spans = [
        slice(max(end - window.baseline, 0), end)
        for end in (max(period - window.anticipation, 1) for period in periods)
    ]
    starts = starts.append_column(
        "usual_base", pa.array(0.0 if usual is None else float(usual[span].mean()) for span in spans)
    )
    if min(shares) < 1:
        notes.notice(
            f"A start gets a random sample of its possible controls: {_CONTROLS_FOR_A_STARTER} for each starter, and "
            f"at least {ENOUGH_CONTROLS:,}. --all-controls takes them all, for somewhat narrower intervals."
        )
    slots = {name: panel.slots[name] for name in carried if name}
    query = engine.sql(
        "panel/stacked",
        dated=panel.dated,
        people=panel.episodes or panel.people,
        has_spells=panel.episodes is not None,
        paths=panel.paths,
        starts=engine.upload_table("panel/starts", starts),
        ids=[slots[name].sql for name in roles.ids],
        columns=[slot.sql for slot in slots.values()],
        last=panel.last,
        lots=_LOTS,
        never=options.controls == "never",
        window=window,
        usual=None
        if usual is None
        else engine.upload_table("panel/usual", pa.table({"usual_period": range(len(usual)), "usual": usual})),
    )
    rows, (starters,) = engine.materialise_measured(query, counts_where("is_starter = 1"))
    engine.drop(panel.rows, panel.people, *filter(None, [panel.episodes]))
    panel.counts["without_period_before"] = sum(panel.starts.values()) - int(starters or 0)
    if not 0 < (starters or 0) < rows.rows:
        raise InputError(
            "No start has both starters and untreated units with an outcome in the period before it. "
            "Check --time-step and --anticipation, and that some units start later than others or never."
        )
    lags = {f"flame_lag_{lag}": f"lag{lag}" for lag in range(1, options.lags + 1)}
    kinds = {column.name: column.kind for column in engine.columns_of(rows)}
    added = _COLUMNS | (_OF_SPELLS if panel.episodes else {}) | lags
    slots |= {name: Slot(name, sql, kinds[sql]) for name, sql in added.items()}
    covariates = (
        _without_hindsight(engine, rows, roles, slots, notes)
        if options.controls == "never" or panel.counts["never_treated"]
        else roles.covariates
    )
    stacked = replace(
        roles,
        treatment=STARTER,
        treated_value=None,
        outcome="flame_trend",
        ids=(*roles.ids, START),
        covariates=(START, *covariates, *lags),
        exact=roles.exact | {START},
        categorical=roles.categorical | {START},
        weights=roles.weights and dict.fromkeys(lags, max(roles.weights.values())) | dict(roles.weights),
        cluster=roles.cluster or "flame_unit",
        time=None,
        treated_from=None,
    )
    return SourceCopy([rows], slots, stacked, [0, 1], stacked.categorical, has_derived_outcome=True)


def _usual_path(engine: Engine, panel: Panel, window: EventWindow) -> Floats | None:
    """The untreated's outcome in each period, from 0 in the first. None if all baselines have every period."""
    if window.baseline == 1 or not any(panel.counts[kind] for kind in ("late_entry", "with_gaps", "restarts")):
        return None
    changes, names = np.zeros(panel.last + 1), {"paths": panel.paths, "people": panel.people}
    for period, change in engine.rows(engine.sql("panel/usual_changes", anticipation=window.anticipation, **names)):
        changes[period] = change or 0.0
    return np.cumsum(changes)


def _sampled_shares(panel: Panel, roles: Roles, options: PanelOptions) -> list[float]:
    """For each start. Each draws its own sample, so together they leave out few units."""
    # Rules such as the same store need every control, and with nothing to match on, all cost little.
    if options.all_controls or roles.exact or roles.measured or not (roles.covariates or options.lags):
        return [1.0] * len(panel.starts)
    shares = []
    for period, starters in panel.starts.items():
        later = 0
        if options.controls != "never":
            later = sum(count for other, count in panel.starts.items() if other > period)
        wanted = max(ENOUGH_CONTROLS, _CONTROLS_FOR_A_STARTER * starters)
        shares.append(min(1.0, wanted / max(panel.counts["never_treated"] + later, 1)))
    return shares


def _without_hindsight(
    engine: Engine, rows: Table, roles: Roles, slots: Mapping[str, Slot], notes: Notes
) -> tuple[str, ...]:
    """A column that tells who is ever treated holds the future, whichever row it is read from."""
    ranges = engine.rows(engine.sql("panel/ranges", stack=rows, slots=[slots[name] for name in roles.covariates]))
    telling = []
    for at, name in enumerate(roles.covariates if len(ranges) == 2 else ()):
        (low, high), (other_low, other_high) = (row[1 + 2 * at : 3 + 2 * at] for row in ranges)
        is_constant = low == high or other_low == other_high
        if (low is None) != (other_low is None) or (
            low is not None and is_constant and (high < other_low or other_high < low)
        ):
            telling.append(name)
    named = [name for name in telling if roles.are_chosen or name in roles.exact]
    if named:
        notes.warn(
            f"{listing(named)} tells the units that are ever treated from the others, so those cannot be "
            "controls. If it records the treatment, leave it out."
        )
    if left_out := [name for name in telling if name not in named]:
        notes.notice(f"Left out {listing(left_out)}, which only tells the units that are ever treated from the others.")
    return tuple(name for name in roles.covariates if name not in left_out)
