"""Which source column plays which part."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, TypeVar

from flame_db.common.notes import Notes
from flame_db.engines.base import Column
from flame_db.errors import InputError, listing, nearest_hint
from flame_db.options.measures import Difference, Quotient, Window
from flame_db.options.reading import CohortRoles, ColumnOptions
from flame_db.options.topic import flag
from flame_db.sources.inputs import Input

MAX_COVARIATES = 1000
RESERVED_PREFIX = "flame_"
_NO_COVARIATES = "none"
INDEX_DATE = "flame_index_date"
# Joins the names of columns that are crossed in --by.
CROSSED_WITH = "*"
NAMES_A_WAIT = re.compile(r"(?i)wait|delay|until|days?|weeks?|months?|time|start")
NUMERIC_KINDS = ("integer", "decimal", "float")
ORDERED_KINDS = (*NUMERIC_KINDS, "date", "timestamp")
# The likeliest first. Codes become floats in a frame that lacks some of them, and decimals in many warehouses.
CLUSTER_KINDS = ("text", "integer", "date", "timestamp", "decimal", "float")
_NAMES_A_KEY = re.compile(
    r"(?i:(^|[_ ])(p?id|key|uuid)$)|[a-z](Id|ID)$"
    r"|(?i:^(person|patient|subject|customer|user|member|employee|client|unit)[_ ]?(id|no|number)?$)"
)
_NAMES_A_PLACE = re.compile(
    r"(?i)(^|[_ ])(account|branch|city|class|clinic|cluster|company|county|district|firm|hospital|household|market"
    r"|practice|region|school|shop|site|state|store|team|village)[_ ]?(code|name|no|number)?$"
)
Setting = TypeVar("Setting")


def fold(text: str) -> str:
    """What is left of a name or label when letter case, spacing and the encoding of accents are ignored."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").split()).casefold()


def names_a_key(name: str) -> bool:
    return bool(_NAMES_A_KEY.search(name))


def names_a_cluster(name: str) -> bool:
    return names_a_key(name) or bool(_NAMES_A_PLACE.search(name))


def name_order(name: str) -> tuple[str, str]:
    """The order that breaks ties between covariates."""
    return name.casefold(), name


@dataclass(frozen=True)
class FurtherRoles:
    """The parts that only some commands give to columns, as the user wrote them."""

    bins: Mapping[str, int | tuple[float, ...]] = field(default_factory=dict)
    weights: Mapping[str, float] | None = None
    by: tuple[str, ...] = ()
    cluster: str | None = None
    sample_weight: str | None = None
    predictions: tuple[str, ...] = ()
    outcomes: tuple[str, ...] = ()
    placebos: tuple[str, ...] = ()
    event: str | None = None
    event_value: Any = None
    entry: str | None = None
    proxy: str | None = None
    propensity: str | None = None
    prognosis: str | None = None
    cohort: CohortRoles | None = None
    index_date: str | None = None
    # The first and the last date on which a unit can be a control.
    eligible: tuple[str | None, str | None] = (None, None)
    # The same for being seen at all.
    observed: tuple[str | None, str | None] = (None, None)
    has_activity: bool = False
    windows: Mapping[str, Window] = field(default_factory=dict)
    ratios: Mapping[str, Quotient] = field(default_factory=dict)
    differences: Mapping[str, Difference] = field(default_factory=dict)
    instrument: str | None = None
    dose: str | None = None
    # For a panel.
    time: str | None = None
    treated_from: str | None = None


