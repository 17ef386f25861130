"""Bayes' rule for a linear measurement with Gaussian noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Array, Matrix, Vector, as_finite, as_floats, cholesky_factor
from snpcvx._errors import InputError
from snpcvx.density.component import LOG_2PI, Component, inverse_scale, times
from snpcvx.density.mixture import NEGLIGIBLE, Mixture, Stack


def as_noise(noise_cov: ArrayLike, size: int) -> Matrix:
    """Return a noise covariance given as a matrix, as its diagonal, or as one variance."""
    given = as_floats(noise_cov, "noise_cov")
    if given.ndim == 0 or given.shape == (size,):
        given = np.diag(np.broadcast_to(given, size))
    cholesky_factor(given, "noise_cov", size)
    return given


@dataclass(frozen=True, eq=False)
class Measurement:
    """``y = matrix @ x + noise``, with both sides divided by the noise's Cholesky factor.

    `y` may have a row for each component of the prior, as when it stands for another turn of a circle in each.
    """

    y: Array
    matrix: Matrix
    log_volume: float

    @classmethod
    def of(cls, y: ArrayLike, matrix: ArrayLike, noise_cov: ArrayLike, dim: int) -> "Measurement":
        linear = as_finite(matrix, "The measurement matrix", (None, dim))
        if not len(linear):
            raise InputError("The measurement matrix has no rows. Give one for each measured value.")
        values = as_finite(y, "The measurement, one value a row of its matrix,", (len(linear),))
        return cls.whitened(values, linear, as_noise(noise_cov, len(linear)))

    @classmethod
    def whitened(cls, y: Array, matrix: Matrix, noise: Matrix) -> "Measurement":
        """As `of`, for arrays that are already checked."""
        factor = np.linalg.cholesky(noise)
        inverse = inverse_scale(factor)
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(y @ inverse.T, inverse @ matrix, float(np.log(np.diag(factor)).sum()))

    def posterior(self, prior: Mixture, least: float = NEGLIGIBLE) -> tuple[Mixture | None, float]:
        """Return the posterior and the log evidence, as `Mixture.reweighted` does."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return prior.reweighted(self._applied, least)

    def _applied(self, stack: Stack) -> tuple[Vector, Component]:
        """Give each Gaussian factor the Kalman update, and re-expand its series in the new frame."""
        parts, y = stack.parts, self.y if self.y.ndim == 1 else self.y[stack.rows]
        left, singular, right = np.linalg.svd(self.matrix @ parts.scale)
        k, narrowing = singular.shape[1], 1 / np.hypot(1, singular)
        surprise = times(left.mT, y - parts.mean @ self.matrix.T)
        surprise[:, :k] *= narrowing
        logs = np.log(narrowing).sum(axis=1) - (np.square(surprise).sum(axis=1) + y.shape[-1] * LOG_2PI) / 2
        offset, shrink = times(right[:, :k].mT, singular * narrowing * surprise[:, :k]), right.mT.copy()
        shrink[..., :k] *= narrowing[:, None]
        frame = parts.mean + times(parts.scale, offset), parts.scale @ shrink
        log_masses, laws = parts.restricted(*frame, shrink, offset)
        return logs + log_masses - self.log_volume, laws
