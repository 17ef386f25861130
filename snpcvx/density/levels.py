"""The value of a density whose contour encloses a given mass."""

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector
from snpcvx.density.evaluation import ROUGH
from snpcvx.density.integration.qmc import SCRAMBLES, sobol_points
from snpcvx.density.mixture import Mixture, stacked
from snpcvx.density.quantiles import line_mass


def _on_a_line(mixture: Mixture, masses: Vector) -> Vector:
    """Solve for each log level, with the mass between its crossings in closed form."""
    from scipy.optimize import brentq, elementwise

    def height(x: Vector, level: float = 0.0) -> Vector:
        return np.maximum(mixture.logpdf(x.reshape(-1, 1)).reshape(x.shape), -1e300) - level

    spans = [
        c.mean + c.scale[0] * np.linspace(-1, 1, 801) * (10 + 2 * np.sqrt(c.order))
        for c in mixture.components
    ]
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
        return float(line_mass(mixture, ends[::2], ends[1::2]).sum()) - mass

    return np.array(
        [brentq(excess, heights.max() - 200, heights.max(), args=(mass,), xtol=1e-12) for mass in masses]
    )


def _draws(mixture: Mixture, scrambles: int) -> tuple[list[Matrix], Matrix]:
    """Return each component's points from a widened Gaussian, and a row of their masses for each scramble."""
    normal = special.ndtri(sobol_points(mixture.dim, 13)[:scrambles])
    drawn, shares = [], []
    for weight, component in mixture:
        n, alone = 2 ** int(np.clip(14 + np.log2(weight), 7, 13)), stacked([component])[0].parts
        points, ratios = zip(*(alone.importance_draws(each[:, None, :n]) for each in normal), strict=True)
        drawn.append(np.hstack(points)[0])
        shares.append(weight * np.vstack([each / each.sum() for each in ratios]))
    return drawn, np.hstack(shares)


def _levels(heights: Vector, shares: Vector, masses: Vector) -> Vector:
    """Return the values of the pdf above which weighted points with these log-densities hold each mass."""
    descending = np.argsort(-heights)
    enclosed = np.cumsum(shares[descending]) - shares[descending] / 2
    return np.exp(np.interp(masses, enclosed, heights[descending]))


def rough_levels(mixture: Mixture, masses: Vector) -> Vector:
    """Return the levels from one scramble, which in a mixture of many components is enough to draw by."""
    drawn, shares = _draws(mixture, 1)
    return _levels(mixture.logpdf(np.vstack(drawn), ROUGH), shares[0], masses)


def enclosing_levels(mixture: Mixture, masses: Vector) -> tuple[Vector, Vector]:
    """Return the levels and their standard errors."""
    first = mixture.components[0]
    if len(mixture) == 1 and not first.series[1:].any():
        peak = mixture.logpdf(first.mean[None])
        return np.exp(peak - special.gammaincinv(first.dim / 2, masses)), np.zeros(len(masses))
    if first.dim == 1:
        return np.exp(_on_a_line(mixture, masses)), np.zeros(len(masses))
    drawn, shares = _draws(mixture, SCRAMBLES)
    heights = np.hstack([mixture.logpdf(points).reshape(SCRAMBLES, -1) for points in drawn])
    levels = np.array([_levels(*scramble, masses) for scramble in zip(heights, shares, strict=True)])
    return levels.mean(axis=0), levels.std(axis=0, ddof=1) / np.sqrt(SCRAMBLES)