@dataclass(frozen=True)
class Roles:
    # What parts the arms: the instrument if there is one, or else the treatment or its dose.
    treatment: str
    treated_value: Any
    control_value: Any
    outcome: str | None
    ids: tuple[str, ...]
    covariates: tuple[str, ...]
    exact: frozenset[str]
    categorical: frozenset[str]
    bins: Mapping[str, int | tuple[float, ...]]
    weights: Mapping[str, float] | None
    # The columns of each item of --by.
    subgroupings: Mapping[str, tuple[str, ...]]
    cluster: str | None
    sample_weight: str | None
    predictions: tuple[str, ...]
    # The further outcomes, placebos included.
    further: tuple[str, ...]
    placebos: frozenset[str]
    event: str | None
    proxy: str | None
    # The columns that a cohort's rules compare, by the names that the user gave them.
    measured: Mapping[str, str]
    treated_from: str | None
    eligible: tuple[str | None, ...]
    time: str | None
    # Whether the user named the covariates.
    are_chosen: bool
    # Dates with no role, in a study that one of them would mislead if it were the date of treatment.
    idle_dates: tuple[str, ...] = ()
    # The user's own scores.
    propensity: str | None = None
    prognosis: str | None = None
    event_value: Any = None
    entry: str | None = None
    # Whether every unit gets an index date before the matching. In risk sets a control gets one from its set.
    has_index_dates: bool = False
    # Whether the method builds sets by rules.
    is_cohort: bool = False
    # The columns that the run works out, and the source lacks.
    computed: frozenset[str] = frozenset()
    ratios: Mapping[str, Quotient] = field(default_factory=dict)
    observed: tuple[str | None, ...] = (None, None)
    # What --exclude names beside the source's columns: parts of the history that a run makes of the activity.
    excluded_history: tuple[str, ...] = ()
    differences: Mapping[str, Difference] = field(default_factory=dict)
    # With an instrument, the treatment itself. It is among the further outcomes.
    take_up: str | None = None
    # One index date for all, for which the source has no column.
    fixed_date: date | None = None

    @property
    def by(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for columns in self.subgroupings.values() for name in columns))

    @property
    def has_date_of_event(self) -> bool:
        """Whether one column says both whether the event happened and when, as a date of leaving does."""
        return self.event is not None and self.event == self.outcome

    def with_index_date(self, name: str) -> Roles:
        """As if --index-date had named it."""
        covariates = tuple(covariate for covariate in self.covariates if covariate != name)
        dated = replace(self, treated_from=name, covariates=covariates, idle_dates=())
        if self.is_cohort:
            return dated
        return replace(
            dated,
            covariates=(*covariates, INDEX_DATE),
            exact=self.exact | {INDEX_DATE},
            computed=self.computed | {INDEX_DATE},
            has_index_dates=True,
        )

    @property
    def risk_sets(self) -> str | None:
        """The date of treatment, if the matching itself gives the controls their dates."""
        return None if self.has_index_dates else self.treated_from

    @property
    def ratio_parts(self) -> list[str]:
        return [name for ratio in self.ratios.values() for name in (ratio.numerator, ratio.denominator)]

    @property
    def subtracted(self) -> list[str]:
        return [name for difference in self.differences.values() for name in difference.parts]

    @property
    def scores(self) -> list[str]:
        return [name for name in (self.propensity, self.prognosis) if name]

    @property
    def dates(self) -> list[str]:
        return [name for name in (self.time, self.treated_from, *self.eligible, *self.observed) if name]

    @property
    def cannot_be_clusters(self) -> set[str | None]:
        own_id = self.ids if len(self.ids) == 1 else ()
        outcomes = (self.outcome, self.event, self.entry, self.proxy, *self.further, *self.ratio_parts)
        outcomes += tuple(self.subtracted)
        rules = (*self.exact, *self.measured.values())
        return {self.treatment, self.sample_weight, *own_id, *outcomes, *rules, *self.dates}

    @property
    def trained_on(self) -> list[str]:
        """The columns that rows for training need too."""
        return [name for name in (self.treatment, self.outcome, self.event, self.entry, *self.covariates) if name]

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that the run reads, in the unit table's order."""
        named = (*self.ids, *self.trained_on, *self.by, *self.predictions, self.cluster, self.sample_weight)
        named += (*self.further, *self.dates, *self.scores, *self.ratio_parts, *self.subtracted)
        return tuple(dict.fromkeys(name for name in named if name))


