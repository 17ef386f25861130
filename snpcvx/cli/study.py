"""The `study` command."""

from pathlib import Path
from typing import Annotated

import typer

from snpcvx._text import inert


def study(
    file: Annotated[
        Path,
        typer.Argument(
            help="A TOML file, or one of the paper's studies: objective_gap, lorenz_density or box_probability."
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(help="The folder for the results.", metavar="DIR", show_default="build/results/NAME"),
    ] = None,
    jobs: Annotated[
        int | None, typer.Option(help="The number of processes.", metavar="N", show_default="one a core")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(help="Use this Dask scheduler's workers in place of --jobs.", metavar="ADDRESS"),
    ] = None,
) -> None:
    """Run a study, or resume it, and print its summary."""
    from snpcvx.study import run_study
    from snpcvx.study.store import SUMMARY

    folder = Path("build", "results", file.stem) if output is None else output
    runs = run_study(file, output=folder, jobs=jobs, executor=scheduler)
    typer.echo(inert((folder / SUMMARY).read_text(encoding="utf-8"), keep="\n"), nl=False)
    typer.echo(f"The results are in '{inert(str(folder))}'.", err=True)
    if (runs["status"] == "failed").all():
        raise typer.Exit(1)
