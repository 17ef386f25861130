"""The `query` command."""

from pathlib import Path
from typing import Annotated

import typer

from snpcvx._errors import InputError
from snpcvx.cli.arguments import parse_ranges
from snpcvx.cli.printing import print_json, print_moments


def query(
    model: Annotated[Path, typer.Argument(help="A density saved by fit --output.")],
    box: Annotated[
        list[str] | None,
        typer.Option(
            help="The probability of a box, such as a=-1:2,b=:0. Limits and columns left out are open.",
            metavar="A=LOW:HIGH,...",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Give a probability under a saved density, or else its mean and spread."""
    from snpcvx.density import Box, load
    from snpcvx.density.samples import dimension

    ranges = [limits for text in box or () for limits in parse_ranges(text, "--box")]
    density = load(model)
    names = density.names or tuple(f"x{i}" for i in range(density.dim))
    if not ranges:
        if as_json:
            print_json({"columns": names, "mean": density.mean, "cov": density.cov})
        else:
            print_moments(names, density.mean, density.cov)
        return

    limits = {}
    for name, lower, upper in ranges:
        axis = dimension(name, names, density.dim)
        if axis in limits:
            raise InputError(f"--box names {names[axis]!r} twice. Give each column one range.")
        limits[axis] = (lower, upper)
    region = Box(*zip(*limits.values(), strict=True))
    probability = density.marginal(list(limits)).probability(region)
    if as_json:
        print_json({"box": {names[axis]: pair for axis, pair in limits.items()}, "probability": probability})
    else:
        typer.echo(f"probability {probability:.6g}")
