"""Command-line options and their help, made from a request's topics."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import click

from flame_db.options.request import MOST_USED, Request
from flame_db.options.topic import Option, flag

_EVERY_OPTION = "flame_db.every_option"
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text.")
verbose_option = click.option(
    "--verbose", is_flag=True, help="Also print every estimand, and how the units were matched."
)


def _parameter(option: Option) -> click.Option:
    """Values pass through as text: the request validates them, as it does for Python and job files."""
    name, kind = option.name, option.field.annotation
    if kind is bool:
        return click.Option([flag(name), name], is_flag=True, default=None, help=option.help)
    if kind == bool | None:
        return click.Option([f"{flag(name)}/{flag('no_' + name)}", name], default=None, help=option.help)
    metavar = "|".join(option.choices) or option.shape.metavar
    return click.Option([flag(name), name], metavar=metavar, multiple=option.shape.repeatable, help=option.help)


def _show_every_option(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        context.meta[_EVERY_OPTION] = True
        click.echo(context.get_help())
        context.exit()


class RequestCommand(click.Command):
    """It takes every option of a request. `--help` lists the common ones, and `--help-all` every topic."""

    def __init__(self, *arguments: Any, request: type[Request], **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.sections = {title: list(map(_parameter, options)) for title, options in request.sections().items()}
        self.params += [parameter for section in self.sections.values() for parameter in section]
        self.params.append(
            click.Option(
                ["--help-all"],
                is_flag=True,
                is_eager=True,
                expose_value=False,
                callback=_show_every_option,
                help="Show every option and exit.",
            )
        )

    def every_section(self, context: click.Context) -> dict[str, list[click.Option]]:
        listed = {parameter for section in self.sections.values() for parameter in section}
        others = [
            option for option in self.get_params(context) if isinstance(option, click.Option) and option not in listed
        ]
        return self.sections | {"Other": others}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections, hidden = self.every_section(ctx), 0
        if MOST_USED in sections and not ctx.meta.get(_EVERY_OPTION):
            hidden = sum(len(options) for title, options in self.sections.items() if title != MOST_USED)
            sections = {title: sections[title] for title in (MOST_USED, "Other")}
        for title, parameters in sections.items():
            with formatter.section(title):
                formatter.write_dl([record for parameter in parameters if (record := parameter.get_help_record(ctx))])
        if hidden:
            formatter.write_paragraph()
            formatter.write_text(f"There are {hidden} more options, which --help-all lists by topic.")


def given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None and value != ()}