class ColumnFinder:
    """Finds columns by name: as written first, then ignoring letter case and surrounding space."""

    def __init__(self, columns: Iterable[Column], where: str = "the source") -> None:
        self._where = where
        self.columns: dict[str, Column] = {}
        for column in columns:
            if self.columns.setdefault(column.name, column) is not column:
                raise InputError(f"Two columns of {where} are named {column.name!r}. Rename one.")

    def find(self, name: str) -> str | None:
        if name in self.columns:
            return name
        close = [known for known in self.columns if fold(known) == fold(name)]
        return close[0] if len(close) == 1 else None

    def one(self, name: str, option: str) -> str:
        found = self.find(name)
        if found is None:
            hint = nearest_hint(name, self.columns)
            raise InputError(f"{flag(option)}: there is no column {name!r} in {self._where}. {hint}")
        return found

    def optional(self, name: str | None, option: str) -> str | None:
        return None if name is None else self.one(name, option)

    def split(self, texts: Sequence[str]) -> list[str]:
        """At commas, unless a column has that very name."""
        return [part for text in texts for part in ([text] if self.find(text) else text.split(","))]

    def several(self, texts: Sequence[str], option: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.one(name, option) for name in self.split(texts)))

    def crossed(self, text: str, option: str) -> tuple[str, ...]:
        """The columns that a*b names, unless one has that very name."""
        parts = [text] if self.find(text) else crossed_names(text)
        return tuple(dict.fromkeys(self.one(part, option) for part in parts))

    def subgroupings(self, texts: Sequence[str]) -> dict[str, tuple[str, ...]]:
        """By the name that results give it, the columns of each item of --by."""
        items = [self.crossed(text, "by") for text in self.split(texts)]
        return {CROSSED_WITH.join(columns): columns for columns in items}

    def keyed(self, settings: Mapping[str, Setting], option: str) -> dict[str, Setting]:
        return {self.one(name, option): setting for name, setting in settings.items()}


def crossed_names(text: str) -> list[str]:
    """Of a*b, or of a:b as R has it."""
    return re.split(r"\s*[*:]\s*", text)


