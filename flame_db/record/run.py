"""The record of one run. The text, the report, the views and the checks read it, and `summary()` is its JSON form."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from pydantic import TypeAdapter

from flame_db.record.activity import HabitWindow, Timeline
from flame_db.record.decisions import Drift, ModelRanking, Segments, Sensitivity
from flame_db.record.dose import AT_LEVEL, DoseCurve, DoseLevel
from flame_db.record.effects import ByEstimand, Cap, Crossover, Instrument, OutcomeDetails, Subgroup, main_estimand
from flame_db.record.json_form import WHERE_IT_APPLIES, as_json
from flame_db.record.matching import (
    Agreement,
    CovariateBalance,
    EarlierMatch,
    IndexDates,
    ModelTerms,
    Overlap,
    RoundFigures,
    UnitCounts,
)
from flame_db.record.panel import START, PanelFigures, Period
from flame_db.record.verdict import Check, Status, Verdict

# Records are stored, so a change to their fields is a new format of the store, with this for its number.
FORMAT = "0005"
# What a record has for a method, where it did no matching of its own.
ESTIMATE = "estimate"
ASSESS = "assess"

# The keys of the JSON form that only a match has, and those that it shares with a later estimate.
_OF_A_MATCH = (
    *("proxy", "cluster", "stop_reason", "agreement", "rounds", "model", "details", "imputations", "overlap"),
    *("event_study", "panel", "dose", "index_dates", "sensitivity", "segments"),
)
_OF_EFFECTS = (
    *("binary_outcome", "event", "horizon", "competing_risks", "entry", "bins", "groups", "effects", "subgroups"),
    *("outcomes", "outcome_details", "balance", "unmatched", "measures", "later_treatment", "arms"),
    *("habits", "timeline", "instrument", "caps"),
)


@dataclass(frozen=True, kw_only=True)
class Record:
    """Of a match, a panel, a later estimate or an assessment. A field that does not apply keeps its default."""

    run: str
    name: str
    method: str
    verdict: Verdict = "sound"
    checks: list[Check] = field(default_factory=list)
    match: EarlierMatch | None = field(default=None, metadata=WHERE_IT_APPLIES)

    treatment: str
    instrument: Instrument | None = None
    outcome: str | None
    binary_outcome: bool = False
    event: str | None = None
    horizon: float | None = None
    competing_risks: bool = False
    entry: str | None = None
    proxy: str | None = None
    id: list[str]
    covariates: list[str]
    cluster: str | None = None
    bins: dict[str, list[str]] = field(default_factory=dict)
    measures: dict[str, str] = field(default_factory=dict)
    index_dates: IndexDates | None = None

    stop_reason: str = ""
    groups: int = 0
    units: UnitCounts
    agreement: list[Agreement] = field(default_factory=list)
    rounds: list[RoundFigures] = field(default_factory=list)
    balance: list[CovariateBalance] = field(default_factory=list)
    overlap: Overlap | None = None
    unmatched: dict[str, str] = field(default_factory=dict)
    model: ModelTerms | None = None
    # The method's own, which only its presenter reads.
    details: dict[str, Any] = field(default_factory=dict)

    effects: ByEstimand | None = None
    subgroups: list[Subgroup] = field(default_factory=list)
    outcomes: dict[str, ByEstimand] = field(default_factory=dict)
    outcome_details: dict[str, OutcomeDetails] = field(default_factory=dict)
    later_treatment: dict[str, Crossover] = field(default_factory=dict)
    habits: dict[str, HabitWindow] = field(default_factory=dict)
    caps: dict[str, Cap] = field(default_factory=dict)
    timeline: Timeline | None = None
    imputations: list[ByEstimand] = field(default_factory=list)
    event_study: list[Period] = field(default_factory=list)
    panel: PanelFigures | None = None
    # A run with a dose has the curve, and each of its arms is one level.
    dose: DoseCurve | None = None
    level: DoseLevel | None = field(default=None, metadata=WHERE_IT_APPLIES)
    sensitivity: Sensitivity | None = None
    segments: Segments | None = None
    drift: Drift | None = None
    # The JSON form has its keys among the record's own.
    assessment: ModelRanking | None = field(default=None, metadata=WHERE_IT_APPLIES)
    arms: dict[str, Record] = field(default_factory=dict)

    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    timings: dict[str, float] = field(default_factory=dict)
    published: bool = False
    views: list[str] = field(default_factory=list)
    source: str
    options: dict[str, Any]
    package_version: str
    format: str = FORMAT

    @property
    def has_arms(self) -> bool:
        return len(self.arms) > 1

    @property
    def has_date_of_event(self) -> bool:
        """As in a study of retention, whose answer is a chance."""
        return self.event is not None and self.event == self.outcome

    @property
    def by_arm(self) -> dict[str | None, Record]:
        """Each arm of a run of several, or else the run itself under None."""
        if self.has_arms:
            return dict(self.arms.items())
        return {None: self}

    @property
    def estimand(self) -> str:
        """The one that leads wherever the run is shown."""
        return main_estimand(self.effects or next(iter(self.outcomes.values()), {}))

    @property
    def estimated(self) -> ByEstimand:
        """The effects that have an estimate."""
        return {name: effect for name, effect in (self.effects or {}).items() if effect.estimate is not None}

    @property
    def weighted_for(self) -> str:
        """The estimand whose weights give the leading one. A level's units stand in for those at the others."""
        if self.instrument:
            return self.instrument.estimand
        return "atc" if self.dose or self.level else self.estimand

    @property
    def arm_column(self) -> str:
        """What parts the units into the two arms that are matched."""
        if self.instrument:
            return self.instrument.name
        return AT_LEVEL if self.level else self.treatment

    def arm_words(self, arm: str) -> str:
        """What a message calls one of its arms."""
        level = self.arms[arm].level
        return f"At {level.words}" if level else f"Arm {arm!r}"

    @property
    def placebos(self) -> dict[str, ByEstimand]:
        return {name: effects for name, effects in self.outcomes.items() if self.outcome_details[name].placebo}

    @property
    def real_outcomes(self) -> dict[str, ByEstimand]:
        """The first outcome's effects and the further ones', without the placebos."""
        first = {self.outcome: self.effects} if self.outcome and self.effects else {}
        return first | {name: effects for name, effects in self.outcomes.items() if name not in self.placebos}

    @property
    def compared_balance(self) -> list[CovariateBalance]:
        """Each start of a panel is weighted apart, so the arms' mix of starts is no imbalance."""
        return [row for row in self.balance if row.covariate != START]

    @property
    def warnings_beside_checks(self) -> list[str]:
        """Those that no check's message has. In a run of several arms, a warning may follow its arm's name."""
        in_checks = tuple(
            text
            for of_arm in self.by_arm.values()
            for text in of_arm.warnings
            if any(text in check.message for check in of_arm.checks)
        )
        return [text for text in self.warnings if not text.endswith(in_checks)]

    @property
    def is_withheld(self) -> bool:
        return self.verdict == "withheld"

    @property
    def failures(self) -> str:
        """The messages of the checks that failed, each after its name."""
        return " ".join(f"The {check.check} check failed. {check.message}" for check in self.checks_that_are("failed"))

    @property
    def accepted(self) -> list[str]:
        """The checks that failed, and in spite of which the run may be published."""
        return [check.check for check in self.checks_that_are("accepted")]

    def checks_that_are(self, status: Status) -> list[Check]:
        return [check for check in self.checks if check.status == status]

    def matched_on(self, round_number: int) -> list[str]:
        """The covariates that a round's groups agree on."""
        dropped = set(self.rounds[round_number].dropped)
        return [name for name in self.covariates if name not in dropped]

    def with_published(self, published: bool) -> Record:
        arms = {arm: replace(of_arm, published=published) for arm, of_arm in self.arms.items()}
        return replace(self, published=published, arms=arms)

    def summary(self) -> dict[str, Any]:
        """The JSON form, with the keys that its kind of run has."""
        keys: dict[str, Any] = as_json(replace(self, arms={}))
        keys["arms"] = {arm: of_arm.summary() for arm, of_arm in self.arms.items()}
        keys |= keys.pop("assessment", {})
        left_out = {ESTIMATE: _OF_A_MATCH, ASSESS: (*_OF_A_MATCH, *_OF_EFFECTS)}.get(self.method, ())
        return {key: value for key, value in keys.items() if key not in left_out}

    @staticmethod
    def from_summary(summary: dict[str, Any]) -> Record:
        if summary["method"] == ASSESS:
            summary = summary | {"assessment": summary}
        return _validator().validate_python(summary)


@cache
def _validator() -> TypeAdapter[Record]:
    return TypeAdapter(Record)
