"""A run's options. Each is declared here once, for the API, the command line and job files."""

from __future__ import annotations

import codecs
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic.fields import FieldInfo

from flame_db.errors import InputError, nearest_hint
from flame_db.redaction import redact_location

ROUND_METHODS = ("flame", "dame", "hybrid")
BOX_METHODS = ("ahb", "ahb-mip")
FILE_OPTIONS = frozenset({"encoding", "delimiter", "decimal", "na", "date_order", "sheet"})
# These do not change a run's result.
INCIDENTAL_OPTIONS = frozenset(
    {"resume", "timeout", "memory_limit", "threads", "output", "report", "report_rows", "sql_log", "keep", "store"}
)
_BYTES = {"kb": 10**3, "mb": 10**6, "gb": 10**9, "tb": 10**12, "kib": 2**10, "mib": 2**20, "gib": 2**30}


@dataclass(frozen=True)
class Shape:
    """How an option is written on the command line, and which methods take it."""

    metavar: str
    repeatable: bool = False
    methods: tuple[str, ...] | None = None


def shape_of(field: FieldInfo) -> Shape:
    return next((item for item in reversed(field.metadata) if isinstance(item, Shape)), Shape(""))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _names(value: Any) -> Any:
    """A text is kept whole: whether its commas separate names depends on the source's columns."""
    if isinstance(value, str):
        return (value,)
    return tuple(str(name) for name in value) if hasattr(value, "__iter__") else value


def _pairs(value: Any) -> Any:
    if value is None or isinstance(value, Mapping):
        return value
    pairs: dict[str, str] = {}
    for text in _names(value):
        # A comma separates pairs only after a value, so names may hold commas.
        for item in re.findall(r"(.+?=[^,=]*)(?:,|$)|(.+)", text):
            name, equals, setting = "".join(item).rpartition("=")
            if not equals or name.strip() in pairs:
                raise ValueError("write NAME=VALUE, once for each name")
            pairs[name.strip()] = setting.strip()
    return pairs


def _bins(value: Any) -> Any:
    pairs = _pairs(value)
    if not isinstance(pairs, Mapping):
        return pairs
    return {name: _count_or_cuts(setting) for name, setting in pairs.items()}


def _count_or_cuts(setting: Any) -> int | tuple[float, ...]:
    if isinstance(setting, str) and ":" in setting:
        setting = [part for part in setting.split(":") if part.strip()]
    if isinstance(setting, str) or not hasattr(setting, "__iter__"):
        if not str(setting).isdigit() or not 2 <= int(setting) <= 1000:
            raise ValueError("give 2 to 1000 bins (age=5) or cut points (age=18:30:45; age=18: for one)")
        return int(setting)
    cuts = tuple(float(cut) for cut in setting)
    if not cuts or not all(map(math.isfinite, cuts)) or any(a >= b for a, b in pairwise(cuts)):
        raise ValueError("cut points must be finite and increasing")
    return cuts