def assign_roles(source: Input, options: ColumnOptions, further: FurtherRoles, notes: Notes) -> Roles:
    # Risk sets choose among all who are untreated on a date, which leaves no one date for a control's earlier activity.
    is_event_dated = is_a_date_of_event(
        ColumnFinder(source.columns), further.event, options.outcome, further.index_date
    )
    fixed_date = _fixed_date(source, options, further)
    needs_one_date = further.has_activity or is_event_dated or any(further.observed) or fixed_date is not None
    has_index_dates = further.index_date is not None and (needs_one_date or further.cohort is None)
    computed = _computed_columns(source, further, has_index_dates, fixed_date)
    find = ColumnFinder([*source.columns, *computed])
    cohort = further.cohort or CohortRoles({}, ())
    index_date = INDEX_DATE if fixed_date else find.optional(further.index_date, "index_date")
    treated_from = index_date or find.optional(further.treated_from, "treated_from")
    time = find.optional(further.time, "time")
    eligible = tuple(map(find.optional, further.eligible, ("eligible_from", "eligible_until")))
    observed = tuple(map(find.optional, further.observed, ("observed_from", "observed_until")))
    measured = {
        name: find.one(name, option)
        for name, option in cohort.measured.items()
        if name not in cohort.may_be_absent or find.find(name)
    }
    treatment, take_up = _arms_and_take_up(find, options.treatment, further, treated_from)
    outcome = find.optional(further.event if is_event_dated else options.outcome, "outcome")
    if outcome and outcome in (treatment, take_up):
        raise InputError(f"{outcome!r} is both the treatment and the outcome. Name two different columns.")
    ids = find.several(options.id, "id") or source.primary_key
    predictions = find.several(further.predictions, "predictions")
    cluster, sample_weight = (
        find.optional(further.cluster, "cluster"),
        find.optional(further.sample_weight, "sample_weight"),
    )
    event, proxy = find.optional(further.event, "event"), find.optional(further.proxy, "proxy")
    propensity, prognosis = (
        find.optional(further.propensity, "propensity"),
        find.optional(further.prognosis, "prognosis"),
    )
    later = [name for name, window in further.windows.items() if not window.is_before]
    differences = found_differences(find, further.differences, further.windows, further.ratios)
    later += [name for name, difference in differences.items() if difference.minuend in later]
    undated = _of_source_columns(find, differences, further, options)
    others, placebos = further_outcomes(
        find, outcome, None if is_event_dated else event, further.outcomes, further.placebos, [*later, *undated]
    )
    others = tuple(dict.fromkeys([*others, *filter(None, [take_up])]))
    ratios = found_ratios(find, further.ratios)
    weights = find.keyed(further.weights or {}, "covariate_weights") or None
    exact, to_exclude = find.several(options.exact, "exact"), find.split(options.exclude)
    excluded_history = tuple(name for name in to_exclude if further.has_activity and not find.find(name))
    excluded = find.several([name for name in to_exclude if name not in excluded_history], "exclude")
    has_none = [fold(text) for text in options.covariates] == [_NO_COVARIATES] and not find.find(_NO_COVARIATES)
    named = () if has_none else find.several(options.covariates, "covariates") or tuple(weights or ())
    if measured and not named and len(measured) == len(cohort.measured):
        named = tuple(measured.values())
    earlier = [
        name
        for name in (*further.windows, *differences)
        if name not in (outcome, *others, *excluded, propensity, prognosis)
    ]
    exact += (INDEX_DATE,) if has_index_dates else ()
    required = (*exact, *measured.values(), *filter(None, [proxy]), *earlier)
    if clash := set(excluded) & {*named, *required}:
        raise InputError(f"{listing(sorted(clash))} is both matched on and in --exclude. Choose one.")
    taken = {
        treatment,
        outcome,
        cluster,
        sample_weight,
        *ids,
        *excluded,
        *predictions,
        event,
        *others,
        treated_from,
        *eligible,
        observed[1],
        time,
        propensity,
        prognosis,
        *(name for ratio in ratios.values() for name in (ratio.numerator, ratio.denominator)),
        *(part for name, difference in differences.items() if name not in earlier for part in difference.parts),
    }
    covariates = (*(named if named or has_none else _other_columns(source, taken, notes)), *required)
    bins = find.keyed(further.bins, "bins")
    # A cohort's rule is the same practice, not the same fifth of the practices' codes.
    unbinned = set(exact) - set(bins) if further.cohort else set()
    if outcome is None and not named and not (later or ratios or undated):
        notes.warn(
            "There is no --outcome and no --covariates, so every other column is matched on. If any was measured "
            "after the treatment, name it in --outcome, --outcomes or --exclude."
        )
    lacks_risk_sets = (further.cohort or event) and not (treated_from or time)
    dates = _possible_starts(source.columns, as_numbers=event is not None) if lacks_risk_sets else []
    roles = Roles(
        treatment=treatment,
        treated_value=options.treated_value,
        control_value=options.control_value,
        outcome=outcome,
        ids=ids,
        covariates=tuple(dict.fromkeys(covariates)),
        exact=frozenset(exact),
        categorical=frozenset({*find.several(options.categorical, "categorical"), *unbinned}),
        bins=bins,
        weights=weights,
        subgroupings=find.subgroupings(further.by),
        cluster=cluster,
        sample_weight=sample_weight,
        predictions=predictions,
        further=others,
        placebos=placebos,
        event=event,
        proxy=proxy,
        measured=measured,
        treated_from=treated_from,
        eligible=eligible,
        time=time,
        are_chosen=bool(named),
        idle_dates=tuple(name for name in dates if name not in taken and name not in covariates),
        propensity=propensity,
        prognosis=prognosis,
        event_value=further.event_value,
        entry=find.optional(further.entry, "entry"),
        has_index_dates=has_index_dates,
        is_cohort=further.cohort is not None,
        computed=frozenset(column.name for column in computed),
        ratios=ratios,
        observed=observed,
        excluded_history=excluded_history,
        differences=differences,
        take_up=take_up,
        fixed_date=fixed_date,
    )
    _check_measures(roles, later)
    _check_covariates(roles, has_own_ids=bool(options.id))
    source.raise_doubts(
        [name for name in roles.columns if name not in ids],
        {*roles.covariates, *roles.by, *others, *roles.dates, *roles.scores, *roles.ratio_parts, outcome or ""}.union(
            roles.subtracted, [treatment] if further.dose else ()
        )
        - roles.categorical,
        notes,
    )
    _check_types(roles, find.columns)
    return roles


