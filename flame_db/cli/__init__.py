"""The `flame-db` command. Commands parse, call the API and print; they import it only when they run."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from collections.abc import Sequence

import click

from flame_db._version import VERSION
from flame_db.cli import matching, stored
from flame_db.cli.console import allow_any_encoding
from flame_db.common.redaction import redact
from flame_db.common.text import printable
from flame_db.errors import FlameError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(VERSION)
def cli() -> None:
    """Estimate treatment effects by matching, inside your database.

    Exit codes: 0 done, 1 failure, 2 bad usage or input, 3 withheld by a check, 4 another run holds the name.
    """


for command in (*matching.COMMANDS, *stored.COMMANDS):
    cli.add_command(command)


def main(arguments: Sequence[str] | None = None) -> int:
    # Imports make many objects and little garbage, and collecting as often as usual slows every command's start.
    gc.set_threshold(100_000)
    # Nor is there need to look through them all once more as the process ends.
    atexit.register(gc.freeze)
    allow_any_encoding()
    try:
        code = cli.main(arguments, prog_name="flame-db", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.ClickException as error:
        return _fail(f"{redact(error.format_message())} See --help.", 2)
    except FlameError as error:
        return _fail(str(error), error.exit_code)
    except click.Abort:
        return _fail("Interrupted.", 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(str(error), 1)
    return int(code or 0)


def _fail(message: str, code: int) -> int:
    click.echo(f"Error: {printable(message)}", err=True)
    return code
