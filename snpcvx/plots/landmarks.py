"""The quantiles, heights and contour levels that lay out a plot, found only as finely as the eye needs."""

from collections.abc import Sequence

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx.density import Density
from snpcvx.density.distribution import mixture_of
from snpcvx.density.evaluation import ROUGH
from snpcvx.density.levels import rough_levels

# Up to this many components, the precise levels are quick enough.
_FEW = 8


def bulk(density: Density, tail: float) -> Vector:
    """Return the ends of the interval of a 1-D density that leaves out `tail` on each side."""
    return density.ppf([tail, 1 - tail])


def heights(density: Density, points: Matrix) -> Vector:
    """Return the pdf, to three digits or more."""
    return np.exp(mixture_of(density).logpdf(points, ROUGH))


def contour_levels(density: Density, masses: Sequence[float]) -> Vector:
    """Return the value of the pdf whose contour encloses each mass."""
    if density.n_components <= _FEW:
        return density.enclosing_level(masses)
    return rough_levels(mixture_of(density), np.array(masses))
