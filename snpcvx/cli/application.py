"""The program: its commands, messages and exit statuses."""

import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from snpcvx import __version__
from snpcvx._errors import InputError
from snpcvx.cli.campaign import collect, design, run
from snpcvx.cli.fit import fit
from snpcvx.cli.messages import tell
from snpcvx.cli.query import query
from snpcvx.cli.study import study

# Without Rich markup, a user's "[red]" stays text in usage errors too.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (fit, query, run, design, collect, study):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"snpcvx {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Closed-form densities from a few simulator runs, fitted by convex optimisation."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status: 0 done, 2 bad input, 1 anything else.

    An unforeseen error passes on, so that Python prints its traceback and exits with 1.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: tell("Warning", message)
        try:
            app(args=arguments, prog_name="snpcvx")
        except SystemExit as stop:
            return stop.code if stop.code in (0, 2) and isinstance(stop.code, int) else 1
        except InputError as error:
            tell("Error", error)
            return 2
        except (OSError, MemoryError) as error:
            tell("Error", str(error) or "Out of memory. Use fewer rows or a lower order.")
            return 1
    return 0
