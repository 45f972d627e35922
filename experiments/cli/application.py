"""The `qenv` command: its subcommands, and how each of them ends."""

import os
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from importlib import import_module
from typing import Annotated, Any

import typer

from qenv import __version__
from qenv.errors import QenvError
from qenv.experiments.cli.terminal import held_output, note
from qenv.experiments.results.provenance import invoked_as

COMMANDS = (
    "compare",
    "list",
    "solve",
    "evaluate",
    "train",
    "export",
    "frontier",
    "suite",
    "sweep",
    "fit",
    "watch",
    "reproduce",
    "bench",
)
"""Each is a module of `qenv.experiments.cli.commands` with a function named `command`."""

BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 2, 130, 141

# Plain help: markup would swallow the brackets of names such as mean_waits[0].
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit with its status."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    with invoked_as(arguments):
        app(args=arguments, prog_name="qenv")


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"qenv {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """How far is a scheduling policy from the best possible one?

    Start with: qenv compare polling-weighted
    """


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(**options: Any) -> None:
        try:
            with held_output():
                command(**options)
        except QenvError as error:
            note(f"error: {error}")
            raise typer.Exit(BAD_INPUT) from None
        except KeyboardInterrupt:
            raise typer.Exit(INTERRUPTED) from None
        except BrokenPipeError:
            # Python flushes standard output once more as it exits, and would complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise typer.Exit(BROKEN_PIPE) from None

    return run


for _name in COMMANDS:
    app.command(_name)(_guarded(import_module(f"qenv.experiments.cli.commands.{_name}").command))
