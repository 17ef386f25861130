"""The value of a density whose contour encloses a given mass."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector
from snpcvx.density.component import Component
from snpcvx.density.qmc import SCRAMBLES, sobol_points
from snpcvx.density.quantiles import line_mass

LogPdf = Callable[[Matrix], Vector]


def _on_a_line(weights: Vector, components: Sequence[Component], logpdf: LogPdf, masses: Vector) -> Vector:
    """Solve for each log level, with the mass between its crossings in closed form."""
    from scipy.optimize import brentq, elementwise

    def height(x: Vector, level: float = 0.0) -> Vector:
        return np.maximum(logpdf(x.reshape(-1, 1)).reshape(x.shape), -1e300) - level

    spans = [c.mean + c.scale[0] * np.linspace(-1, 1, 801) * (10 + 2 * np.sqrt(c.order)) for c in components]
    grid = np.unique(spans)
    # With the turning points on the grid, no crossing can hide between two of its points.
    slope = np.sign(np.diff(height(grid)))
    turns = np.flatnonzero(slope[:-1] * slope[1:] < 0)
    bracket = (grid[turns], grid[turns + 1], grid[turns + 2])
    grid = np.union1d(
        grid, elementwise.find_minimum(lambda x, s: -s * height(x), bracket, args=(slope[turns],)).x
    )
    heights = height(grid)

    def excess(level: float, mass: float) -> float:
        above = np.pad(heights[1:-1] > level, 1)
        crossed = np.flatnonzero(np.diff(above))
        if not crossed.size:
            return -mass
        ends = elementwise.find_root(lambda x: height(x, level), (grid[crossed], grid[crossed + 1])).x
        ends = np.where(np.isnan(ends), grid[crossed], ends)
        return float(line_mass(weights, components, ends[::2], ends[1::2]).sum()) - mass

    return np.array(
        [brentq(excess, heights.max() - 200, heights.max(), args=(mass,), xtol=1e-12) for mass in masses]
    )


def _sampled(
    weights: Vector, components: Sequence[Component], logpdf: LogPdf, masses: Vector, scrambles: int
) -> Matrix:
    """Return the log levels under each scramble, drawing every component from a widened Gaussian."""
    dim = components[0].dim
    normal = special.ndtri(sobol_points(dim, 13)[:scrambles])
    heights, shares = [], []
    for weight, component in zip(weights, components, strict=True):
        n = 2 ** int(np.clip(14 + np.log2(weight), 7, 13))
        points, ratios = zip(*(component.importance_draws(each[:, :n].T) for each in normal), strict=True)
        shares.append(weight * np.array(ratios))
        heights.append(logpdf(np.vstack(points)).reshape(scrambles, -1))
    levels = []
    for height, share in zip(np.hstack(heights), np.hstack(shares), strict=True):
        descending = np.argsort(-height)
        enclosed = np.cumsum(share[descending]) - share[descending] / 2
        levels.append(np.interp(masses, enclosed, height[descending]))
    return np.array(levels)


def rough_levels(weights: Vector, components: Sequence[Component], logpdf: LogPdf, masses: Vector) -> Vector:
    """Return the levels from one scramble, which in a mixture of many components holds enough points to draw by."""
    return np.exp(_sampled(weights, components, logpdf, masses, 1)[0])


def enclosing_levels(
    weights: Vector, components: Sequence[Component], logpdf: LogPdf, masses: Vector
) -> tuple[Vector, Vector]:
    """Return the levels and their standard errors."""
    first = components[0]
    if len(components) == 1 and not first.series[1:].any():
        peak = logpdf(first.mean[None])
        return np.exp(peak - special.gammaincinv(first.dim / 2, masses)), np.zeros(len(masses))
    if first.dim == 1:
        return np.exp(_on_a_line(weights, components, logpdf, masses)), np.zeros(len(masses))
    levels = np.exp(_sampled(weights, components, logpdf, masses, SCRAMBLES))
    return levels.mean(axis=0), levels.std(axis=0, ddof=1) / np.sqrt(SCRAMBLES)