def _arms_and_take_up(
    find: ColumnFinder, treatment: str | None, further: FurtherRoles, treated_from: str | None
) -> tuple[str, str | None]:
    if further.dose:
        return find.one(further.dose, "dose"), None
    if treatment is None and treated_from:
        return treated_from, None
    treatment = find.one(str(treatment), "treatment")
    if further.instrument is None:
        return treatment, None
    if (instrument := find.one(further.instrument, "instrument")) == treatment:
        raise InputError(
            f"{treatment!r} is both the treatment and --instrument. Name who took it in --treatment, and who was "
            "offered it in --instrument."
        )
    return instrument, treatment


def _fixed_date(source: Input, options: ColumnOptions, further: FurtherRoles) -> date | None:
    text = further.index_date
    if text is None or ColumnFinder(source.columns).find(text) or not re.match(r"\d+[-/.]\d", text):
        return None
    try:
        fixed_date = date.fromisoformat(text)
    except ValueError:
        raise InputError(f"--index-date {text} is no column and no date. Write a date as 2024-03-01.") from None
    if options.treatment is None:
        raise InputError(
            f"--index-date {text} is the same for all, so it does not say who was treated. Give --treatment."
        )
    if not (further.has_activity or further.event):
        raise InputError(f"Nothing counts from --index-date {text}. Give --activity or --event, or remove it.")
    return fixed_date


def is_a_date_of_event(find: ColumnFinder, event: str | None, outcome: str | None, index_date: str | None) -> bool:
    """Whether --event has the date on which it happened, and so stands for the outcome too."""
    if event is None or not (outcome is None or find.find(outcome) == find.find(event)):
        return False
    if index_date and find.columns[find.one(event, "event")].kind in ("date", "timestamp"):
        return True
    if outcome is None:
        raise InputError(
            "--event needs --outcome, the time at which follow-up ended. Name that column; or with --index-date, name "
            "the date of the event in --event."
        )
    return False


def _possible_starts(columns: Sequence[Column], as_numbers: bool) -> list[str]:
    """The columns that might say when a unit was treated, the likeliest first. Beside a time, that may be a number."""
    dates = [column.name for column in columns if column.kind in ("date", "timestamp")]
    numbers = [column.name for column in columns if column.kind in NUMERIC_KINDS and as_numbers]
    return [*dates, *sorted(numbers, key=lambda name: not NAMES_A_WAIT.search(name))]


def _computed_columns(
    source: Input, further: FurtherRoles, has_index_dates: bool, fixed_date: date | None
) -> list[Column]:
    check_measure_names([*further.windows, *further.ratios, *further.differences], source.columns)
    columns = [Column(name, "float", "a measure") for name in (*further.windows, *further.differences)]
    if fixed_date:
        columns.append(Column(INDEX_DATE, "date", "date"))
    elif has_index_dates and further.index_date:
        find = ColumnFinder(source.columns)
        columns.append(replace(find.columns[find.one(further.index_date, "index_date")], name=INDEX_DATE))
    return columns


def check_measure_names(names: Iterable[str], columns: Iterable[Column]) -> None:
    taken = {fold(column.name) for column in columns}
    for name in names:
        if fold(name) in taken or name.lower().startswith(RESERVED_PREFIX):
            why = "is a column already" if fold(name) in taken else f"starts with {RESERVED_PREFIX}, as results do"
            raise InputError(f"--measure {name!r} {why}. Give it another name.")


def found_ratios(find: ColumnFinder, ratios: Mapping[str, Quotient]) -> dict[str, Quotient]:
    """With their parts named as the source has them."""
    found = {}
    for name, ratio in ratios.items():
        if nested := {ratio.numerator, ratio.denominator} & set(ratios):
            raise InputError(f"--measure {name} is a ratio of the ratio {min(nested)!r}. Divide two totals instead.")
        found[name] = Quotient(find.one(ratio.numerator, "measures"), find.one(ratio.denominator, "measures"))
        if found[name].numerator == found[name].denominator:
            raise InputError(f"--measure {name} divides {ratio.numerator!r} by itself. Name two different totals.")
    return found


