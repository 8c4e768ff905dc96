"""Hyper-boxes in words and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from flame_db.record.answers import Explanation, NamedRow
from flame_db.record.run import Record
from flame_db.report.citations import Citations
from flame_db.report.presenter import MethodPresenter, Plots
from flame_db.report.terminal import paragraph

if TYPE_CHECKING:
    from flame_db.report.facts import Facts


class BoxesPresenter(MethodPresenter):
    section = "report/methods/hyperbox/section.html"

    def how_matched(self, record: Record, cite: Citations) -> str:
        return (
            f"Each unit was matched to the units inside its own adaptive hyper-box {cite('hyper-boxes')}, a region of "
            "the covariates in which models of the outcome are nearly constant."
        )

    def details(self, record: Record) -> list[str]:
        screened = record.rounds[0].dropped
        return [paragraph(f"Screened out: {', '.join(screened)}")] if screened else []

    def explanation(self, explained: Explanation) -> list[str]:
        screened = [f"Screened out: {', '.join(explained['dropped'])}"] if explained["dropped"] else []
        return [*super().explanation(explained), *screened]

    def members(self, facts: Facts, group: NamedRow) -> tuple[str, NamedRow]:
        from flame_db.report.methods.hyperbox.stored import inside_box

        inside, allowed = inside_box(facts, group["flame_group"])
        return " AND ".join([*facts.alike(group), *inside]), facts.shared_values(group) | allowed

    def plots(self, facts: Facts) -> Plots:
        from flame_db.report.methods.hyperbox import plots, stored

        is_bounded = any(sides for _, sides in stored.some_boxes(facts))
        return super().plots(facts) | ({"boxes": plots.boxes} if is_bounded else {})

    def section_names(self, facts: Facts) -> dict[str, Any]:
        from flame_db.report.methods.hyperbox.stored import some_boxes

        return {"boxes_shown": len(some_boxes(facts))}
