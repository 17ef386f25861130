"""The `query` command."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from snpcvx._errors import InputError
from snpcvx.cli.arguments import parse_ranges, parse_values
from snpcvx.cli.printing import print_json, print_moments, print_table

if TYPE_CHECKING:
    from snpcvx.density import Density, Region


def query(
    model: Annotated[Path, typer.Argument(help="A density saved by fit --output.")],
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
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Give probabilities and quantiles of a saved density, or else its mean and spread."""
    from snpcvx.density import Ball, Box, load
    from snpcvx.density.samples import dimension, shown_names

    ranges = [limits for text in box or () for limits in parse_ranges(text, "--box")]
    centre = [pair for text in ball or () for pair in parse_values(text, "--ball", "a=0,b=0")]
    levels = [pair for text in quantile or () for pair in parse_values(text, "--quantile", "a=0.99")]
    if bool(centre) != (radius is not None):
        raise InputError("--ball and --radius go together, as in --ball a=0,b=0 --radius 50. Give both.")
    for name, level in levels:
        if not 0 < level < 1:
            raise InputError(
                f"--quantile {name}={level:g} is not strictly between 0 and 1. For 99 %, write 0.99."
            )
    density = load(model)
    names = shown_names(density.names, density.dim)

    report: dict[str, Any] = {}
    if ranges:
        columns, lower, upper = zip(*ranges, strict=True)
        axes = _distinct_axes(columns, names, "--box")
        report["box"] = {names[axis]: ends for axis, *ends in zip(axes, lower, upper, strict=True)}
        report |= _mass("box", density.marginal(axes), Box(lower, upper))
    if radius is not None:
        columns, point = zip(*centre, strict=True)
        axes = _distinct_axes(columns, names, "--ball")
        report |= {"ball": {names[axis]: x for axis, x in zip(axes, point, strict=True)}, "radius": radius}
        report |= _mass("ball", density.marginal(axes), Ball(point, radius))
    regions = [region for region in ("box", "ball") if region in report]
    if len(regions) == 1:
        report["probability"] = report[f"{regions[0]}_probability"]
    for name, level in levels:
        axis = dimension(name, names, density.dim)
        value = float(density.marginal([axis]).ppf(level))
        report.setdefault("quantiles", []).append({"column": names[axis], "level": level, "value": value})

    if as_json:
        print_json(report or {"columns": names, "mean": density.mean, "cov": density.cov})
    elif report:
        _print_answers(report, regions)
    else:
        print_moments(names, density.mean, density.cov)


def _distinct_axes(columns: Sequence[str], names: tuple[str, ...], option: str) -> list[int]:
    from snpcvx.density.samples import dimension

    axes = [dimension(column, names, len(names)) for column in columns]
    for axis in axes:
        if axes.count(axis) > 1:
            raise InputError(f"{option} names {names[axis]!r} twice. Give each column once.")
    return axes


def _mass(name: str, density: "Density", region: "Region") -> dict[str, float]:
    probability, error = density.probability(region, return_error=True)
    return {f"{name}_probability": probability, f"{name}_integration_error": error}


def _print_answers(report: dict[str, Any], regions: Sequence[str]) -> None:
    for region in regions:
        label = "probability" if len(regions) == 1 else f"{region} probability"
        error = report[f"{region}_integration_error"]
        note = f" (integration error {error:.1g})" if error else ""
        typer.echo(f"{label} {report[f'{region}_probability']:.6g}{note}")
    if "quantiles" in report:
        # A level is shown in full: six digits would round 0.9999999 to 1.
        rows = [(each["column"], str(each["level"]), each["value"]) for each in report["quantiles"]]
        print_table(("column", "level", "quantile"), rows)
