"""Every method, by the name that `--method` takes."""

from __future__ import annotations

from typing import Any

from flame_db.methods.contract import Method
from flame_db.methods.hyperbox.method import Boxes
from flame_db.methods.hyperbox.options import ExactBoxOptions, FastBoxOptions
from flame_db.methods.nearest.method import Nearest
from flame_db.methods.nearest.options import NearestOptions
from flame_db.methods.rounds.method import Rounds
from flame_db.methods.rounds.options import DameOptions, FlameOptions, HybridOptions
from flame_db.methods.score_tree.method import ScoreTree
from flame_db.methods.score_tree.options import TreeOptions

DEFAULT_METHOD = "flame"
METHODS: dict[str, Method[Any]] = {
    "flame": Rounds("FLAME", FlameOptions),
    "dame": Rounds("DAME", DameOptions),
    "hybrid": Rounds("FLAME, then DAME", HybridOptions),
    "nearest": Nearest("nearest controls", NearestOptions),
    "ahb": Boxes("adaptive hyper-boxes", FastBoxOptions),
    "ahb-mip": Boxes("adaptive hyper-boxes, exact", ExactBoxOptions),
    "score-tree": ScoreTree("the two-score tree", TreeOptions),
}