def found_differences(
    find: ColumnFinder, differences: Mapping[str, Difference], windows: Mapping[str, Window], ratios: Collection[str]
) -> dict[str, Difference]:
    """With their parts named as the source has them."""
    found = {}
    for name, difference in differences.items():
        if nested := set(difference.parts) & {*differences, *ratios}:
            raise InputError(f"--measure {name} has {min(nested)!r} in it. Subtract two columns or windows instead.")
        found[name] = Difference(*(find.one(part, "measures") for part in difference.parts))
        first, second = (windows.get(part) for part in found[name].parts)
        has_other_days = first is None or second is None or (first.first, first.last) != (second.first, second.last)
        if second and not second.is_before and has_other_days:
            raise InputError(
                f"--measure {name} subtracts the window {found[name].subtrahend!r} from what does not cover the same "
                "days, so it could not be corrected as that is. Give both parts the same days, or put it first."
            )
    return found


def _of_source_columns(
    find: ColumnFinder, differences: Mapping[str, Difference], further: FurtherRoles, options: ColumnOptions
) -> list[str]:
    """Nothing says when a column was measured, so a difference with one is an outcome unless it is matched on."""
    matched_on = {find.find(name) for name in find.split([*options.covariates, *options.exact, *further.by])}
    return [
        name
        for name, difference in differences.items()
        if name not in matched_on and not set(difference.parts) <= set(further.windows)
    ]


def _check_measures(roles: Roles, later: Sequence[str]) -> None:
    for name in later:
        if name in (*roles.covariates, *roles.by, *roles.scores, roles.cluster, roles.sample_weight):
            raise InputError(
                f"The window of {name!r} reaches day 0 or later, where the treatment may have moved it, so it can only "
                "be an outcome. To match on it, end it at day -1."
            )
    if misused := roles.computed & {
        roles.treatment,
        None if roles.fixed_date else roles.treated_from,
        roles.event,
        *roles.ids,
        *roles.eligible,
        *roles.observed,
    }:
        raise InputError(
            f"{min(misused)!r} is worked out from the index date, so it cannot have that role. Name a column."
        )
    if roles.event and roles.outcome in roles.computed:
        raise InputError("With --event, --outcome is the date on which follow-up ended, and not a measure. Name that.")
    if roles.treatment in roles.ratio_parts:
        raise InputError(f"{roles.treatment!r} is the treatment, so it cannot be part of a ratio. Name two outcomes.")


def further_outcomes(
    find: ColumnFinder,
    outcome: str | None,
    event: str | None,
    outcomes: Sequence[str],
    placebo: Sequence[str],
    measures: Sequence[str] = (),
) -> tuple[tuple[str, ...], frozenset[str]]:
    """All of them, and the placebos among them. Naming the first outcome again does no harm.

    `measures` are outcomes too, unless they are named as placebos.
    """
    named, placebos = find.several(outcomes, "outcomes"), find.several(placebo, "placebo")
    named += tuple(name for name in measures if name not in (*named, *placebos))
    if both := [name for name in placebos if name in (outcome, event, *named)]:
        raise InputError(f"{listing(both)} is both an outcome and a --placebo. Choose one.")
    if event is not None and event == outcome:
        raise InputError(f"{event!r} is both the outcome and --event. The outcome is the time; name that column.")
    return (*(name for name in named if name != outcome), *placebos), frozenset(placebos)


def _other_columns(source: Input, taken: set[str | None], notes: Notes) -> list[str]:
    others = []
    for column in source.columns:
        if column.name in taken:
            continue
        if reason := why_unusable(column):
            notes.notice(f"Left out the column {column.name!r}: {reason}.")
        else:
            others.append(column.name)
    return others


def why_unusable(column: Column) -> str | None:
    if column.kind == "unsupported":
        return f"its type, {column.type_name}, cannot be matched on"
    if column.name.lower().startswith(RESERVED_PREFIX):
        return f"names that start with {RESERVED_PREFIX} are kept for results"
    return None


