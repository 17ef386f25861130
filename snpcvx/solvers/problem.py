"""The estimation problem: whitened, weighted samples and a basis."""

import time

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Indices, Matrix, Vector, as_count, as_finite, frozen
from snpcvx._errors import InputError
from snpcvx._limits import check_series
from snpcvx.density.component import Component, as_frame, inverse_scale
from snpcvx.density.distribution import Density, mix
from snpcvx.density.samples import Names, as_samples, sample_frame
from snpcvx.hermite.design import Design
from snpcvx.hermite.indices import factorials, multi_indices
from snpcvx.solvers.cell import Outcome
from snpcvx.solvers.solution import Solution


class Problem:
    """Maximum likelihood for the density ``phi(z) (1 + theta'H(z))^2 / (1 + theta'Q theta)``.

    Parameters
    ----------
    samples
        ``(n, d)``, or n scalars. A DataFrame's columns name the density's dimensions.
    order
        The highest total degree, K.
    weights
        One a row, on any scale: a weight of 2 is a repeated row, and 0 a missing one.
    min_degree
        The lowest degree beside the constant: 2 as in the paper, or 1 to add the linear terms.
    frame
        ``(mean, scale)`` of the whitening ``x = mean + scale @ z``. By default, the samples' weighted mean and
        the Cholesky factor of their weighted covariance.

    Attributes
    ----------
    dim, order, min_degree, names
        The number of columns, the settings, and the columns' names or None.
    indices, q
        The ``(M, d)`` multi-indices, and the diagonal of Q.
    mean, scale
        The whitening.
    weights
        The positive weights, summing to 1, one for each row that has any.

    Examples
    --------
    >>> problem = Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=4)
    >>> problem.q.tolist()
    [2.0, 6.0, 24.0]
    """

    def __init__(
        self,
        samples: ArrayLike,
        order: int = 6,
        weights: ArrayLike | None = None,
        min_degree: int = 2,
        frame: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> None:
        self.order, self.min_degree = as_count(order, "The order"), as_count(min_degree, "min_degree", 1)
        if self.min_degree > 2:
            raise InputError(f"min_degree must be 1 or 2, not {min_degree}.")
        self._samples = data = as_samples(samples, weights)
        self.dim: int = data.points.shape[1]
        check_series(self.dim, self.order)
        if frame is not None and not (isinstance(frame, tuple | list) and len(frame) == 2):
            raise InputError("The frame must be a pair, (mean, scale).")
        mean, scale = sample_frame(data) if frame is None else as_frame(*frame, self.dim)
        self.mean: Vector = mean
        self.scale: Matrix = scale
        self.weights: Vector = data.weights
        self.names: Names = data.names
        z = inverse_scale(scale) @ (data.points - mean).T
        if not (far := max(z.max(), -z.min())) < 10.0 ** (130 / max(self.order, 1)):
            raise InputError(
                f"Row {data.rows[np.abs(z).max(axis=0).argmax()]} lies {far:.1e} deviations from the frame's mean, "
                f"where a series of order {self.order} overflows. Lower the order or widen the frame."
            )
        self._design = Design(z, self.order, min(self.min_degree, self.order + 1))
        self.indices: Indices = frozen(multi_indices(self.dim, self.order)[self._design.kept[1:]])
        self.q: Vector = frozen(factorials(self.indices))

    @property
    def overparameterised(self) -> bool:
        """Whether there are more coefficients than samples. Such a fit exists, but follows the noise."""
        return len(self.indices) > len(self.weights)

    def objective(self, theta: ArrayLike) -> float:
        """Return ``-2 sum w log|1 + theta'H| + log(1 + theta'Q theta)``: 0 for the frame's Gaussian."""
        return self._objectives(self._coefficients(theta))[0]

    def relaxed_objective(self, theta: ArrayLike) -> float:
        """Return ``-2 sum w log|1 + theta'H| + theta'Q theta``, which is never below `objective`."""
        return self._objectives(self._coefficients(theta))[1]

    def density(self, theta: ArrayLike) -> Density:
        """Return the density with these coefficients, in the samples' own coordinates."""
        return self._density(self._coefficients(theta))

    def _coefficients(self, theta: ArrayLike) -> Vector:
        """Convert the paper's theta to the orthonormal basis, with the constant in front."""
        return np.append(1.0, as_finite(theta, "theta", self.q.shape) * np.sqrt(self.q))

    def _objectives(self, c: Vector, values: Vector | None = None) -> tuple[float, float]:
        with np.errstate(divide="ignore", over="ignore"):
            fit = -2 * self.weights @ np.log(np.abs(self._design.apply(c) if values is None else values))
            return float(fit + np.log1p(c[1:] @ c[1:])), float(fit + c[1:] @ c[1:])

    def _density(self, c: Vector | Matrix) -> Density:
        return mix(
            [1.0],
            [Component.normalised(self.mean, self.scale, self.order, self._design.expand(c))],
            self.names,
        )

    def _solution(
        self, outcome: Outcome, gradient_norm: float, *, stage: str, branch: str, solver: str, started: float
    ) -> Solution:
        """Report a solver's outcome in the paper's terms."""
        theta, density, objectives = None, None, (np.inf, np.inf)
        if (c := outcome.coefficients) is not None:
            # The paper's scaling cannot state a constant term of exactly 0, but it comes arbitrarily near.
            c = np.append(1.0, c[1:] / (c[0] if abs(c[0]) > 1e-100 else 1e-100))
            values = self._design.apply(c)
            theta, density, objectives = (
                frozen(c[1:] / np.sqrt(self.q)),
                self._density(c),
                self._objectives(c, values),
            )
            branch = "positive" if values.min() > 0 else "negative" if values.max() < 0 else "mixed"
        seconds = time.perf_counter() - started
        return Solution(
            theta,
            *objectives,
            outcome.status,
            stage,
            branch,
            solver,
            outcome.iterations,
            seconds,
            gradient_norm,
            density,
        )

    def __repr__(self) -> str:
        return f"Problem(samples={len(self.weights)}, dim={self.dim}, order={self.order}, coefficients={len(self.q)})"


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(
            f"A stage takes a Problem, not {type(problem).__name__}. Pass Problem(samples, order)."
        )
