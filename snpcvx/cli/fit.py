"""The `fit` command."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from snpcvx._errors import SnpWarning
from snpcvx.cli.arguments import check_outputs, split_list
from snpcvx.cli.printing import print_json, print_moments, print_table

_STAGE_FIELDS = ("stage", "branch", "solver", "status", "objective", "seconds")


def fit(
    file: Annotated[Path, typer.Argument(help="The samples, as CSV or JSON lines.")],
    order: Annotated[int, typer.Option(help="The highest degree of the Hermite series.", metavar="K")],
    columns: Annotated[
        str | None, typer.Option(help="The columns to fit; by default all that vary.", metavar="A,B")
    ] = None,
    weights: Annotated[str | None, typer.Option(help="The column of weights.", metavar="W")] = None,
    output: Annotated[Path | None, typer.Option(help="Save the density here, as JSON.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit here (.png, .pdf or .svg).")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Fit a density to the samples in a file."""
    from snpcvx import solvers
    from snpcvx.tables.reading import read_weighted

    check_outputs(file, {"--output": output, "--plot": plot})
    if plot is not None:
        from snpcvx.plots import figures

        figures.figure_format(plot)
    chosen = None if columns is None else split_list(columns, "--columns")
    samples, row_weights = read_weighted(file, chosen, weights)
    result = solvers.fit(samples, order=order, weights=row_weights)
    density = result.density
    if result.overparameterised:
        warnings.warn(
            f"Order {order} has more coefficients than there are samples, so the fit may follow noise. "
            "Try a lower --order.",
            SnpWarning,
            stacklevel=1,
        )
    if output is not None:
        density.save(output)
    if plot is not None:
        figures.save_figure(figures.fit_figure(density, samples, weights=row_weights), plot)

    report = {
        "rows": len(samples),
        "columns": list(samples.columns),
        "mean": density.mean,
        "cov": density.cov,
        "order": order,
        "objective": result.best.objective,
        "overparameterised": result.overparameterised,
        "stages": [{field: getattr(stage, field) for field in _STAGE_FIELDS} for stage in result.stages],
    }
    (print_json if as_json else _print_report)(report)


def _print_report(report: dict[str, Any]) -> None:
    typer.echo(
        f"Fitted {report['rows']:,} rows at order {report['order']}: objective {report['objective']:.6g}\n"
    )
    print_moments(report["columns"], report["mean"], report["cov"])
    typer.echo()
    print_table(_STAGE_FIELDS, [list(stage.values()) for stage in report["stages"]])
