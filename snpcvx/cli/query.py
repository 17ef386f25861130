"""The `query` command."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from snpcvx._errors import InputError, SnpWarning
from snpcvx._text import resolved
from snpcvx.cli.arguments import parse_ranges, parse_values
from snpcvx.cli.messages import noting_warnings
from snpcvx.cli.printing import print_json, print_moments, print_table

if TYPE_CHECKING:
    from snpcvx.density import Density, Region
    from snpcvx.estimation import Probability, Quantile
    from snpcvx.estimation.saved import SavedModel

_FAILED = (
    "Of the runs behind this model, {:.3g} % failed. A value is that of the others, and an interval allows for any "
    "outcome of the failed ones."
)
_NO_SAMPLES = (
    "No interval can be given, because the file holds the density without its samples. These answers take the "
    "density as exact, and may be far out in its tails. For intervals, save it with 'snpcvx fit --output'."
)
_QUANTILE_DETAIL = 0.01
"""Quantiles show four digits of this share of the column's spread, so a large offset never hides an interval."""


def query(
    model: Annotated[Path, typer.Argument(help="A model saved by fit --output.")],
    box: Annotated[
        list[str] | None,
        typer.Option(
            help="The probability of a box, such as a=-1:2,b=:0. Limits and columns left out are open.",
            metavar="A=LOW:HIGH,...",
        ),
    ] = None,
    ball: Annotated[
        list[str] | None,
        typer.Option(help="The probability within --radius of a point, such as a=0,b=0.", metavar="A=X,..."),
    ] = None,
    radius: Annotated[float | None, typer.Option(help="The radius of --ball.", metavar="R")] = None,
    quantile: Annotated[
        list[str] | None,
        typer.Option(
            help="The value of a column with a given mass below it, such as a=0.99.", metavar="A=P,..."
        ),
    ] = None,
    outside: Annotated[
        bool, typer.Option("--outside", help="The probability outside the box or the ball instead.")
    ] = False,
    level: Annotated[
        float, typer.Option(help="The confidence with which an interval holds the truth.", metavar="P")
    ] = 0.95,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Give probabilities and quantiles of a saved model, with intervals, or else its mean and spread."""
    ranges = [limits for text in box or () for limits in parse_ranges(text, "--box")]
    centre = [pair for text in ball or () for pair in parse_values(text, "--ball", "a=0,b=0")]
    levels = [pair for text in quantile or () for pair in parse_values(text, "--quantile", "a=0.99")]
    if bool(centre) != (radius is not None):
        raise InputError("--ball and --radius go together, as in --ball a=0,b=0 --radius 50. Give both.")
    if outside and not ranges and not centre:
        raise InputError("--outside needs a region to be outside of. Add --box or --ball.")
    for option, share in [("--level ", level), *((f"--quantile {name}=", q) for name, q in levels)]:
        if not 0 < share < 1:
            raise InputError(f"{option}{share:g} is not strictly between 0 and 1. For 99 %, write 0.99.")
    from snpcvx.density import Ball, Box
    from snpcvx.density.samples import dimension, shown_names
    from snpcvx.estimation.saved import load_model

    density, saved = load_model(model)
    names = shown_names(density.names, density.dim)
    if not (ranges or centre or levels):
        if as_json:
            print_json({"columns": names, "mean": density.mean, "cov": density.cov})
        else:
            print_moments(names, density.mean, density.cov)
        return

    report: dict[str, Any] = {"outside": True} if outside else {}
    regions: dict[str, tuple[list[int], Region]] = {}
    if ranges:
        columns, lower, upper = zip(*ranges, strict=True)
        axes = _distinct_axes(columns, names, "--box")
        report["box"] = {names[axis]: ends for axis, *ends in zip(axes, lower, upper, strict=True)}
        regions["box"] = axes, Box(lower, upper)
    if radius is not None:
        columns, point = zip(*centre, strict=True)
        axes = _distinct_axes(columns, names, "--ball")
        report |= {"ball": {names[axis]: x for axis, x in zip(axes, point, strict=True)}, "radius": radius}
        regions["ball"] = axes, Ball(point, radius)
    quantiles = [(dimension(name, names, density.dim), q) for name, q in levels]

    with noting_warnings() as told:
        for kind, (axes, region) in regions.items():
            answer = _probability(density, saved, axes, ~region if outside else region, level)
            report |= {f"{kind}_{field}": value for field, value in answer.items()}
            if len(regions) == 1:
                report |= {field: value for field, value in answer.items() if field != "integration_error"}
        for axis, q in quantiles:
            entry = {"column": names[axis], "level": q} | _quantile(density, saved, axis, q, level)
            report.setdefault("quantiles", []).append(entry)
        if saved is None:
            warnings.warn(_NO_SAMPLES, SnpWarning, stacklevel=1)
        else:
            if lost := saved.tally.weights[saved.tally.failed].sum():
                warnings.warn(_FAILED.format(100 * lost), SnpWarning, stacklevel=1)
            report |= {"level": level, "warnings": told}
    if as_json:
        print_json(report)
    else:
        for kind in regions:
            _print_probability(report, kind, named=len(regions) > 1)
        if quantiles:
            _print_quantiles(report, dict(zip(names, density.cov.diagonal() ** 0.5, strict=True)))


def _distinct_axes(columns: Sequence[str], names: tuple[str, ...], option: str) -> list[int]:
    from snpcvx.density.samples import dimension

    axes = [dimension(column, names, len(names)) for column in columns]
    for axis in axes:
        if axes.count(axis) > 1:
            raise InputError(f"{option} names {names[axis]!r} twice. Give each column once.")
    return axes


def _probability(
    density: "Density", saved: "SavedModel | None", axes: list[int], region: "Region", level: float
) -> dict[str, float]:
    mass, error = density.marginal(axes).probability(region, return_error=True)
    fields = {"probability": mass, "integration_error": error}
    if saved is None:
        return fields
    answer = saved.marginal(axes).probability(region, level)
    value = _shown(saved, answer, mass, "probability")
    return fields | {"probability": value, "low": answer.low, "high": answer.high, "density_mass": mass}


def _quantile(
    density: "Density", saved: "SavedModel | None", axis: int, q: float, level: float
) -> dict[str, float]:
    fitted = float(density.marginal([axis]).ppf(q))
    if saved is None:
        return {"value": fitted}
    answer = saved.quantile(q, axis, level)
    name = f" of {density.names[axis]!r}" if density.names else ""
    value = _shown(saved, answer, fitted, f"{100 * q:.12g} % quantile{name}")
    return {"value": value, "low": answer.low, "high": answer.high, "density_value": fitted}


def _shown(saved: "SavedModel", answer: "Probability | Quantile", fitted: float, what: str) -> float:
    """Return the answer's value, or the density's if the user chose its form."""
    if not saved.pinned:
        return answer.value
    if not answer.low <= fitted <= answer.high:
        warnings.warn(
            f"The samples contradict the density's {what}, {fitted:.6g}: they put it between {answer.low:.6g} "
            f"and {answer.high:.6g}. Rely on that interval, or fit again without --order.",
            SnpWarning,
            stacklevel=1,
        )
    return fitted


def _print_probability(report: dict[str, Any], kind: str, *, named: bool) -> None:
    value, error = report[f"{kind}_probability"], report[f"{kind}_integration_error"]
    label = f"{kind} " * named + "probability" + " outside" * ("outside" in report)
    note = f" (integration error {error:.1g})" if error else ""
    if "level" not in report:
        typer.echo(f"{label} {value:.6g}{note}")
        return
    low, high, mass = (report[f"{kind}_{field}"] for field in ("low", "high", "density_mass"))
    interval = f"low {low:.6g}  high {high:.6g}  ({100 * report['level']:.12g} % interval)"
    if f"{mass:.6g}" == f"{value:.6g}":
        typer.echo(f"{label} {value:.6g}{note}  {interval}")
    else:
        typer.echo(f"{label} {value:.6g}  {interval}")
        typer.echo(f"  counted from the samples; the smooth density alone gives {mass:.6g}{note}")


def _print_quantiles(report: dict[str, Any], spreads: dict[str, float]) -> None:
    # A level is shown in full: six digits would round 0.9999999 to 1.
    rows = [[each["column"], str(each["level"]), each["value"]] for each in report["quantiles"]]
    if "level" not in report:
        print_table(("column", "level", "quantile"), rows)
        return
    for row, each in zip(rows, report["quantiles"], strict=True):
        detail = _QUANTILE_DETAIL * spreads[each["column"]]
        row[2:] = [resolved(each[field], detail) for field in ("value", "low", "high")]
        row.append(f"{100 * report['level']:.12g} %")
    print_table(("column", "level", "quantile", "low", "high", "interval"), rows)
