"""A finished run of `match`."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, cast

import flame_db
from flame_db.common.notes import Notes
from flame_db.decisions.effect_model import EffectModel, fit_effect_model
from flame_db.decisions.matched import (
    NO_VARIATION,
    MatchedUnits,
    can_show_variation,
    check_of_one_treatment,
    has_unit_outcomes,
)
from flame_db.decisions.new_values import check_values
from flame_db.decisions.segments import segments_of
from flame_db.decisions.sensitivity import sensitivity_of
from flame_db.decisions.uplift import FEWEST_UNITS, can_be_ranked, cross_fitted_uplift
from flame_db.errors import InputError, listing
from flame_db.estimation.figures import figures_by_estimand
from flame_db.estimation.measures import Measure
from flame_db.estimation.measuring import measure
from flame_db.estimation.roles import ESTIMANDS
from flame_db.estimation.subgroups import subgroups_of
from flame_db.estimation.survival.effects import SurvivalEstimator
from flame_db.matching.sample import Sample
from flame_db.methods.contract import Method
from flame_db.methods.table import METHODS
from flame_db.options.keywords import EstimateKeywords
from flame_db.options.predicting import PredictRequest
from flame_db.options.topic import argument
from flame_db.options.values import Count
from flame_db.record.answers import Explanation, StatusChange
from flame_db.record.effects import Subgroup
from flame_db.record.json_form import as_json
from flame_db.report.comparisons import Arms, Doses
from flame_db.report.facts import Facts
from flame_db.report.methods.table import presenter_of
from flame_db.report.presenter import Presenter
from flame_db.report.verdict import verdict_sentence
from flame_db.results.effects import WithEffects
from flame_db.results.estimates import Estimates
from flame_db.results.explain import explain_unit
from flame_db.results.predicting import Predictable, predicted_frame, sample_for_ranges
from flame_db.results.stored_result import as_frame
from flame_db.results.summary import Summary
from flame_db.sources.roles import crossed_names
from flame_db.store import export
from flame_db.store.summary_tables import (
    dose_curve_table,
    event_study_table,
    rounds_table,
    segments_table,
    sensitivity_table,
)

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


class Result(WithEffects):
    """What `match` and `open_run` return."""

    _effect_model: EffectModel | None = None

    @property
    def _presenter(self) -> Presenter:
        of_method = presenter_of(self._record.method)
        if self._record.dose:
            return Doses(of_method)
        return Arms(of_method) if self._record.has_arms else of_method

    @property
    def _method(self) -> Method[Any]:
        return METHODS[self._record.method]

    def summary(self) -> Summary:
        """What `--json` prints."""
        return cast(Summary, self._record.summary())

    def units(self) -> pd.DataFrame:
        """One row for each source row, with its status, group and weights. This loads them all.

        The rows of a pandas frame keep their index, so a column can be assigned back to it. A treated unit that is
        also a control, on an earlier index date, has a second row.
        """
        return (
            self._part("units") if self._index is None else self._for_each_arm(Result._indexed_units, keeps_index=True)
        )

    def write_units(self, path: str | os.PathLike[str]) -> None:
        """Write the unit table to a CSV, Parquet, Stata, SPSS or Excel file."""
        file = argument("path", path, Path)
        export.check_destinations({"--output": file}, self._own_files())
        with self._connected() as engine:
            export.write_table(self._stored.main_batches(engine), file)

    def groups(self) -> pd.DataFrame:
        """One row for each group: the values matched on, its sizes, its means and its effect."""
        return self._part("groups")

    def rounds(self) -> pd.DataFrame:
        """One row for each round: what it dropped and matched on, its PE and BF, and the units it matched."""
        frame = self._for_each_arm(lambda result: as_frame(rounds_table(result._record).drop_columns("run")))
        return frame.assign(**{name: frame[name].map(json.loads) for name in ("dropped", "matched_on")})

    def balance(self, estimand: str = "att") -> pd.DataFrame:
        """Means, standardised differences and variance ratios, before matching, after it, and balanced."""
        if (estimand := argument("estimand", estimand, str).lower()) not in ESTIMANDS:
            raise InputError(f"There is no estimand {estimand!r}. Choose from: {', '.join(ESTIMANDS)}.")
        frame = self._part("balance")
        return frame[frame.pop("estimand") == estimand].reset_index(drop=True)

    def estimate(self, source: Any = None, **options: Unpack[EstimateKeywords]) -> Estimates:
        """Effects on outcomes that came later, as `estimate` gives them for this run."""
        return flame_db.estimate(self, source, **options)

    def explain(self, id: Any, limit: int | None = 1000) -> Explanation:
        """A unit's status, its main group, what that matched on, and up to `limit` members of each arm."""
        self._needs_one_arm()
        limit = argument("limit", limit, Count | None)
        with self._connected() as engine:
            return explain_unit(Facts(engine, self._stored, self._record), self._presenter, id, limit)

    def boxes(self) -> pd.DataFrame:
        """A hyper-box run's bounds: a row for each group and bounded number or level. A missing end is open."""
        if "boxes" not in self._stored.manifest.parts:
            raise InputError("Only --method ahb and ahb-mip make boxes. Use groups().")
        return self._part("boxes", "flame_group", "dimension")

    def event_study(self) -> pd.DataFrame:
        """For a panel, the effect in each period since the start, and the differences in those before it."""
        if not self._stored.manifest.is_panel:
            raise InputError("Only a panel has an event study. Give time.")
        return as_frame(event_study_table(self._record).drop_columns("run"))

    def dose_curve(self) -> pd.DataFrame:
        """With a dose, a row for each level: the mean outcome had everyone got it, its overlap and its balance."""
        if not self._record.dose:
            raise InputError("Only a whole run with a dose has a dose curve. Give dose.")
        return as_frame(dose_curve_table(self.run, self._record.dose).drop_columns("run"))

    def sets(self) -> pd.DataFrame:
        """For nearest matching, a row for each member of each set: its role, order, weight and dates."""
        return self._of_sets("sets")

    def attrition(self) -> pd.DataFrame:
        """For nearest matching, how many treated units each condition lost, and how many controls the rest got."""
        return self._of_sets("attrition", "step")

    def predict(
        self, new_rows: Any, propensity_model: Any = None, prognostic_model: Any = None, **options: Any
    ) -> pd.DataFrame:
        """The effect `flame_cate` and the prognosis of each row of a frame, file or table, in its order.

        The options are those of `flame-db predict`, such as `activity`. A score tree gives its leaf, interval and
        scores too. It refits any scikit-learn model from its rows; one that could not be stored must be passed again.
        """
        if caveat := verdict_sentence(self._record):
            Notes().warn(caveat)
        check_of_one_treatment(self._stored.manifest)
        if self._method.has_rule and not options:
            return self._predicted_by_rule(new_rows, propensity_model, prognostic_model)
        if propensity_model is not None or prognostic_model is not None:
            raise InputError(
                "propensity_model and prognostic_model are for a score tree, with no other option. Remove them."
            )
        return as_frame(predicted_frame(self._predictable(), new_rows, PredictRequest.parse(options)))

    def _predictable(self) -> Predictable:
        check_of_one_treatment(self._stored.manifest)
        self._needs_one_arm()
        if not can_show_variation(self._record):
            raise InputError(NO_VARIATION)
        if self._method.has_rule:
            return Predictable(self._database, self._stored, self._record, self.rule_sql())
        with self._connected() as engine:
            self._effect_model = self._effect_model or fit_effect_model(
                MatchedUnits(engine, self._stored, self._record)
            )
        return Predictable(self._database, self._stored, self._record, self._effect_model)

    def _predicted_by_rule(self, new_rows: Any, propensity_model: Any, prognostic_model: Any) -> pd.DataFrame:
        from flame_db.methods.score_tree import prediction
        from flame_db.methods.score_tree.rule import TreeRule

        self._needs_one_arm()
        manifest, rule = self._stored.manifest, TreeRule.of(self._stored.manifest.method_state)
        layout, dimensions = manifest.layout, manifest.dimensions
        if prediction.is_linear(rule):
            self._fitted = prediction.linear_scorer(rule)
        elif self._fitted is None:
            with self._connected() as engine:
                units, models = self._stored.table(engine, "units"), (propensity_model, prognostic_model)
                self._fitted = prediction.refitted_scorer(engine, units, layout, dimensions, rule, models)
        check = partial(check_values, layout=layout, sample=self._sample_for_ranges, notes=Notes())
        return as_frame(prediction.predict(layout, dimensions, rule, self._fitted, new_rows, check))

    @cached_property
    def _sample_for_ranges(self) -> Sample:
        with self._connected() as engine:
            return sample_for_ranges(engine, self._stored)

    def rule_sql(self) -> str:
        """A score tree with linear scores as one expression over the covariates, in the store's dialect."""
        from flame_db.methods.score_tree import prediction
        from flame_db.methods.score_tree.rule import TreeRule

        self._needs_one_arm()
        manifest = self._stored.manifest
        with self._connected() as engine:
            return prediction.rule_sql(engine, manifest.layout, manifest.dimensions, TreeRule.of(manifest.method_state))

    def sensitivity(self) -> pd.DataFrame:
        """For each strong covariate, the `low` and `high` to which a hidden confounder as strong could move the ATT."""
        return self._for_each_arm(
            lambda result: result._decided(result._record.sensitivity, sensitivity_of, sensitivity_table)
        )

    def segments(self) -> pd.DataFrame:
        """A few rules that part the treated by their effect, each as SQL. One row if the effect is not seen to vary."""
        return self._for_each_arm(lambda result: result._decided(result._record.segments, segments_of, segments_table))

    def uplift(self) -> dict[str, Any]:
        """The cross-fitted uplift `curve` of the predicted effects, and its `area` with an interval."""
        self._needs_one_arm()
        if not can_show_variation(self._record):
            raise InputError(NO_VARIATION)
        with self._connected() as engine:
            if not can_be_ranked(matched := MatchedUnits(engine, self._stored, self._record)):
                raise InputError(f"An uplift curve needs {FEWEST_UNITS} matched units of each arm. Use segments().")
            return dict(as_json(cross_fitted_uplift(matched)))

    def history(self) -> pd.DataFrame:
        """The effects of this run and of the kept runs of its name before it, oldest first."""
        if "history" not in self._stored.manifest.parts:
            raise InputError("This run has no history. Match again with a store that lasts.")
        # An engine gives them in any order. Falling names put the estimands in their usual one.
        order = ["started_at", "outcome", "by_column", "subgroup", "estimand"]
        is_rising = [name != "estimand" for name in order]
        return self._part("history").sort_values(order, ascending=is_rising, na_position="first", ignore_index=True)

    def _decided(
        self, found: Any, work_out: Callable[[MatchedUnits], Any], table: Callable[[str, Any], pa.Table]
    ) -> pd.DataFrame:
        """From the record, or else from the stored units."""
        if not found:
            with self._connected() as engine:
                found = work_out(MatchedUnits(engine, self._stored, self._record))
        return as_frame(table(self.run, found).drop_columns("run"))

    def status_changes(self, earlier: Result) -> list[StatusChange] | None:
        """How many units changed status since an earlier run in the same store; None without a shared id."""
        if not isinstance(earlier, Result):
            raise InputError("Give the earlier run as a Result, which open_run returns.")
        if self._record.has_arms or earlier._record.has_arms:
            return None
        if not self._record.id or (self._record.id, self._database) != (
            earlier._record.id,
            earlier._database,
        ):
            return None
        with self._connected() as engine:
            tables = {"earlier": earlier._stored, "later": self._stored}
            names: dict[str, Any] = {key: run.people(engine) for key, run in tables.items()}
            names |= {f"{key}_ids": run.manifest.layout.ids for key, run in tables.items()}
            rows = engine.rows(engine.sql("store/status_changes", **names))
        return [StatusChange(before=before, after=after, units=units) for before, after, units in rows]

    def _indexed_units(self) -> pd.DataFrame:
        frame = self._part("units")
        with self._connected() as engine:
            layout = self._stored.manifest.layout
            units = self._stored.table(engine, "units") if layout.dating else self._stored.people(engine)
            rows = engine.arrow(engine.sql("store/unit_rows", units=units, layout=layout))
        # An index that is also a column would make that name ambiguous.
        index = self._index.take(rows.column(0).to_numpy() - 1)
        return frame.set_axis(index.set_names([None if name in frame else name for name in index.names]))

    def _part(self, part: str, *order: str) -> pd.DataFrame:
        def frame_of(result: Result) -> pd.DataFrame:
            with result._connected() as engine:
                table = result._stored.read(engine, part)
            return as_frame(table.sort_by([(name, "ascending") for name in order]) if order else table)

        return self._for_each_arm(frame_of)

    def _of_sets(self, part: str, *order: str) -> pd.DataFrame:
        if part not in self._stored.manifest.parts:
            raise InputError("Only --method nearest makes sets. Use groups() and rounds().")
        return self._part(part, *order)

    def _needs_one_arm(self) -> None:
        if self._record.has_arms:
            arms = listing(self._record.arms)
            raise InputError(f"This run has several arms. Choose one with --arm, or arm() in Python: {arms}.")

    def _subgroups(self, by: str) -> list[Subgroup]:
        manifest = self._stored.manifest
        layout, columns = manifest.layout, crossed_names(by)
        is_of_covariates = by in self._record.covariates or set(columns) <= set(self._record.covariates)
        if not (is_of_covariates and has_unit_outcomes(manifest)) or layout.imputed:
            return super()._subgroups(by)
        (field,) = layout.by_fields([by])
        with self._connected() as engine:
            cohort = self._stored.cohort(engine)
            if layout.follow_up:
                with engine.scratch() as scratch:
                    effects = SurvivalEstimator(cohort, cohort.first, scratch).effects_by(field)
            else:
                (effects,) = measure(cohort, [Measure.of(cohort.first, cohort.estimands)], field)
        return subgroups_of(field, {code: figures_by_estimand(found, layout.scale) for code, found in effects.items()})
