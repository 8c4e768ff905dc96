"""Imports point one way, and only the engines know which database they have."""

import re
from pathlib import Path

import flame_db

PACKAGE = Path(flame_db.__file__).parent
# A part may import from its own row and those below it.
LAYERS = [
    {"__init__", "__main__", "cli"},
    {"api", "analysis", "assessment", "demo", "inspection", "jobs", "result", "runs", "cancellation", "threads"},
    {"report"},
    {"hyperbox", "score_tree"},
    {"methods"},
    {"store"},
    {"estimation"},
    {"matching"},
    {"sources"},
    {"engines"},
    {"planner"},
    {"spec", "errors", "notes", "redaction", "resources", "text", "_version"},
]


def modules():
    return [(path.relative_to(PACKAGE), path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")]


def test_imports_point_one_way():
    depth = {part: at for at, parts in enumerate(LAYERS) for part in parts}
    upward = [
        (str(path), part)
        for path, text in modules()
        for part in re.findall(r"from flame_db\.(\w+)", text)
        if depth[part] < depth[Path(path.parts[0]).stem]
    ]
    assert upward == []


def test_only_the_engines_import_a_servers_driver():
    users = {
        path.parts[0] for path, text in modules() if re.search(r"(from|import) (pyspark|py4j|psycopg)|\.spark\b", text)
    }
    assert users == {"engines"}