def _bytes(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    found = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([a-z]+)\s*", value.lower())
    if not found or found[2] not in _BYTES:
        raise ValueError("write a size with its unit, such as 500MB or 2GB")
    return int(float(found[1]) * _BYTES[found[2]])


def _encoding(value: Any) -> Any:
    try:
        "".encode(value)
    except (LookupError, TypeError):
        raise ValueError("name an encoding such as utf-8, utf-16, cp1252 or shift_jis") from None
    return codecs.lookup(value).name


def _delimiter(value: Any) -> Any:
    value = {"tab": "\t", "\\t": "\t"}.get(value, value)
    if not isinstance(value, str) or len(value) != 1 or value in '"\r\n':
        raise ValueError("give one character, or the word tab")
    return value


def _tokens(value: Any) -> Any:
    return tuple(
        token.strip() for text in _names([value] if isinstance(value, int) else value) for token in text.split(",")
    )


def _bounds(value: Any) -> Any:
    parts = str(value).split(":") if isinstance(value, str | int) else list(value)
    if len(parts) not in (1, 2) or not all(str(part).isdigit() for part in parts):
        raise ValueError("give one whole number for both arms, or TREATED:CONTROL such as 1:0")
    return int(parts[0]), int(parts[-1])


Bounds = Annotated[tuple[int, int] | None, BeforeValidator(_bounds), Shape("N|T:C")]
Names = Annotated[tuple[str, ...], BeforeValidator(_names), Shape("A,B", repeatable=True)]
Column = Annotated[str | None, Shape("COL")]
File = Annotated[Path | None, Shape("FILE")]
Weight = Annotated[float, Field(ge=0)]


def _option(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class SourceSpec(BaseModel):
    """Which rows to read, and how."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, allow_inf_nan=False)

    table: Annotated[str | None, Shape("NAME")] = _option(
        None, "Table or view, optionally schema.table. On Spark, also a path to Parquet."
    )
    query: Annotated[str | None, Shape("SQL")] = _option(
        None, "A SELECT to read in place of a table. It sees a file or frame as the table `source`."
    )

    encoding: Annotated[str | None, BeforeValidator(_encoding), Shape("NAME")] = _option(
        None, "A text file's encoding. Default: what it marks, else UTF-8, else cp1252."
    )
    delimiter: Annotated[str | None, BeforeValidator(_delimiter), Shape("CHAR")] = _option(
        None, "A text file's delimiter. Default: comma, semicolon, tab or bar, whichever fits."
    )
    decimal: Literal[".", ","] | None = _option(None, "A file's decimal mark. Default: what its numbers show.")
    na: Annotated[tuple[str, ...], BeforeValidator(_tokens), Shape("A,B", repeatable=True)] = _option(
        (), "What means missing in a file, besides a blank. Default: NA, NULL, a full stop and the like."
    )
    date_order: Literal["dmy", "mdy"] | None = _option(None, "How a file's dates such as 01/02/2024 are read.")
    sheet: Annotated[str | None, Shape("NAME")] = _option(None, "The sheet of a spreadsheet.")

    @classmethod
    def options(cls) -> dict[str, FieldInfo]:
        """Each option under its public name: `schema` is an alias, since pydantic owns that attribute."""
        return {field.alias or name: field for name, field in cls.model_fields.items()}

    @classmethod
    def parse(cls, options: Mapping[str, Any]) -> Self:
        """Validate options, of which None means not given."""
        known = cls.options()
        for name in options:
            if name not in known:
                raise InputError(f"There is no option {name!r}. {nearest_hint(name, known)}")
        try:
            return cls(**{name: value for name, value in options.items() if value is not None})
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    def given(self) -> dict[str, Any]:
        """The options that were set, as JSON values with no password in them."""
        return {
            field.alias or name: _recordable(name, getattr(self, name))
            for name, field in type(self).model_fields.items()
            if name in self.model_fields_set
        }

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.table is not None and self.query is not None:
            raise ValueError("Give --table or --query, not both")
        return self


class InspectSpec(SourceSpec):
    treatment: Column = _option(None, "The treatment, if it is known.")
    outcome: Column = _option(None, "The outcome, if it is known.")
    id: Names = _option((), "The unit's key. Default: the primary key.")


class StudySpec(SourceSpec):
    """The columns' roles and where the work is done."""

    treatment: Annotated[str, Shape("COL")] = Field(description="The column that marks treated units.")
    outcome: Annotated[str, Shape("COL")] = Field(description="A numeric, boolean or yes/no column.")
    treated_value: Annotated[Any, Shape("V")] = _option(
        None, "The value that means treated. Default: 1, true or yes, in their usual spellings."
    )
    covariates: Names = _option((), "Columns to match on. Default: every column with no other role.")
    exclude: Names = _option((), "Columns to leave out of the default covariates.")
    id: Names = _option((), "The unit's key. Default: the primary key, else a row number (flame_row).")
    exact: Names = _option((), "Covariates that are always matched exactly.")
    categorical: Names = _option((), "Numeric or date columns to keep as categories.")
    seed: Annotated[int, Shape("N")] = _option(0, "Seeds every sample and model.", ge=0, lt=2**31)
    store: Annotated[Any, Shape("URL_OR_PATH")] = _option(
        None, "Where work and results go. Default: the source's database; for a file or frame, a temporary DuckDB."
    )
    schema_name: Annotated[str, Shape("S")] = _option("flame", "The store's schema.", alias="schema")
    name: Annotated[str | None, Shape("N")] = _option(None, "The published name. Default: the table's.")
    memory_limit: Annotated[int | None, BeforeValidator(_bytes), Shape("SIZE")] = _option(
        None, "Memory for the engine, such as 2GB. Work beyond it spills to disk.", ge=10**7
    )
    threads: Annotated[int | None, Shape("N")] = _option(None, "Cores for the engine. Default: all.", ge=1)
    output: File = _option(None, "Write the units (for assess, the pairs) as CSV or Parquet.")
    report: File = _option(None, "Write a report as one HTML page.")
    report_rows: bool = _option(False, "Let the report show small groups and some individuals' rows.")
    sql_log: File = _option(None, "Write every statement run, with its time.")
    keep: Annotated[int | None, Shape("N")] = _option(
        None, "After publishing, keep this many runs of the name. Default: all.", ge=1
    )
    timeout: Annotated[float | None, Shape("SECONDS")] = _option(None, "Cancel a run that takes longer.", gt=0)

    @model_validator(mode="after")
    def _rows_need_a_report(self) -> Self:
        if self.report_rows and self.report is None:
            raise ValueError("--report-rows needs --report")
        return self


class MatchSpec(StudySpec):
    """Every option of `match`."""

    method: Literal["flame", "dame", "hybrid", "ahb", "ahb-mip", "score-tree"] = _option(
        "flame", "The matching method."
    )
    replace: Annotated[bool | None, Shape("", methods=ROUND_METHODS)] = _option(
        None,
        "Reuse matched units in later rounds. Default: for FLAME only in the last rounds, on the two scores; "
        "for DAME and the hybrid always.",
    )
    holdout: Annotated[float | None, Shape("F", methods=ROUND_METHODS + BOX_METHODS)] = _option(
        None,
        "Share of each arm that trains the models and is never matched. "
        "Default: none; with --preset paper, 0.2, up to 25,000 an arm.",
        ge=0,
        lt=1,
    )
    holdout_from: Annotated[Any, Shape("TABLE_OR_FILE", methods=ROUND_METHODS + BOX_METHODS)] = _option(
        None, "Train on these rows and match the whole source."
    )
    covariate_weights: Annotated[
        dict[str, Weight] | None, BeforeValidator(_pairs), Shape("A=3,B=2", True, ROUND_METHODS)
    ] = _option(None, "Fixed importances, in place of predictive error (PE).", min_length=1)
    bins: Annotated[
        dict[str, int | tuple[float, ...]], BeforeValidator(_bins), Shape("A=5|A=18:30", repeatable=True)
    ] = _option({}, "A number of quantile bins, or cut points. Each bin includes its lower end.")
    missing: Literal["skip", "category", "drop", "impute"] = _option(
        "skip",
        "A unit that lacks a covariate sits out the rounds that match on it (skip), matches others that "
        "lack it (category), is excluded (drop), or is imputed several times (impute).",
    )
    imputations: Annotated[int | None, Shape("N")] = _option(
        None, "How many times --missing impute imputes. Default: 5.", ge=2, le=100
    )
    preset: Annotated[Literal["paper"] | None, Shape("", methods=ROUND_METHODS)] = _option(
        None, "The published algorithm: in-sample ridge PE in the outcome's units, C = 0.1, a 5% limit."
    )
    pe_model: Annotated[Any, Shape("MODEL", methods=ROUND_METHODS)] = _option(
        None, "What scores PE: ridge-cv (default), ridge, boosting, or a scikit-learn regressor or its name."
    )
    tradeoff: Annotated[float | None, Shape("C", methods=("flame", "hybrid"))] = _option(
        None, "FLAME drops the covariate with the greatest C·BF − PE. Default: 0.1.", ge=0
    )
    max_pe_increase: Annotated[float | None, Shape("F", methods=ROUND_METHODS)] = _option(
        None, "Stop before PE exceeds round 0's by this share. Default: 0.05.", ge=0, allow_inf_nan=True
    )
    max_explained_loss: Annotated[float | None, Shape("F", methods=ROUND_METHODS)] = _option(
        None,
        "Stop before this share of the explained variance is given up; 1 turns the rule off. "
        "Default: 0.1, or off when --max-pe-increase or --preset is given.",
        ge=0,
        le=1,
    )
    max_rounds: Annotated[int | None, Shape("N", methods=ROUND_METHODS)] = _option(
        None, "Rounds after round 0; 0 is exact matching. Default: no limit for FLAME, 1024 for DAME.", ge=0
    )
    flame_rounds: Annotated[int | None, Shape("N", methods=("hybrid",))] = _option(
        None, "FLAME rounds before DAME. Default: until half the covariates, and at most 10, are left.", ge=0
    )
    stop_unmatched_treated: Annotated[float | None, Shape("F", methods=ROUND_METHODS)] = _option(
        None, "Stop once at most this share of the treated is unmatched.", ge=0, le=1
    )
    stop_unmatched_control: Annotated[float | None, Shape("F", methods=ROUND_METHODS)] = _option(
        None, "Stop once at most this share of the controls is unmatched.", ge=0, le=1
    )
    min_weight_retained: Annotated[float | None, Shape("F", methods=ROUND_METHODS)] = _option(
        None, "With --covariate-weights, stop before less than this share of them is matched on.", ge=0, le=1
    )
    box_model: Annotated[Any, Shape("MODEL", methods=BOX_METHODS)] = _option(
        None, "Each arm's outcome model: boosting (default), or a scikit-learn regressor or its name."
    )
    boxes: Annotated[Literal["treated", "control", "both"] | None, Shape("", methods=BOX_METHODS)] = _option(
        None, "Who gets a box. Default: both; for ahb-mip with over 2,000 controls, the treated."
    )
    box_estimator: Annotated[Literal["a", "b"], Shape("", methods=BOX_METHODS)] = _option(
        "a", "A unit's effect uses its box's two means (a), or its own outcome and the other arm's mean (b)."
    )
    gamma0: Annotated[float, Shape("X", methods=BOX_METHODS)] = _option(3.0, "The weight of the control model.", ge=0)
    gamma1: Annotated[float, Shape("X", methods=BOX_METHODS)] = _option(3.0, "The weight of the treated model.", ge=0)
    beta: Annotated[float, Shape("X", methods=("ahb-mip",))] = _option(2.0, "The reward for each member.", ge=0)
    growth: Annotated[float, Shape("C", methods=("ahb",))] = _option(
        1.1, "A box grows while the next slab varies less than C times as much as the box.", gt=0
    )
    min_matches: Annotated[int, Shape("M", methods=BOX_METHODS)] = _option(
        1, "The fewest units of the other arm in a box.", ge=1
    )
    tune: Annotated[bool, Shape("", methods=BOX_METHODS)] = _option(
        False, "Choose --growth or --beta on a validation part of the training rows."
    )
    screen: Annotated[bool, Shape("", methods=BOX_METHODS)] = _option(
        False, "First leave out the covariates that FLAME's PE finds irrelevant."
    )
    candidates: Annotated[int, Shape("N", methods=("ahb-mip",))] = _option(
        50, "How many points, nearest in predicted outcome, may set a box's sides.", ge=1
    )
    max_outcome_gap: Annotated[float | None, Shape("SD", methods=("ahb-mip",))] = _option(
        None, "Also prune candidates whose predictions differ by more, in the outcome's deviations.", gt=0
    )
    max_covariate_gap: Annotated[float | None, Shape("SD", methods=("ahb-mip",))] = _option(
        None, "Also prune candidates that differ by more in any covariate, in its deviations.", gt=0
    )
    time_limit: Annotated[float, Shape("SECONDS", methods=("ahb-mip",))] = _option(
        2.0, "The solver's time for one box.", gt=0
    )
    unit_interval: Annotated[Literal["conservative", "subsampling"], Shape("", methods=BOX_METHODS)] = _option(
        "conservative", "How each unit's interval is made."
    )
    propensity_model: Annotated[Any, Shape("MODEL", methods=("score-tree",))] = _option(
        None, "linear, lasso, or a scikit-learn classifier or its name. Default: linear; lasso with many covariates."
    )
    prognostic_model: Annotated[Any, Shape("MODEL", methods=("score-tree",))] = _option(
        None, "linear, lasso, or a scikit-learn regressor or its name. Default: as --propensity-model."
    )
    neighbours: Annotated[int | None, Shape("K", methods=("score-tree",))] = _option(
        None, "Neighbours in the other arm. Default: round(ln n).", ge=1, le=100
    )
    min_leaf: Annotated[int, Shape("N", methods=("score-tree",))] = _option(20, "The fewest units in a leaf.", ge=2)
    bootstrap: Annotated[int, Shape("N", methods=("score-tree",))] = _option(
        50, "Resamples for the leaves' intervals; 0 gives none.", ge=0
    )
    outcome_model: Literal["auto", "ridge", "boosting"] = _option(
        "auto",
        "What corrects and smooths the estimates: curves, interactions and rules as the table calls for them, "
        "with balanced weights (auto); one additive regression (ridge); or boosted trees (boosting).",
    )
    by: Names = _option((), "Also report effects for each value of these columns.")
    cluster: Column = _option(None, "Rows that share this column's value may be correlated.")
    sample_weight: Column = _option(None, "Sampling weights.")
    min_treated_matched: Annotated[float | None, Shape("F")] = _option(
        None, "Quality gate: the least share of the treated that must be matched.", ge=0, le=1
    )
    max_imbalance: Annotated[float | None, Shape("SMD")] = _option(
        None, "Quality gate: the greatest standardised mean difference allowed under the groups' weights (ATT).", ge=0
    )
    max_bias: Annotated[float | None, Shape("SE")] = _option(
        None, "Quality gate: the greatest bias that may be left, in standard errors of sampling.", ge=0
    )
    resume: Annotated[bool, Shape("", methods=ROUND_METHODS)] = _option(
        False, "Go on from a stopped run's last round, if the options and the source are unchanged."
    )

    @property
    def reuses_units(self) -> bool:
        return self.method in ("dame", "hybrid") if self.replace is None else self.replace

    @property
    def needs_holdout(self) -> bool:
        return self.method != "score-tree" and self.covariate_weights is None and self.max_rounds != 0

    @property
    def holds_out(self) -> bool:
        """Whether some of the source's rows only train the models."""
        return self.needs_holdout and self.holdout_from is None and bool(self.holdout or self.preset)

    @property
    def ends_on_scores(self) -> bool:
        """Whether rounds on the two scores follow those on the covariates. No option may have asked for less."""
        limits = (self.holdout_from, self.max_rounds, self.stop_unmatched_treated, self.stop_unmatched_control)
        is_limited = self.holds_out or self.replace is False or any(limit is not None for limit in limits)
        return self.method in ROUND_METHODS and self.needs_holdout and not is_limited

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        given = self.model_fields_set
        for name in sorted(given):
            methods = shape_of(type(self).model_fields[name]).methods
            if methods and self.method not in methods:
                raise ValueError(
                    f"{flag(name)} does not apply to --method {self.method}, only to {', '.join(methods)}. "
                    "Remove it or change the method"
                )
        if not self.needs_holdout:
            cause = "--max-rounds 0" if self.covariate_weights is None else "--covariate-weights"
            for name in ("holdout", "holdout_from", "pe_model", "tradeoff", *_PE_LIMITS):
                if name in given and not (name == "holdout" and self.holdout == 0):
                    raise ValueError(
                        f"{flag(name)} does not apply with {cause}, which uses no PE and no holdout. Remove one of them"
                    )
        elif self.holdout == 0 and self.holdout_from is None:
            raise ValueError(
                "--holdout 0 leaves no rows to train on. Remove it, since by default no row is held out, or give a "
                "share or --holdout-from"
            )
        if self.method not in ROUND_METHODS and "missing" in given and self.missing in ("skip", "impute"):
            raise ValueError(
                f"--missing {self.missing} does not apply to --method {self.method}, which takes missing values "
                "as they are. Use category or drop"
            )
        if self.max_bias is not None and self.outcome_model != "auto":
            raise ValueError(
                "--max-bias needs --outcome-model auto, the only one that measures bias. Remove one of them"
            )
        if self.gamma0 == self.gamma1 == 0:
            raise ValueError("--gamma0 and --gamma1 cannot both be 0")
        if self.tune and given & {"growth", "beta"}:
            raise ValueError("--tune chooses --growth or --beta. Remove one of them")
        if self.holdout and self.holdout_from is not None:
            raise ValueError("Give --holdout or --holdout-from, not both")
        if self.min_weight_retained is not None and self.covariate_weights is None:
            raise ValueError("--min-weight-retained needs --covariate-weights")
        if self.imputations is not None and self.missing != "impute":
            raise ValueError("--imputations needs --missing impute")
        if self.resume and self.missing == "impute":
            raise ValueError("--resume does not apply with --missing impute. Remove one of them")
        if self.max_pe_increase is not None and math.isnan(self.max_pe_increase):
            raise ValueError("--max-pe-increase must be a number")
        return self


class AssessSpec(StudySpec):
    """Every option of `assess`."""

    method: ClassVar[str] = "assess"

    predictions: Names = Field(description="Columns of predicted effects, one for each model.", min_length=1)
    family: Literal["gaussian", "binary", "count"] = _option(
        "gaussian", "The predictions are differences (gaussian), log odds ratios (binary) or log rate ratios (count)."
    )
    distance: Literal["proximity", "prognostic", "mahalanobis"] = _option("proximity", "What makes two units near.")
    objective: Literal["average", "total"] = _option("average", "The distance that the pairs minimise.")
    min_matches: Bounds = _option(
        None, "The fewest pairs for each treated unit and control. Default: 1 in the smaller arm, 0 in the other."
    )
    max_matches: Bounds = _option(None, "The most pairs for each. Default: the elbow of the average distance.")
    prune: bool = _option(False, "Prune the pairs into stars, as cross-validation does.")
    trees: Annotated[int | None, Shape("N")] = _option(
        None, "Trees in the forest. Default: 500, or 100 above 5,000 rows.", ge=1, le=10_000
    )
    candidates: Annotated[int | None, Shape("N")] = _option(
        None, "Pair a unit only with its N nearest. Default: any, or 15 above 250,000 possible pairs.", ge=1
    )
    max_rows: Annotated[int, Shape("N")] = _option(100_000, "A larger table is sampled in the database.", ge=100)

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        if self.trees and self.distance == "mahalanobis":
            raise ValueError("--trees does not apply to --distance mahalanobis. Remove it")
        if self.min_matches == (0, 0):
            raise ValueError("--min-matches must be at least 1 in one arm, or the best match is a single pair")
        return self


RunSpec = MatchSpec | AssessSpec
_PE_LIMITS = ("max_pe_increase", "max_explained_loss")


def _explain(error: ValidationError) -> str:
    first = error.errors(include_url=False)[0]
    reason = first["msg"].removeprefix("Value error, ")
    if not first["loc"]:
        return f"{reason}."
    option = flag(str(first["loc"][0]))
    if first["type"] == "missing":
        return f"{option} is required."
    return f"{option} cannot be {first['input']!r}: {reason[0].lower()}{reason[1:]}."


def _recordable(name: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _recordable(name, item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_recordable(name, item) for item in value]
    if isinstance(value, str | os.PathLike):
        return redact_location(str(value)) if name in ("store", "holdout_from") else str(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, bool | int | float):
        return value
    return f"<{type(value).__name__}>" if name in ("store", "holdout_from") else str(value)
