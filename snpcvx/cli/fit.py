"""The `fit` command."""

import math
import os
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from snpcvx._errors import InputError, SnpWarning, counted
from snpcvx._limits import check_bytes, check_dim, check_series
from snpcvx.cli.arguments import check_outputs, split_list
from snpcvx.cli.printing import print_fields, print_json, print_table, resolved

if TYPE_CHECKING:
    from snpcvx.density import Density

_STAGE_FIELDS = ("stage", "branch", "solver", "status", "objective", "seconds")
_LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)


def fit(
    file: Annotated[
        str,
        typer.Argument(
            help="The samples: a text table, JSON lines, .npy, .npz, .mat, HDF5, .xlsx or Parquet. "
            "- is standard input."
        ),
    ],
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
    variable: Annotated[
        str | None, typer.Option(help="The array, struct or sheet to read, of several.", metavar="NAME")
    ] = None,
    drop_missing: Annotated[
        bool, typer.Option("--drop-missing", help="Drop rows with a missing or non-numeric cell.")
    ] = False,
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark, if the file does not show it.", metavar=".|,")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The code page of text that is not Unicode.", metavar="NAME")
    ] = None,
    output: Annotated[Path | None, typer.Option(help="Save the density here, as JSON.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit here (.png, .pdf or .svg).")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Fit a density to the samples in a file."""
    if inputs is not None and order is not None:
        raise InputError("--order fits the outputs alone, so it cannot use --inputs. Leave one of them out.")
    check_outputs(Path(file), {"--output": output, "--plot": plot})
    causes = None if inputs is None else split_list(inputs, "--inputs")
    chosen = None if columns is None else split_list(columns, "--columns")
    check_dim(len(causes or ()))
    check_width = partial(check_series, order=max(order or 0, 0))
    check_width(len(chosen) if chosen else 1)
    # The reader checks this too, but only once pandas has loaded.
    if file != "-" and os.path.isfile(file):
        check_bytes(os.path.getsize(file), f"'{file}'")
    if plot is not None:
        from snpcvx.plots import figures

        figures.figure_format(plot)
    from snpcvx.tables.reading import read_table

    table = read_table(
        file,
        chosen,
        inputs=causes,
        weights=weights,
        variable=variable,
        drop_missing=drop_missing,
        decimal=decimal,
        encoding=encoding,
        check_width=check_width,
    )
    samples, row_weights = table.samples, table.weights
    if table.inputs is not None:
        density, details = _analyse(table.inputs, samples, row_weights)
    elif order is None:
        density, details = _estimate(samples, row_weights)
    else:
        density, details = _two_stages(samples, row_weights, order)
    if output is not None:
        density.save(output)
    if plot is not None:
        figures.save_figure(figures.fit_figure(density, samples, weights=row_weights), plot)

    report = {
        "rows": len(samples),
        "columns": list(samples.columns),
        "mean": density.mean,
        "cov": density.cov,
        "format": table.format,
        "skipped": table.skipped,
        "left_out": table.left_out,
        "dropped": table.dropped,
        "quantiles": [
            {"column": name, "level": level, "value": value}
            for i, name in enumerate(samples.columns)
            for level, value in zip(_LEVELS, density.marginal([i]).ppf(_LEVELS), strict=True)
        ],
    } | details
    if as_json:
        print_json(report)
    else:
        _print_summary(report, table.where)


def _analyse(inputs: Any, outputs: Any, weights: Any) -> tuple["Density", dict[str, Any]]:
    from snpcvx.propagation import analyse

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
    from snpcvx.estimation.scoring import held_out_scores

    result = solvers.fit(samples, order=order, weights=weights)
    if result.overparameterised:
        warnings.warn(
            f"Order {order} has more coefficients than there are samples, so the fit may follow noise. "
            "Try a lower --order, or leave it out.",
            SnpWarning,
            stacklevel=1,
        )
    score, gaussian_score = held_out_scores(samples.to_numpy(), weights, order)
    return result.density, {
        "order": order,
        "score": score,
        "gaussian_score": gaussian_score,
        "objective": result.best.objective,
        "overparameterised": result.overparameterised,
        "stages": [{field: getattr(stage, field) for field in _STAGE_FIELDS} for stage in result.stages],
    }


def _model(report: dict[str, Any]) -> str:
    if "method" in report:
        return f"from inputs {', '.join(report['inputs'])}: {report['method']}"
    if "stages" in report:
        return f"one series of order {report['order']}, objective {report['objective']:.6g}"
    count, order = report["components"], report["order"]
    series = f"of order {order}, penalty {report['penalty']:g}" if order else "of order 0 (Gaussian)"
    return f"{counted(count, 'component')} {series}, the best by cross-validation"


def _score(score: float, gaussian: float) -> str:
    if math.isnan(score):
        return "none: there are too few rows to hold some out"
    return f"held-out log-density {score:.3f} nats a row, {score - gaussian:+z.3f} against a Gaussian"


def _print_summary(report: dict[str, Any], where: str) -> None:
    from snpcvx.tables.reading import listed

    names = report["columns"]
    left_out = [listed(report["left_out"]), *report["skipped"]]
    if report["dropped"]:
        left_out.append(f"{counted(report['dropped'], 'row')} with missing cells")
    size = f"{counted(report['rows'], 'row')} by {counted(len(names), 'column')}"
    print_fields(
        {
            "Read": f"{size} from {where} ({report['format']})",
            "Left out": "; ".join(filter(None, left_out)),
            "Model": _model(report),
            "Score": _score(report["score"], report["gaussian_score"]) if "score" in report else "",
        }
    )
    typer.echo()
    quantiles = [[each["value"] for each in report["quantiles"] if each["column"] == name] for name in names]
    spreads = report["cov"].diagonal() ** 0.5
    print_table(
        ("column", "mean", "sd", *(f"{level:.0%}" for level in _LEVELS)),
        [
            [name, resolved(mean, spread), f"{spread:.4g}", *(resolved(value, spread) for value in values)]
            for name, mean, spread, values in zip(names, report["mean"], spreads, quantiles, strict=True)
        ],
    )
    if "stages" in report:
        typer.echo()
        print_table(_STAGE_FIELDS, [list(stage.values()) for stage in report["stages"]])
