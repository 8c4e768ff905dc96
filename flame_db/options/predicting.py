"""The options of `predict`."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date
from typing import Annotated, Any, Self

from pydantic import model_validator

from flame_db.options.activity import EventTableOptions
from flame_db.options.reading import SourceOptions
from flame_db.options.request import Request
from flame_db.options.running import ResourceOptions
from flame_db.options.topic import Shape, Topic, option
from flame_db.options.values import File, Names


class WhichRun(Topic):
    title = "The stored match"

    name: Annotated[str | None, Shape("N")] = option(
        None, "Its published name. Needed if the store has several.", common=True
    )
    run: Annotated[str | None, Shape("ID")] = option(None, "A run's id. Default: the name's published run.")
    schema_name: Annotated[str, Shape("S")] = option("flame", "The store's schema.", alias="schema")


class NewRowOptions(Topic):
    title = "The new rows"

    id: Names = option((), "The columns that say which row is which. Default: those named as the match's id is.")
    as_of: Annotated[float | date | None, Shape("DATE", accepts="str | float | date")] = option(
        None, "With --activity, the index date from which the windows count. Default: the day after the last event."
    )


class PredictedOptions(Topic):
    title = "Where the predictions go"

    arm: Annotated[Any, Shape("V")] = option(None, "One arm of a run that has several.")
    into: Annotated[str | None, Shape("NAME")] = option(
        None, "A table to make in the store's schema. Default: <name>_predictions.", common=True, min_length=1
    )
    output: File = option(None, "Write a CSV, Parquet, Stata, SPSS or Excel file in place of the table.", common=True)

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.into is not None and self.output is not None:
            raise ValueError("Give --into or --output, not both")
        return self


@dataclass(frozen=True)
class PredictRequest(Request):
    """For `Result.predict`, which returns the predictions."""

    source: SourceOptions
    rows: NewRowOptions
    activity: EventTableOptions
    work: ResourceOptions


@dataclass(frozen=True)
class StoredPredictRequest(PredictRequest):
    which: WhichRun
    destination: PredictedOptions
