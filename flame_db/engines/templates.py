"""Renders the statements in `sql/`."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import cache
from typing import Any

import jinja2

from flame_db.common.resources import data_folder


class _TemplateLoader(jinja2.FileSystemLoader):
    """Drops blank lines from the file, not from the rendered text, where they may be a user's data."""

    def get_source(self, environment: jinja2.Environment, template: str) -> Any:
        source, path, fresh = super().get_source(environment, template)
        return re.sub(r"\n{2,}", "\n", source), path, fresh


class _CompiledTemplates(jinja2.FileSystemBytecodeCache):
    """In a private temporary folder. Compiling takes a tenth of a short run, but a full disk must not stop one."""

    def dump_bytecode(self, bucket: jinja2.bccache.Bucket) -> None:
        with suppress(OSError):
            super().dump_bytecode(bucket)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=_TemplateLoader(data_folder("sql")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    with suppress(OSError, RuntimeError):  # There may be no such folder.
        environment.bytecode_cache = _CompiledTemplates(pattern="flame_db_%s.cache")
    environment.filters["literally"] = re.escape
    return environment


def render(step: str, **names: Any) -> str:
    return _environment().get_template(f"{step}.sql").render(**names).strip()