def _check_covariates(roles: Roles, has_own_ids: bool) -> None:
    # In repeated cross-sections, the time may be part of the table's primary key.
    if (
        roles.time in (*(roles.ids if has_own_ids else ()), roles.outcome, roles.treatment, roles.treated_from)
        and roles.time
    ):
        raise InputError(f"{roles.time!r} is --time, so it can have no other role. --id is the unit alone.")
    if not (roles.covariates or roles.time):
        raise InputError("There is no covariate to match on. Name some with --covariates.")
    if len(roles.covariates) > MAX_COVARIATES:
        raise InputError(
            f"There are {len(roles.covariates):,} covariates and the limit is {MAX_COVARIATES:,}. "
            "Choose some with --covariates or --exclude."
        )
    parts = [
        ("the treatment", roles.take_up),
        ("the instrument" if roles.take_up else "the treatment", roles.treatment),
    ]
    parts += [("the outcome", roles.outcome), ("the event", roles.event)]
    parts += [("the date of treatment", None if roles.fixed_date else roles.treated_from), ("the time", roles.time)]
    parts += [("a placebo" if name in roles.placebos else "an outcome", name) for name in roles.further]
    for role, name in parts:
        if name in (*roles.covariates, *roles.by):
            raise InputError(f"{name!r} is {role}, so it cannot be a covariate or in --by. Remove it there.")
    for role, name in parts:
        if name in roles.scores:
            raise InputError(f"{name!r} is {role}, so it cannot be --propensity or --prognosis. Name a score's column.")
    if roles.entry and roles.entry in (roles.treatment, roles.outcome, roles.event):
        raise InputError(f"{roles.entry!r} is --entry, so it cannot be the treatment, the outcome or the event too.")
    if roles.treatment in (roles.event, *roles.further):
        raise InputError(f"{roles.treatment!r} is both the treatment and an outcome. Name two different columns.")
    if clash := sorted(set(roles.predictions) & {*roles.covariates, roles.treatment, roles.outcome}):
        raise InputError(f"{listing(clash)} is in --predictions, so it can have no other role. Remove it there.")
    for option, names in (("bins", roles.bins), ("categorical", roles.categorical)):
        if idle := sorted(set(names) - {*roles.covariates, *roles.by}):
            raise InputError(f"{flag(option)} names {listing(idle)}, which is not a covariate. Remove or add it.")
    if both := sorted(roles.categorical & set(roles.bins)):
        raise InputError(f"{listing(both)} is in both --bins and --categorical. Choose one.")
    if roles.weights is not None:
        if unweighted := sorted(set(roles.covariates) - roles.exact - {roles.proxy or "", *roles.weights}):
            raise InputError(f"--covariate-weights has no weight for {listing(unweighted)}. Give each one.")
        if idle := sorted(set(roles.weights) - set(roles.covariates)):
            raise InputError(f"--covariate-weights names {listing(idle)}, which is not in --covariates. Add it.")


def _check_types(roles: Roles, columns: Mapping[str, Column]) -> None:
    for name in roles.columns:
        # A run's own flame_cate may be assessed.
        if name not in (*roles.predictions, *roles.computed) and (reason := why_unusable(columns[name])):
            raise InputError(f"Cannot use the column {name!r}: {reason}. Convert or rename it with --query.")
    for name in roles.bins:
        if columns[name].kind not in ORDERED_KINDS:
            raise InputError(f"--bins needs numbers or dates, but {name!r} is {columns[name].type_name}.")
    # A panel's times may be quarters or months in text.
    dates = [name for name in roles.dates if not (roles.time and columns[name].kind == "text")]
    for name in (*roles.measured.values(), *dates):
        if columns[name].kind not in ORDERED_KINDS:
            raise InputError(
                f"{name!r} must be a number or a date, but is {columns[name].type_name}. "
                "Check that it has values, or convert it with --query."
            )
    if len({columns[name].kind in NUMERIC_KINDS for name in dates}) > 1:
        raise InputError(f"{listing(roles.dates)} must all be dates, or all numbers. Convert them with --query.")
    if roles.proxy and columns[roles.proxy].kind not in (*NUMERIC_KINDS, "boolean"):
        raise InputError(f"--proxy needs numbers, but {roles.proxy!r} is not numeric. Convert it with --query.")
    numbers = {
        "sample_weight": [roles.sample_weight],
        "propensity": [roles.propensity],
        "prognosis": [roles.prognosis],
        "predictions": roles.predictions,
    }
    for option, names in numbers.items():
        if words := [name for name in names if name and columns[name].kind not in NUMERIC_KINDS]:
            raise InputError(
                f"{flag(option)} needs numbers, but {listing(words)} is not numeric. "
                "Check that it has values, or convert it with --query."
            )
