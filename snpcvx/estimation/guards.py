"""Light, broad Gaussians that keep the log-density of a stray sample moderate."""

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx.density.component import Component, inverse_scale
from snpcvx.density.mixture import Mixture
from snpcvx.estimation.confining import Walls
from snpcvx.estimation.folds import Folds

_NEAR_SAMPLES = 0.3
"""The weight, in samples, of the guard that fills the gaps of a cloud. It is the samples' own Gaussian, so it leaves
their mean and variance alone."""
_NEAR_CLEARANCE = 2.0
"""That guard is narrowed until the walls are this many deviations away, or outliers would stretch it both ways."""
_FAR_WIDTHS = (2.5, 12.0, 100.0)
"""The widths of the others in deviations. Each takes over about where the one before has died away."""
_FAR_SAMPLES = (1e-2, 1e-5, 1e-9)
"""Their weights in samples. A guard adds ``3 width^4 weight`` to the kurtosis, so the weights fall faster than that:
together they add 2 / N."""


def broad_gaussians(mean: Vector, scale: Matrix) -> list[Component]:
    """Return the three guards for points far from this frame, narrowest first."""
    return [Component.gaussian(mean, width * scale) for width in _FAR_WIDTHS]


def far_guard(mean: Vector, scale: Matrix, size: float) -> tuple[Mixture, float]:
    """Return the guards for points far from so many samples of this frame, and their share of the density."""
    return Mixture.of(list(_FAR_SAMPLES), broad_gaussians(mean, scale)), sum(_FAR_SAMPLES) / (size + 1)


def guard(folds: Folds) -> tuple[Mixture, float]:
    """Return all the guards, in u, and their share of the density."""
    counts, to_columns = folds.weights[-1], folds.to_columns
    centre = counts @ folds.points / folds.size
    walls = Walls.around(folds.points @ to_columns.T, counts, folds.blur(to_columns))
    scale = inverse_scale(to_columns) @ walls.narrowed(to_columns @ centre, to_columns, _NEAR_CLEARANCE)
    near, near_share = (
        Mixture.of([1.0], [Component.gaussian(centre, scale)]),
        _NEAR_SAMPLES / (folds.size + 1),
    )
    far, far_share = far_guard(centre, np.eye(folds.dim), folds.size)
    return Mixture.joined([near_share, far_share], [near, far]), near_share + far_share
