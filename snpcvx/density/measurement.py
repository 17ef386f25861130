"""Bayes' rule for a linear measurement with Gaussian noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Matrix, Vector, as_finite, as_floats, cholesky_factor
from snpcvx._errors import InputError
from snpcvx.density.component import LOG_2PI, Component, inverse_scale


def as_noise(noise_cov: ArrayLike, size: int) -> Matrix:
    """Return a noise covariance given as a matrix, as its diagonal, or as one variance."""
    given = as_floats(noise_cov, "noise_cov")
    if given.ndim == 0 or given.shape == (size,):
        given = np.diag(np.broadcast_to(given, size))
    cholesky_factor(given, "noise_cov", size)
    return given


@dataclass(frozen=True, eq=False)
class Measurement:
    """``y = matrix @ x + noise``, with both sides divided by the noise's Cholesky factor."""

    y: Vector
    matrix: Matrix
    log_volume: float

    @classmethod
    def of(cls, y: ArrayLike, matrix: ArrayLike, noise_cov: ArrayLike, dim: int) -> "Measurement":
        linear = as_finite(matrix, "The measurement matrix", (None, dim))
        if not len(linear):
            raise InputError("The measurement matrix has no rows. Give one for each measured value.")
        values = as_finite(y, "The measurement, one value a row of its matrix,", (len(linear),))
        factor = np.linalg.cholesky(as_noise(noise_cov, len(linear)))
        inverse = inverse_scale(factor)
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(inverse @ values, inverse @ linear, float(np.log(np.diag(factor)).sum()))

    def apply(self, component: Component) -> tuple[float, Component | None]:
        """Return the log evidence under a component, and its posterior.

        The Gaussian factor gets the Kalman update, and the series is re-expanded in the new frame.
        """
        left, singular, right = np.linalg.svd(self.matrix @ component.scale)
        k = len(singular)
        narrowing = 1 / np.hypot(1, singular)
        with np.errstate(over="ignore", invalid="ignore"):
            surprise = left.T @ (self.y - self.matrix @ component.mean)
            surprise[:k] *= narrowing
            gaussian = (
                np.log(narrowing).sum() - (surprise @ surprise + len(self.y) * LOG_2PI) / 2 - self.log_volume
            )
        if not np.isfinite(gaussian):
            return -np.inf, None
        offset = right[:k].T @ (singular * narrowing * surprise[:k])
        shrink = right.T * np.pad(narrowing, (0, component.dim - k), constant_values=1)
        frame = component.mean + component.scale @ offset, component.scale @ shrink
        log_mass, posterior = component.restricted(*frame, shrink, offset)
        return float(gaussian + log_mass), posterior
