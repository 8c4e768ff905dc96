"""Each method's presenter, by the name that `--method` takes."""

from __future__ import annotations

from flame_db.methods.table import METHODS
from flame_db.report.methods.hyperbox.presenter import BoxesPresenter
from flame_db.report.methods.nearest.presenter import NearestPresenter
from flame_db.report.methods.rounds.presenter import RoundsPresenter
from flame_db.report.methods.score_tree.presenter import ScoreTreePresenter
from flame_db.report.presenter import MethodPresenter

PRESENTERS: dict[str, type[MethodPresenter]] = {
    **dict.fromkeys(("flame", "dame", "hybrid"), RoundsPresenter),
    "nearest": NearestPresenter,
    **dict.fromkeys(("ahb", "ahb-mip"), BoxesPresenter),
    "score-tree": ScoreTreePresenter,
}


def presenter_of(method: str) -> MethodPresenter:
    """A method with none of its own is shown as any matching is."""
    return PRESENTERS.get(method, MethodPresenter)(METHODS[method])
