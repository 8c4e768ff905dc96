"""Which rows to read, and what their columns are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from flame_db.options.topic import Shape, Topic, option
from flame_db.options.values import Bins, Column, Delimiter, Encoding, File, Names, Tokens

FILE_OPTIONS = frozenset({"encoding", "delimiter", "decimal", "date_order", "sheet", "catalog"})


class SourceOptions(Topic):
    title = "Reading the source"

    table: Annotated[str | None, Shape("NAME")] = option(
        None, "Table or view, optionally schema.table. On Spark, also a path to Parquet.", common=True
    )
    query: Annotated[str | None, Shape("SQL")] = option(
        None, "A SELECT to read in place of a table. It sees a file or frame as the table `source`."
    )
    encoding: Encoding = option(None, "A text file's encoding. Default: what it marks, else UTF-8, else cp1252.")
    delimiter: Delimiter = option(
        None, "A text file's delimiter. Default: comma, semicolon, tab or bar, whichever fits."
    )
    decimal: Literal[".", ","] | None = option(None, "A file's decimal mark. Default: what its numbers show.")
    na: Tokens = option(
        (),
        "What means missing, in any column or in one, as in age=-999. In a text file, those for any column replace "
        "the usual NA, NULL, a full stop and the like.",
    )
    date_order: Literal["dmy", "mdy"] | None = option(None, "How a file's dates such as 01/02/2024 are read.")
    sheet: Annotated[str | None, Shape("NAME")] = option(None, "The sheet of a spreadsheet.")
    catalog: File = option(
        None, "A SAS file's catalogue of formats. Default: one beside it, of its name or named formats.sas7bcat."
    )

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.table is not None and self.query is not None:
            raise ValueError("Give --table or --query, not both")
        return self


class ColumnOptions(Topic):
    title = "Columns"

    treatment: Column = option(
        None, "The column that marks treated units. Required, unless a date of treatment is given.", common=True
    )
    outcome: Column = option(
        None, "A numeric, boolean or yes/no column. Default: none, and no effect is estimated yet.", common=True
    )
    treated_value: Annotated[Any, Shape("V")] = option(
        None, "The value that means treated. Default: 1, true or yes, in their usual spellings."
    )
    control_value: Annotated[Any, Shape("V")] = option(
        None, "The value that means control. Without --treated-value, every other value is an arm to compare with it."
    )
    covariates: Names = option(
        (), "Columns to match on, or for a panel none. Default: every column with no other role.", common=True
    )
    exclude: Names = option(
        (),
        "Columns to leave out of the default covariates. With --activity, also any part of the `history`.",
        common=True,
    )
    id: Names = option((), "The unit's key. Default: the primary key, else a row number (flame_row).", common=True)
    exact: Names = option((), "Covariates that are always matched exactly.")
    categorical: Names = option((), "Numeric or date columns to keep as categories.")


@dataclass(frozen=True)
class CohortRoles:
    """The columns of a method that builds a cohort by rules, as the user wrote them."""

    # Numbers and dates that it compares, with the option that named each. Given alone, they are all the covariates.
    measured: Mapping[str, str]
    may_be_absent: tuple[str, ...]


class KnownColumns(Topic):
    """For `inspect`, which needs none of them."""

    title = "Columns"

    treatment: Column = option(None, "The treatment, if it is known.")
    outcome: Column = option(None, "The outcome, if it is known.")
    id: Names = option((), "The unit's key. Default: the primary key.")


class CodingOptions(Topic):
    title = "Bins and missing values"

    bins: Bins = option({}, "A number of quantile bins, or cut points. Each bin includes its lower end.")
    missing: Literal["skip", "category", "drop", "impute"] = option(
        "skip",
        "A unit that lacks a covariate sits out the rounds that match on it (skip), matches others that "
        "lack it (category), is excluded (drop), or is imputed several times (impute). If this is not given, "
        "rounds within blocks use category for all but the --exact covariates.",
    )
    imputations: Annotated[int | None, Shape("N")] = option(
        None, "How many times --missing impute imputes. Default: 5.", ge=2, le=100
    )

    @model_validator(mode="after")
    def _imputes(self) -> Self:
        if self.imputations is not None and self.missing != "impute":
            raise ValueError("--imputations needs --missing impute")
        return self
