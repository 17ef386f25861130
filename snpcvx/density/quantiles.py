"""One-dimensional distribution functions, and their inverses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Matrix, Vector, row_blocks
from snpcvx.density.mixture import Mixture
from snpcvx.hermite.integrals import REACH, LineForms

_ATOMS = np.linspace(-8, 8, 33)
_ATOM_MASSES = special.softmax(-np.square(_ATOMS) / 2)
"""A standard normal as point masses, fine enough to start Newton's method from."""


class _Lines(NamedTuple):
    """A stack of one-dimensional components, each turned so that its scale is positive."""

    weights: Vector
    mean: Matrix
    scale: Matrix
    forms: LineForms

    def blocks(self, n: int) -> list[slice]:
        return row_blocks(n, len(self.weights) * (self.forms.order + 3), 1 << 17)


def _lines_of(mixture: Mixture) -> list[_Lines]:
    lines = []
    for rows, parts in mixture.stacks:
        series = parts.series * np.sign(parts.scale) ** np.arange(parts.order + 1)[:, None]
        lines.append(_Lines(mixture.weights[rows], parts.mean, np.abs(parts.scale[:, 0]), LineForms(series)))
    return lines


def line_mass(mixture: Mixture, lower: Vector, upper: Vector) -> Vector:
    """Return the mass of a one-dimensional mixture on each interval."""
    total = np.zeros(len(lower))
    for line in _lines_of(mixture):
        for block in line.blocks(len(lower)):
            with np.errstate(over="ignore", invalid="ignore"):
                low, high = ((ends[block] - line.mean) / line.scale for ends in (lower, upper))
                width = (upper[block] - lower[block]) / line.scale
            total[block] += line.weights @ line.forms.between(low, high, width)
    return np.minimum(total, 1.0)


def invert_tail(
    tail: Callable[[Indices, Vector], tuple[Vector, Vector]],
    target: Vector,
    x: Vector,
    low: float,
    high: float,
) -> Vector:
    """Solve ``mass below x = target`` by Newton's method on the logarithm, kept safe by bisection.

    ``tail(rows, x)`` returns that mass and the density for the given problems.
    """
    result = x.copy()
    rows = np.arange(len(x))
    lower, upper, previous = np.full(len(x), low), np.full(len(x), high), np.full(len(x), np.inf)
    for _ in range(300):
        mass, density = tail(rows, x)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            excess = np.log(mass / target[rows])
            step = excess * mass / density
        lower, upper = np.where(excess < 0, x, lower), np.where(excess < 0, upper, x)
        newton = (x - step >= lower) & (x - step <= upper) & (np.abs(step) < previous / 2)
        following = np.where(newton, x - step, (lower + upper) / 2)
        done = (np.abs(excess) < np.where(newton, 1e-10, 1e-14)) | (following == x)
        result[rows] = np.where(done & ~newton, x, following)
        previous = 1.5 * np.where(newton, np.abs(step), np.inf)
        rows, x, lower, upper, previous = (a[~done] for a in (rows, following, lower, upper, previous))
        if not rows.size:
            break
    return result


def lower_quantiles(mixture: Mixture, q: Vector) -> Vector:
    """Return the points with mass `q` below them, for ``0 < q <= 1/2``."""
    lines = _lines_of(mixture)

    def tail(_: Indices, x: Vector) -> tuple[Vector, Vector]:
        mass, density = np.zeros((2, len(x)))
        for line in lines:
            for block in line.blocks(len(x)):
                with np.errstate(over="ignore"):
                    below, height = line.forms.below((x[block] - line.mean) / line.scale)
                mass[block] += line.weights @ below
                density[block] += line.weights @ (height / line.scale)
        return mass, density

    weights, means = mixture.weights, mixture.gathered(lambda parts: parts.mean[:, 0])
    scales = mixture.gathered(lambda parts: np.abs(parts.scale[:, 0, 0]))
    # The search starts from a coarse table: the quantiles of the Gaussian factors, each cut into a few masses.
    atoms = (means[:, None] + scales[:, None] * _ATOMS).ravel()
    ranks = np.argsort(atoms)
    masses = np.outer(weights, _ATOM_MASSES).ravel()[ranks]
    start = np.interp(q, np.cumsum(masses) - masses / 2, atoms[ranks])
    return invert_tail(tail, q, start, (means - REACH * scales).min(), (means + REACH * scales).max())


def quantiles(mixture: Mixture, levels: Array) -> Array:
    """Return the points with these masses below them, each found from its nearer tail."""
    result = np.select([levels == 0, levels == 1], [-np.inf, np.inf], np.nan)
    if (rows := (levels > 0) & (levels <= 0.5)).any():
        result[rows] = lower_quantiles(mixture, np.asarray(levels)[rows])
    if (rows := (levels > 0.5) & (levels < 1)).any():
        result[rows] = -lower_quantiles(mixture.mirrored, 1 - np.asarray(levels)[rows])
    return result
