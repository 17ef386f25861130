"""The `fit` command."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from snpcvx._errors import InputError, SnpWarning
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
    inputs: Annotated[
        str | None,
        typer.Option(
            help="The columns that were the simulator's inputs. The others are fitted through a surrogate "
            "of it, if cross-validation trusts one.",
            metavar="A,B",
        ),
    ] = None,
    weights: Annotated[str | None, typer.Option(help="The column of weights.", metavar="W")] = None,
    output: Annotated[Path | None, typer.Option(help="Save the density here, as JSON.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit here (.png, .pdf or .svg).")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Fit a density to the samples in a file."""
    from snpcvx.tables.reading import read_weighted

    if inputs is not None and order is not None:
        raise InputError("--order fits the outputs alone, so it cannot use --inputs. Leave one of them out.")
    check_outputs(file, {"--output": output, "--plot": plot})
    if plot is not None:
        from snpcvx.plots import figures

        figures.figure_format(plot)
    chosen = None if columns is None else split_list(columns, "--columns")
    samples, row_weights = read_weighted(file, chosen, weights)
    if inputs is not None:
        causes, _ = read_weighted(file, split_list(inputs, "--inputs"), weights)
        samples = _without_inputs(samples, causes, chosen is not None)
        (density, details), show = _analyse(causes, samples, row_weights), _print_analysis
    elif order is None:
        (density, details), show = _estimate(samples, row_weights), _print_estimate
    else:
        (density, details), show = _two_stages(samples, row_weights, order), _print_stages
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
        show(report | details)


def _without_inputs(samples: Any, inputs: Any, chosen: bool) -> Any:
    shared = [name for name in samples if name in inputs]
    if shared and chosen:
        raise InputError(f"Column {shared[0]!r} is in both --inputs and --columns. Name it in one of them.")
    if len(shared) == samples.shape[1]:
        raise InputError("--inputs names every column that varies, so none is left to fit. Name fewer.")
    return samples.drop(columns=shared)


def _analyse(inputs: Any, outputs: Any, weights: Any) -> tuple["Density", dict[str, Any]]:
    from snpcvx.dynamics import analyse

    result = analyse(inputs, outputs, weights)
    fields = ("method", "surrogate", "errors")
    return result.density, {"inputs": list(inputs)} | {field: getattr(result, field) for field in fields}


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


def _print_analysis(report: dict[str, Any]) -> None:
    typer.echo(f"Fitted {report['rows']:,} runs with inputs {', '.join(report['inputs'])}")
    typer.echo(f"Method: {report['method']}\n")
    print_moments(report["columns"], report["mean"], report["cov"])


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
