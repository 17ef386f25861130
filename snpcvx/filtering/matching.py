"""Moving draws or a mixture slightly, so that its mean and covariance are exactly the ones wanted.

Each step's sampling or fitting error is small, but a filter would add them up over its steps.
"""

import numpy as np

from snpcvx._arrays import Matrix, Vector, gram_factor
from snpcvx.density.component import inverse_scale, triangulate
from snpcvx.density.mixture import Mixture

Moments = tuple[Vector, Matrix]
"""A mean, and a lower triangular square root of a covariance."""


def _matching(own: Moments, wanted: Moments) -> tuple[Matrix, Vector, Vector]:
    """Return the matrix, target and origin of the map ``target + matrix @ (x - origin)``."""
    return wanted[1] @ inverse_scale(own[1]), wanted[0], own[0]


def matched_draws(points: Matrix, weights: Vector, wanted: Moments) -> Matrix:
    mean = weights @ points
    root = triangulate(gram_factor((points - mean) * np.sqrt(weights[:, None])).T)[0]
    matrix, target, origin = _matching((mean, root), wanted)
    return target + (points - origin) @ matrix.T


def matched_mixture(mixture: Mixture, wanted: Moments) -> Mixture:
    return mixture.moved(*_matching(mixture.moments, wanted))
