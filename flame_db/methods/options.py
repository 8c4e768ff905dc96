"""What the options of every method tell the pipeline, and the options of those that can hold rows out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeVar

from pydantic import model_validator

from flame_db.options.reading import CohortRoles
from flame_db.options.topic import Shape, Topic, option


@dataclass(frozen=True)
class Needs:
    """What the pipeline must prepare before a method can match."""

    # Rows to train the method's own models on.
    training: bool = False
    # They are a share of the source that is never matched (None is the usual share), or else another source.
    holds_out: bool = False
    holdout: float | None = None
    holdout_from: Any = None
    # Blocks of the two scores to match within, if the estimate uses a model.
    blocks: bool = False
    # It matches only units that agree on every covariate.
    exact_only: bool = False
    covariate_weights: Mapping[str, float] | None = None
    # A stopped run's checkpoint.
    resume: bool = False
    # It builds a cohort by rules, so it needs the default models only for its scores or for an outcome.
    cohort: CohortRoles | None = None


class MethodOptions(Topic):
    def needs(self) -> Needs:
        return Needs()


# A method's own options.
OptionsOfMethod = TypeVar("OptionsOfMethod", bound=MethodOptions)


class HoldoutOptions(MethodOptions):
    title = "Holdout"

    holdout: Annotated[float | None, Shape("F")] = option(
        None,
        "Share of each arm that trains the models and is never matched. "
        "Default: none; with --preset paper, 0.2, up to 25,000 an arm.",
        ge=0,
        lt=1,
    )
    holdout_from: Annotated[Any, Shape("TABLE_OR_FILE", is_location=True)] = option(
        None, "Train on these rows and match the whole source."
    )

    def needs(self) -> Needs:
        return Needs(True, bool(self.holdout), self.holdout, self.holdout_from)

    @model_validator(mode="after")
    def _one_holdout(self) -> Self:
        if self.holdout == 0 and self.holdout_from is None and self.needs().training:
            raise ValueError(
                "--holdout 0 leaves no rows to train on. Remove it, since by default no row is held out, or give a "
                "share or --holdout-from"
            )
        if self.holdout and self.holdout_from is not None:
            raise ValueError("Give --holdout or --holdout-from, not both")
        return self
