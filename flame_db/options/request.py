"""A command's options: a dataclass of topics, parsed from one flat mapping."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, get_type_hints

from flame_db.errors import InputError, nearest_hint
from flame_db.options.reading import ColumnOptions, KnownColumns, SourceOptions
from flame_db.options.running import OutputOptions, StoreOptions, WorkOptions
from flame_db.options.topic import KEYWORD_OF_FLAG, Option, Topic

MOST_USED = "Most used"


@dataclass(frozen=True)
class Request:
    @classmethod
    def topics(cls, given: Mapping[str, Any]) -> dict[str, type[Topic]]:
        """By attribute. A topic may depend on what is given."""
        return get_type_hints(cls)

    @classmethod
    def declared(cls) -> dict[str, Option]:
        return {name: option for topic in cls.topics({}).values() for name, option in topic.declared().items()}

    @classmethod
    def sections(cls) -> dict[str, list[Option]]:
        """The options under the headings of the help."""
        sections: dict[str, list[Option]] = {MOST_USED: []}
        for option in cls.declared().values():
            sections.setdefault(MOST_USED if option.has("common") else option.topic, []).append(option)
        sections[MOST_USED].sort(key=lambda option: not option.field.is_required())
        return {title: options for title, options in sections.items() if options}

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        known = cls.declared()
        for spelling, keyword in KEYWORD_OF_FLAG.items():
            if spelling in given and keyword in known and given.get(keyword) is None:
                given = {keyword if name == spelling else name: given[name] for name in given if name != keyword}
        for name in given:
            if name not in known:
                raise InputError(f"There is no option {name!r}. {nearest_hint(name, known)}")
        return cls(**{name: topic.pick(given) for name, topic in cls.topics(given).items()})

    def given(self) -> dict[str, Any]:
        return {name: value for topic in vars(self).values() for name, value in topic.given().items()}

    @classmethod
    def incidental(cls) -> frozenset[str]:
        return frozenset(name for name, option in cls.declared().items() if option.has("incidental"))


@dataclass(frozen=True)
class InspectRequest(Request):
    columns: KnownColumns
    source: SourceOptions


@dataclass(frozen=True)
class RunRequest(Request):
    """What every stored run has."""

    columns: ColumnOptions
    source: SourceOptions
    store: StoreOptions
    output: OutputOptions
    work: WorkOptions
