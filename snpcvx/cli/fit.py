"""The `fit` command."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from snpcvx._errors import SnpWarning
from snpcvx.cli.arguments import check_outputs, split_list
from snpcvx.cli.printing import print_json, print_moments, print_table

if TYPE_CHECKING:
    from snpcvx.density import Density

_STAGE_FIELDS = ("stage", "branch", "solver", "status", "objective", "seconds")


def fit(
    file: Annotated[Path, typer.Argument(help="The samples, as CSV or JSON lines.")],
    order: Annotated[
        int | None,
        typer.Option(
            help="Fit one Hermite series of this degree, by the paper's two stages. "
            "By default, cross-validation chooses a mixture and its order.",
            metavar="K",
        ),
    ] = None,
    columns: Annotated[
        str | None, typer.Option(help="The columns to fit; by default all that vary.", metavar="A,B")
    ] = None,
    weights: Annotated[str | None, typer.Option(help="The column of weights.", metavar="W")] = None,
    output: Annotated[Path | None, typer.Option(help="Save the density here, as JSON.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit here (.png, .pdf or .svg).")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Fit a density to the samples in a file."""
    from snpcvx.tables.reading import read_weighted

    check_outputs(file, {"--output": output, "--plot": plot})
    if plot is not None:
        from snpcvx.plots import figures

        figures.figure_format(plot)
    chosen = None if columns is None else split_list(columns, "--columns")
    samples, row_weights = read_weighted(file, chosen, weights)
    density, details = (
        _estimate(samples, row_weights) if order is None else _two_stages(samples, row_weights, order)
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
    }
    if as_json:
        print_json(report | details)
    else:
        (_print_estimate if order is None else _print_stages)(report | details)


def _estimate(samples: Any, weights: Any) -> tuple["Density", dict[str, Any]]:
    from snpcvx.estimation import estimate

    result = estimate(samples, weights)
    fields = ("components", "order", "penalty", "score", "gaussian_score")
    return result.density, {field: getattr(result, field) for field in fields}


def _two_stages(samples: Any, weights: Any, order: int) -> tuple["Density", dict[str, Any]]:
    from snpcvx import solvers

    result = solvers.fit(samples, order=order, weights=weights)
    if result.overparameterised:
        warnings.warn(
            f"Order {order} has more coefficients than there are samples, so the fit may follow noise. "
            "Try a lower --order, or leave it out.",
            SnpWarning,
            stacklevel=1,
        )
    return result.density, {
        "order": order,
        "objective": result.best.objective,
        "overparameterised": result.overparameterised,
        "stages": [{field: getattr(stage, field) for field in _STAGE_FIELDS} for stage in result.stages],
    }


def _print_estimate(report: dict[str, Any]) -> None:
    count, order = report["components"], report["order"]
    series = f"of order {order}, penalty {report['penalty']:g}" if order else "of order 0 (Gaussian)"
    typer.echo(f"Fitted {report['rows']:,} rows with {count} component{'s' * (count != 1)} {series}")
    gain = report["score"] - report["gaussian_score"]
    typer.echo(
        f"Cross-validated log-density {report['score']:.3f} nats a row, {gain:+z.3f} against a Gaussian\n"
    )
    print_moments(report["columns"], report["mean"], report["cov"])


def _print_stages(report: dict[str, Any]) -> None:
    typer.echo(
        f"Fitted {report['rows']:,} rows at order {report['order']}: objective {report['objective']:.6g}\n"
    )
    print_moments(report["columns"], report["mean"], report["cov"])
    typer.echo()
    print_table(_STAGE_FIELDS, [list(stage.values()) for stage in report["stages"]])
