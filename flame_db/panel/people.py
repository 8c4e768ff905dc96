"""Reads repeated cross-sections: each person's cluster and period, and what tells the people of one apart."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from flame_db.common.notes import Notes
from flame_db.common.text import counted
from flame_db.engines.base import Engine, Table
from flame_db.errors import InputError, listing
from flame_db.options.panel import PanelOptions
from flame_db.panel.reading import DatedRows, with_periods
from flame_db.sources.codes import checked_range
from flame_db.sources.copying import SourceCopy, copy_columns
from flame_db.sources.days import Calendar
from flame_db.sources.inputs import Input
from flame_db.sources.magnitudes import check_varies
from flame_db.sources.roles import Roles
from flame_db.sources.values import Slot

_IS_TREATED = Slot("flame_treated", "is_treated", "integer")
# The models learn from this, so that no difference between clusters or periods passes for one between people.
_DEPARTURE = Slot("flame_departure", "departure", "float")
_PERIOD = Slot("flame_period", "of_period", "integer")
# What everyone agrees on, where there is no covariate.
_ONE_KIND = Slot("flame_kind", "kind", "integer")


@dataclass(frozen=True)
class People:
    # Those of treated clusters and periods are the treated.
    copied: SourceCopy
    # A row for each cluster and period, whose ids are the cluster.
    cells: DatedRows


def read_people(engine: Engine, source: Input, roles: Roles, options: PanelOptions, notes: Notes) -> People:
    assert roles.cluster
    assert roles.outcome
    labelled = set(roles.covariates) - set(roles.bins)
    rows, slots = copy_columns(engine, source, roles.columns, (*roles.ids, roles.cluster), "the source", labelled)
    cluster = slots[roles.cluster]
    (clusters,) = engine.row(engine.sql("panel/units", rows=rows, ids=[cluster]))
    of_clusters = replace(roles, ids=(roles.cluster,), covariates=(), exact=frozenset(), sample_weight=None)
    read = with_periods(engine, source, rows, _in_days(engine, slots, roles), of_clusters, options, clusters, notes)
    ends = checked_range(engine, read.dated, Slot(roles.outcome, "outcome", "float"), notes)
    check_varies(roles.outcome, ends, "the source")
    query = engine.sql(
        "panel/cross_sections/cells",
        dated=read.dated,
        cluster=cluster.sql,
        weight=slots[roles.sample_weight].number(engine) if roles.sample_weight else "1",
        covariates=[slots[name] for name in roles.covariates],
    )
    cells = engine.materialise(query)
    _check_cells(engine, cells, roles)
    covariates = _of_people(engine, cells, roles, notes)
    slots = {name: slot for name, slot in slots.items() if name in covariates or name not in roles.covariates}
    query = engine.sql(
        "panel/cross_sections/people",
        dated=read.dated,
        cells=cells,
        cluster=cluster.sql,
        columns=[slot.sql for slot in slots.values()],
        has_starts=roles.treated_from is not None,
    )
    people = engine.materialise(query)
    engine.drop(rows)
    if lacking := rows.rows - people.rows:
        notes.warn(
            f"Left out: {counted(lacking, 'row')} with no {roles.cluster!r}, no time, no treatment or no outcome."
        )
    added = [_IS_TREATED, _DEPARTURE, _PERIOD, *([] if covariates else [_ONE_KIND])]
    of_people = replace(
        roles,
        treatment=_IS_TREATED.name,
        treated_value=None,
        outcome=_DEPARTURE.name,
        covariates=covariates or (_ONE_KIND.name,),
        # A cluster has people in both arms, and its own level is taken out.
        cluster=None,
        time=None,
        treated_from=None,
    )
    categorical = roles.categorical | (source.categorical - set(roles.bins))
    every_slot = slots | {slot.name: slot for slot in added}
    copied = SourceCopy([people], every_slot, of_people, [0, 1], categorical, has_derived_outcome=True)
    return People(copied, replace(read, rows=cells))


def _in_days(engine: Engine, slots: Mapping[str, Slot], roles: Roles) -> dict[str, Slot]:
    """Transactions have a time of day each, which no period needs."""
    time = slots[str(roles.time)]
    if time.kind != "timestamp":
        return dict(slots)
    day = engine.date_of(Calendar(None, has_dates=True).day(engine, "", time))
    return {**slots, time.name: Slot(time.name, day, "date")}


def _check_cells(engine: Engine, cells: Table, roles: Roles) -> None:
    with_several, mixed = engine.count_where(cells, "people > 1", "is_mixed = 1")
    if not with_several:
        raise InputError(
            f"Each {roles.cluster!r} has one row in a period, so this is a panel. Give it as --id, in place of "
            "--cluster."
        )
    if mixed:
        name = roles.treated_from or roles.treatment
        raise InputError(
            f"{name!r} differs between the people of one {roles.cluster!r} in one period, in {mixed:,} of "
            f"{cells.rows:,} such pairs. The cluster must be what gets treated: name another, or give each its start "
            "in --treated-from. If people are treated one by one, remove --time."
        )


def _of_people(engine: Engine, cells: Table, roles: Roles, notes: Notes) -> tuple[str, ...]:
    """The covariates that differ among the people of some cluster and period. The others cannot be matched on."""
    if not roles.covariates:
        return ()
    varying = engine.count_where(cells, *(f"varies{at} = 1" for at in range(len(roles.covariates))))
    constant = [name for name, count in zip(roles.covariates, varying, strict=True) if not count]
    if named := [name for name in constant if roles.are_chosen or name in roles.exact]:
        raise InputError(
            f"{listing(named)} is the same for all the people of a {roles.cluster!r} in a period, so people cannot be "
            "matched on it. Remove it: the differences in differences take out whatever lasts about a cluster."
        )
    if constant:
        notes.notice(f"Left out {listing(constant)}, which is the same for all the people of a cluster in a period.")
    return tuple(name for name in roles.covariates if name not in constant)
