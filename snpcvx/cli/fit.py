"""The `fit` command."""

import math
import os
import shlex
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from snpcvx._errors import InputError, SnpWarning, check_choice, counted
from snpcvx._limits import check_bytes, check_dim, check_series
from snpcvx._text import resolved
from snpcvx.cli.arguments import check_outputs, split_list
from snpcvx.cli.messages import QUERY_ALLOWS, in_shell_words, noting_warnings
from snpcvx.cli.printing import print_fields, print_json, print_table

if TYPE_CHECKING:
    from snpcvx.density import Density
    from snpcvx.estimation.answers import Answers
    from snpcvx.estimation.tally import Tally

_Fitted = tuple["Density", "Tally", dict[str, Any], "Answers"]

_STAGE_FIELDS = ("stage", "branch", "solver", "status", "objective", "seconds")
_LEVELS = (0.01, 0.05, 0.5, 0.95, 0.99)
_ROUNDING = 1e-12
"""A sum of weights that is this near to a level has reached it."""
_SAME_SCORE = 0.005
"""A smaller gain in mean log-density would be shown as a factor of 1.00."""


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
            "of it, if cross-validation trusts one, and each input's share of their variance is shown.",
            metavar="A,B",
        ),
    ] = None,
    weights: Annotated[str | None, typer.Option(help="The column of weights.", metavar="W")] = None,
    weight_kind: Annotated[
        str | None,
        typer.Option(
            help="What the weights mean for intervals: how much each row matters, or how often it occurred. "
            "By default whole numbers are repeats.",
            metavar="importance|repeats",
        ),
    ] = None,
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
    output: Annotated[
        Path | None,
        typer.Option(help="Save the density here, as JSON, with the samples that query needs for intervals."),
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the fit here (.png, .pdf or .svg).")] = None,
    report_file: Annotated[
        Path | None, typer.Option("--report", help="Write a report here, as one HTML file.", metavar="FILE")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Fit a density to the samples in a file."""
    if inputs is not None and order is not None:
        raise InputError("--order fits the outputs alone, so it cannot use --inputs. Leave one of them out.")
    if weight_kind is not None:
        check_choice("--weight-kind", weight_kind, ("importance", "repeats"))
    check_outputs(Path(file), {"--output": output, "--plot": plot, "--report": report_file})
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

    with noting_warnings() as told:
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
            density, tally, details, result = _analyse(table.inputs, samples, row_weights, weight_kind)
        elif order is None:
            density, tally, details, result = _estimate(samples, row_weights, weight_kind)
        else:
            density, tally, details, result = _two_stages(samples, row_weights, weight_kind, order)
        if output is not None:
            from snpcvx.estimation.saved import save_model

            save_model(output, density, tally, pinned=order is not None)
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
        **_beside_the_samples(density, tally, list(samples.columns)),
        **details,
        "warnings": told,
    }
    if report_file is not None:
        options = {
            "order": order,
            "columns": columns,
            "inputs": inputs,
            "weights": weights,
            "variable": variable,
        }
        options |= {"weight-kind": weight_kind, "decimal": decimal, "encoding": encoding}
        words = [
            word for key, value in options.items() if value is not None for word in (f"--{key}", str(value))
        ]
        _write_report(
            report_file, result, report, [Path(file).name, *words, *["--drop-missing"] * drop_missing]
        )
    if as_json:
        print_json(report)
    else:
        _print_summary(report, table.where)


def _write_report(path: Path, result: "Answers", report: dict[str, Any], arguments: list[str]) -> None:
    from snpcvx.campaign.report.content import Subject
    from snpcvx.campaign.report.doubts import Doubts
    from snpcvx.campaign.report.page import write_report

    title, doubts = "Standard input" if arguments[0] == "-" else arguments[0], Doubts(in_shell_words)
    for text in report["warnings"]:
        if not text.endswith(
            QUERY_ALLOWS
        ):  # The report's checks say that of each output, in their own terms.
            doubts.append(text)
    method = f"From {counted(report['rows'], 'row')}. The density is {_model(report)}."
    subject = Subject(
        title, result, dict.fromkeys(report["columns"], ""), inputs=report.get("inputs", ()), method=method
    )
    with doubts.gathering():
        write_report(
            path, subject, [], doubts, shlex.join(["snpcvx", "fit", *arguments, "--report", path.name])
        )


def _beside_the_samples(density: "Density", tally: "Tally", names: list[str]) -> dict[str, Any]:
    import numpy as np

    rows, weights = tally.succeeded.outputs, tally.succeeded.weights
    mean = rows[0] + weights @ (rows - rows[0])
    levels = np.multiply(_LEVELS, 1 - _ROUNDING)
    counted_quantiles = [np.quantile(each, levels, weights=weights, method="inverted_cdf") for each in rows.T]
    return {
        "sample_mean": mean,
        "sample_sd": np.sqrt(weights @ np.square(rows - mean)),
        "quantiles": [
            {"column": name, "level": level, "value": value, "sample": sample}
            for i, name in enumerate(names)
            for level, value, sample in zip(
                _LEVELS, density.marginal([i]).ppf(_LEVELS), counted_quantiles[i], strict=True
            )
        ],
    }


def _tally(samples: Any, weights: Any, weight_kind: str | None) -> "Tally":
    from snpcvx.density.samples import as_samples
    from snpcvx.estimation.tally import Tally

    return Tally.of_samples(as_samples(samples, weights), weight_kind)


def _analyse(inputs: Any, outputs: Any, weights: Any, weight_kind: str | None) -> _Fitted:
    from snpcvx.propagation import analyse
    from snpcvx.simulation.runs import tally_of

    stated = None if weight_kind is None else _tally(outputs, weights, weight_kind)
    result = analyse(inputs, outputs, weights)
    fields = ("method", "surrogate", "errors")
    details = {"inputs": list(inputs)} | {field: getattr(result, field) for field in fields}
    density = result.density
    try:
        details |= {"sensitivity": result.sensitivity().to_dict("records"), "no_sensitivity": None}
    except InputError as error:
        details |= {"sensitivity": None, "no_sensitivity": in_shell_words(error)}
    return density, stated or tally_of(result.runs), details, result


def _estimate(samples: Any, weights: Any, weight_kind: Any) -> _Fitted:
    from snpcvx.estimation import estimate

    result = estimate(samples, weights, weight_kind=weight_kind)
    fields = ("components", "order", "penalty", "score", "gaussian_score")
    details = {field: getattr(result, field) for field in fields}
    return result.density, _tally(samples, weights, weight_kind), details, result


def _two_stages(samples: Any, weights: Any, weight_kind: str | None, order: int) -> _Fitted:
    from snpcvx import solvers
    from snpcvx.estimation.checking import check_density, warn_of_misfits
    from snpcvx.estimation.saved import SavedModel
    from snpcvx.estimation.scoring import held_out_scores

    tally = _tally(samples, weights, weight_kind)
    result = solvers.fit(samples, order=order, weights=weights)
    warn_of_misfits(check_density(result.density, tally), stacklevel=1)
    if result.overparameterised:
        warnings.warn(
            f"Order {order} has more coefficients than there are samples, so the fit may follow noise. "
            "Try a lower --order, or leave it out.",
            SnpWarning,
            stacklevel=1,
        )
    score, gaussian_score = held_out_scores(samples.to_numpy(), weights, order)
    details = {
        "order": order,
        "score": score,
        "gaussian_score": gaussian_score,
        "objective": result.best.objective,
        "overparameterised": result.overparameterised,
        "stages": [{field: getattr(stage, field) for field in _STAGE_FIELDS} for stage in result.stages],
    }
    return result.density, tally, details, SavedModel(result.density, tally, pinned=True)


def _model(report: dict[str, Any]) -> str:
    if "method" in report:
        return f"from inputs {', '.join(report['inputs'])}: {report['method']}"
    count, order = report.get("components", 1), report["order"]
    shape = counted(count, "Gaussian")
    if order:
        shape += f"{', each' if count > 1 else ''} reshaped by a polynomial of degree {order}"
    if "stages" in report:
        return f"{shape}, as --order asks"
    return f"mainly {shape}; chosen for how well it predicts rows kept out of the fit"


def _score(score: float, gaussian: float) -> str:
    if math.isnan(score):
        return "none: there are too few rows to keep some out of the fit"
    gain = abs(score - gaussian)
    if gain < _SAME_SCORE:
        return "predicts unseen rows as well as a plain Gaussian"
    factor = f"{math.exp(gain):.2f}" if gain < math.log(1000) else "over 1,000"
    verdict, way = ("better", "more") if score > gaussian else ("worse", "less")
    return f"predicts unseen rows {verdict} than a plain Gaussian: it finds them {factor} times {way} likely"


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
    rows = []
    for i, (name, spread) in enumerate(zip(names, report["cov"].diagonal() ** 0.5, strict=True)):
        entries = [each for each in report["quantiles"] if each["column"] == name]
        # An outlier inflates the deviation, which would round the quantiles of the rest to one number.
        detail = min(spread, entries[-2]["sample"] - entries[1]["sample"] or spread)
        for source, mean, deviation, field in (
            ("fitted", report["mean"][i], spread, "value"),
            ("samples", report["sample_mean"][i], report["sample_sd"][i], "sample"),
        ):
            quantiles = (resolved(each[field], detail) for each in entries)
            rows.append([name, source, resolved(mean, spread), f"{deviation:.4g}", *quantiles])
    print_table(("column", "", "mean", "sd", *(f"{level:.0%}" for level in _LEVELS)), rows)
    if "stages" in report:
        typer.echo()
        print_table(_STAGE_FIELDS, [list(stage.values()) for stage in report["stages"]])
    if "sensitivity" in report:
        typer.echo()
        _print_sensitivity(report)


def _print_sensitivity(report: dict[str, Any]) -> None:
    if report["sensitivity"] is None:
        print_fields({"No indices": report["no_sensitivity"]})
        return
    typer.echo("Share of each output's variance due to an input: alone (first), and with others too (total)")
    rows = [
        [row["output"], row["input"], *_with_interval(row, "first"), *_with_interval(row, "total")]
        for row in report["sensitivity"]
    ]
    print_table(("output", "input", "first", "95% interval", "total", "95% interval"), rows)


def _with_interval(row: dict[str, Any], index: str) -> tuple[str, str]:
    return f"{row[index]:.3f}", f"{row[f'{index}_low']:.3f} to {row[f'{index}_high']:.3f}"
