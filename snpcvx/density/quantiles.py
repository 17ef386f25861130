"""Inverting one-dimensional distribution functions: quantiles, and exact draws."""

from collections.abc import Callable

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Matrix, Vector, row_blocks
from snpcvx.density.component import Component
from snpcvx.density.mixture import Mixture
from snpcvx.hermite.basis import table
from snpcvx.hermite.indices import split
from snpcvx.hermite.integrals import REACH, interval_mass, line_density


def line_mass(mixture: Mixture, lower: Vector, upper: Vector) -> Vector:
    """Return the mass of a one-dimensional mixture on each interval."""
    total = np.zeros(len(lower))
    for weight, component in mixture:
        mean, scale = component.mean[0], component.scale[0, 0]
        for block in row_blocks(len(lower), component.series.size, 1 << 16):
            with np.errstate(over="ignore", invalid="ignore"):
                ends = np.sort([(lower[block] - mean) / scale, (upper[block] - mean) / scale], axis=0)
                width = (upper[block] - lower[block]) / abs(scale)
            total[block] += weight * interval_mass(component.series[:, :, None], ends[0], ends[1], width)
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
    means = np.array([component.mean[0] for component in mixture.components])
    scales = np.abs([component.scale[0, 0] for component in mixture.components])

    def tail(_: Indices, x: Vector) -> tuple[Vector, Vector]:
        density = mixture.weights @ np.exp([component.logpdf(x[:, None]) for component in mixture.components])
        return line_mass(mixture, np.full(len(x), -np.inf), x), density

    start = mixture.weights @ means + mixture.weights @ scales * special.ndtri(q)
    return invert_tail(tail, q, start, (means - REACH * scales).min(), (means + REACH * scales).max())


def quantiles(mixture: Mixture, levels: Array) -> Array:
    """Return the points with these masses below them, each found from its nearer tail."""
    result = np.select([levels == 0, levels == 1], [-np.inf, np.inf], np.nan)
    for sign, side, tail, rows in (
        (1, mixture, levels, levels <= 0.5),
        (-1, mixture.mirrored, 1 - levels, levels > 0.5),
    ):
        if (rows := rows & (tail > 0)).any():
            result[rows] = sign * lower_quantiles(side, np.asarray(tail)[rows])
    return result


def _choose(masses: Matrix, uniform: Vector) -> Indices:
    """Draw one row for each column, in proportion to `masses`."""
    cumulative = np.cumsum(masses, axis=0)
    return np.minimum((cumulative < uniform * cumulative[-1]).sum(axis=0), len(masses) - 1)


def _draw_line(series: Matrix, uniform: Vector) -> Vector:
    """Draw from ``phi P^2`` for each column P of `series`, by inversion in the nearer tail."""
    sign = np.where(uniform > 0.5, -1.0, 1.0)
    mirrored = series * sign ** np.arange(len(series))[:, None] / np.linalg.norm(series, axis=0)
    target = np.maximum(np.minimum(uniform, 1 - uniform), 1e-17)

    def tail(rows: Indices, x: Vector) -> tuple[Vector, Vector]:
        chosen = mirrored[:, None, rows]
        return interval_mass(chosen, np.full(len(x), -np.inf), x), line_density(chosen, x)

    shift = 2 * np.sqrt(np.arange(1.0, len(series))) @ (mirrored[1:] * mirrored[:-1])
    reach = 10 + 2 * np.sqrt(len(series))
    return sign * invert_tail(tail, target, shift + special.ndtri(target), -reach, reach)


def draw(component: Component, n: int, generator: np.random.Generator) -> Matrix:
    """Return ``(n, d)`` exact draws, one coordinate at a time.

    Given the earlier coordinates, the next one follows a mixture with one square for each multi-index of the
    later ones. So choose a square, and invert its distribution function.
    """
    dim, order = component.dim, component.order
    if order == 0:
        return component.mean + generator.standard_normal((n, dim)) @ component.scale.T
    z = np.empty((dim, n))
    masses = np.square(component.series).sum(axis=0)
    for block in row_blocks(n, len(component.series), 1 << 19):
        size = block.stop - block.start
        series: Array = component.series[:, _choose(masses[:, None], generator.random(size))]
        for axis in range(dim):
            grid = split(series, dim - axis, order, 1)
            square = _choose(np.einsum("kmn,kmn->mn", grid, grid), generator.random(size))
            z[axis, block] = _draw_line(grid[:, square, np.arange(size)], generator.random(size))
            series = np.einsum("kmn,kn->mn", grid, table(z[axis, block], order))
    return component.mean + z.T @ component.scale.T


def draw_mixture(mixture: Mixture, n: int, generator: np.random.Generator) -> Matrix:
    """Return ``(n, d)`` exact draws, each from a component chosen by its weight."""
    owner = generator.choice(len(mixture), n, p=mixture.weights / mixture.weights.sum())
    result = np.empty((n, mixture.dim))
    for index in np.unique(owner):
        rows = np.flatnonzero(owner == index)
        result[rows] = draw(mixture.components[index], len(rows), generator)
    return result
