"""The quantiles and contour levels that lay out a plot, found only as finely as the eye needs."""

from collections.abc import Sequence

import numpy as np

from snpcvx._arrays import Vector
from snpcvx.density import Density
from snpcvx.density.distribution import mixture_of
from snpcvx.density.levels import rough_levels

# Up to this many components, the precise methods are quick enough.
_FEW = 8


def bulk(density: Density, tail: float) -> Vector:
    """Return the ends of an interval of a 1-D density that leaves out at most `tail` on each side."""
    if density.n_components <= _FEW:
        return density.ppf([tail, 1 - tail])
    # A pass over the components costs much the same for one point as for a hundred, so two grids beat a search.
    # By Chebyshev's inequality, the first one holds both ends.
    reach = np.arcsinh(tail**-0.5)
    grid = density.mean + np.sqrt(density.cov[0]) * np.sinh(np.linspace(-reach, reach, 129))
    steps = np.searchsorted(density.cdf(grid), [tail, 1 - tail]).clip(1, len(grid) - 1)
    lower, upper = fine = np.linspace(grid[steps - 1], grid[steps], 65).T
    below = density.cdf(fine.ravel()).reshape(fine.shape)
    low = lower[below[0] <= tail].max(initial=lower[0])
    return np.array([low, upper[below[1] >= 1 - tail].min(initial=upper[-1])])


def contour_levels(density: Density, masses: Sequence[float]) -> Vector:
    """Return the value of the pdf whose contour encloses each mass."""
    if density.n_components <= _FEW:
        return density.enclosing_level(masses)
    return rough_levels(mixture_of(density), np.array(masses))
