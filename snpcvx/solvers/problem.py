"""The estimation problem: whitened, weighted samples and a basis."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Indices, Matrix, Vector, as_count, frozen
from snpcvx._errors import InputError
from snpcvx._limits import check_series
from snpcvx.density.component import as_frame, inverse_scale
from snpcvx.density.distribution import Density
from snpcvx.density.regions import Region
from snpcvx.density.samples import Dimension, Names, as_points, as_samples, sample_frame
from snpcvx.hermite.design import Design
from snpcvx.hermite.indices import factorials, multi_indices
from snpcvx.solvers.likelihood import Likelihood
from snpcvx.solvers.whitened import Whitened


@lru_cache(maxsize=32)
def _terms(dim: int, order: int, size: int) -> tuple[Indices, Vector]:
    """Return the multi-indices of theta and the diagonal of Q, for a basis of this `size` with its constant."""
    whole = multi_indices(dim, order)
    indices = frozen(whole[len(whole) - size + 1 :])
    return indices, frozen(factorials(indices))


class Problem:
    """Maximum likelihood for the density ``phi(z) (1 + theta'H(z))^2 / (1 + theta'Q theta)``.

    Parameters
    ----------
    samples : array_like, shape (n, d) or (n,)
        One row a sample, or n scalars. A DataFrame's columns name the density's dimensions.
    order : int
        The highest total degree, K.
    weights : array_like, shape (n,), optional
        One a row, on any scale: a weight of 2 is a repeated row, and 0 a missing one.
    min_degree : {1, 2}
        The lowest degree beside the constant: 2 as in the paper, or 1 to add the linear terms.
    frame : pair of array_like, shapes (d,) and (d, d), optional
        ``(mean, scale)`` of the whitening ``x = mean + scale @ z``. By default, the samples' weighted mean
        and the Cholesky factor of their weighted covariance.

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

    References
    ----------
    .. [1] Liao, Oguri and Carpenter, "Data-Efficient Non-Gaussian Semi-Nonparametric Density Estimation for
           Nonlinear Dynamical Systems".

    Examples
    --------
    >>> import snpcvx as snp
    >>> problem = snp.Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=4)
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
        data = as_samples(samples, weights)
        self.dim: int = data.points.shape[1]
        check_series(self.dim, self.order)
        if frame is not None and not (isinstance(frame, tuple | list) and len(frame) == 2):
            raise InputError("The frame must be a pair, (mean, scale).")
        mean, scale = sample_frame(data) if frame is None else as_frame(*frame, self.dim)
        self.mean: Vector = mean
        self.scale: Matrix = scale
        self.weights: Vector = data.weights
        self.names: Names = data.names
        z = inverse_scale(scale) @ np.subtract(data.points.T, mean[:, None], order="C")
        if not (far := max(z.max(), -z.min())) < 10.0 ** (130 / max(self.order, 1)):
            raise InputError(
                f"Row {data.rows[np.abs(z).max(axis=0).argmax()]} lies {far:.1e} deviations from the frame's mean, "
                f"where a series of order {self.order} overflows. Lower the order or widen the frame."
            )
        design = Design(z, self.order, min(self.min_degree, self.order + 1))
        indices, q = _terms(self.dim, self.order, design.size)
        self.indices: Indices = indices
        self.q: Vector = q
        self._whitened = Whitened(data, mean, scale, design, self.q)

    @property
    def overparameterised(self) -> bool:
        """Whether there are more coefficients than samples. Such a fit exists, but follows the noise."""
        return len(self.indices) > len(self.weights)

    def objective(self, theta: ArrayLike) -> float:
        """Return the nonlinear objective, ``-2 sum w log|1 + theta'H| + log(1 + theta'Q theta)``.

        Parameters
        ----------
        theta : array_like, shape (M,)
            The coefficients, one for each row of `indices`.

        Returns
        -------
        float
            The mean log-likelihood lost beside the frame's Gaussian: 0 for that Gaussian, and lower for a
            better fit.

        Examples
        --------
        >>> import snpcvx as snp
        >>> problem = snp.Problem([-1.0, 1.0], order=2)  # H(z) = z^2 - 1 is 0 at both samples, and Q = 2.
        >>> round(problem.objective([1.0]), 4)  # log(3)
        1.0986
        """
        return self._whitened.objectives(self._whitened.coefficients(theta))[0]

    def relaxed_objective(self, theta: ArrayLike) -> float:
        """Return the relaxed objective, ``-2 sum w log|1 + theta'H| + theta'Q theta``.

        Parameters
        ----------
        theta : array_like, shape (M,)
            The coefficients, one for each row of `indices`.

        Returns
        -------
        float
            A value that is never below `objective`.

        Examples
        --------
        >>> import snpcvx as snp
        >>> problem = snp.Problem([-1.0, 1.0], order=2)  # H(z) = z^2 - 1 is 0 at both samples, and Q = 2.
        >>> round(problem.relaxed_objective([1.0]), 4)
        2.0
        """
        return self._whitened.objectives(self._whitened.coefficients(theta))[1]

    def basis(self, points: ArrayLike | None = None) -> Matrix:
        """Return the paper's H: the products of Hermite polynomials at each whitened point.

        Parameters
        ----------
        points : array_like, shape (n, d), optional
            Points in the samples' own coordinates. By default the samples, one for each entry of `weights`.

        Returns
        -------
        ndarray, shape (n, M)
            One column for each row of `indices`, so that the polynomial is ``1 + basis @ theta``. Dividing by
            ``sqrt(q)`` makes the columns orthonormal, which suits solvers better.

        Examples
        --------
        >>> import snpcvx as snp
        >>> problem = snp.Problem([-1.0, 1.0], order=3)  # The columns are z^2 - 1 and z^3 - 3 z.
        >>> problem.basis([2.0, 3.0]).round(6)
        array([[ 3.,  2.],
               [ 8., 18.]])
        """
        design = self._whitened.design
        if points is not None:
            design = design.at(
                inverse_scale(self.scale) @ (as_points(points, self.dim, self.names)[0] - self.mean).T
            )
        with np.errstate(over="ignore", invalid="ignore"):
            return design.columns(slice(None))[1:].T * np.sqrt(self.q)

    def gradient(self, theta: ArrayLike) -> Vector:
        """Return the gradient of `objective`.

        Parameters
        ----------
        theta : array_like, shape (M,)
            The coefficients, one for each row of `indices`.

        Returns
        -------
        ndarray, shape (M,)
            The derivative by each entry of `theta`.

        Examples
        --------
        >>> import snpcvx as snp
        >>> problem = snp.Problem([-1.0, 1.0], order=2)  # The objective is log(1 + 2 theta^2).
        >>> problem.gradient([1.0]).round(4)
        array([1.3333])
        """
        c = self._whitened.coefficients(theta)
        return Likelihood(self._whitened, c).gradient(c[1:]) * np.sqrt(self.q)

    def hessian(self, theta: ArrayLike) -> Matrix:
        """Return the Hessian of `objective`.

        Parameters
        ----------
        theta : array_like, shape (M,)
            The coefficients, one for each row of `indices`.

        Returns
        -------
        ndarray, shape (M, M)
            The second derivatives by the entries of `theta`.

        Examples
        --------
        >>> import snpcvx as snp
        >>> problem = snp.Problem([-1.0, 1.0], order=2)  # The objective is log(1 + 2 theta^2).
        >>> problem.hessian([0.0]).round(4)
        array([[4.]])
        """
        c, roots = self._whitened.coefficients(theta), np.sqrt(self.q)
        return Likelihood(self._whitened, c).hessian(c[1:], precise=True) * np.outer(roots, roots)

    def _for_theta(self, matrix: Matrix) -> Matrix:
        roots = np.sqrt(np.append(1.0, self.q))
        return matrix * np.outer(roots, roots)

    def mass_matrix(self, region: Region) -> Matrix:
        """Return the matrix that gives the mass of a region for every theta.

        Parameters
        ----------
        region : Region
            A region in the samples' own coordinates, or its complement ``~region``. One that limits more than
            three directions is sampled, with an `SnpWarning`.

        Returns
        -------
        ndarray, shape (M + 1, M + 1)
            The symmetric A for which the mass is ``v'A v / (1 + theta'Q theta)``, with ``v = [1, *theta]``.

        Examples
        --------
        >>> import snpcvx as snp
        >>> problem = snp.Problem([-1.0, 1.0], order=2)  # By symmetry, half of diag(1, Q).
        >>> problem.mass_matrix(snp.Box([0], [None])).diagonal().round(6)
        array([0.5, 1. ])
        """
        return self._for_theta(self._whitened.mass_matrix(region))

    def moment_matrix(self, powers: ArrayLike | Mapping[Dimension, int]) -> Matrix:
        """Return the matrix that gives the raw moment ``E[prod x_j ** powers_j]`` for every theta.

        Parameters
        ----------
        powers : array_like of int, shape (d,), or mapping
            One power for each of the samples' own coordinates, or a mapping from positions or names to powers.

        Returns
        -------
        ndarray, shape (M + 1, M + 1)
            The symmetric A for which the moment is ``v'A v / (1 + theta'Q theta)``, with ``v = [1, *theta]``.

        Examples
        --------
        >>> import snpcvx as snp
        >>> problem = snp.Problem([-1.0, 1.0], order=2)  # The means of z^2, z^2 H and z^2 H^2, for H = z^2 - 1.
        >>> problem.moment_matrix([2]).round(6)
        array([[ 1.,  2.],
               [ 2., 10.]])
        """
        return self._for_theta(self._whitened.moment_matrix(powers))

    def density(self, theta: ArrayLike) -> Density:
        """Return the density with these coefficients.

        Parameters
        ----------
        theta : array_like, shape (M,)
            The coefficients, one for each row of `indices`.

        Returns
        -------
        Density
            One component, in the samples' own coordinates.

        Examples
        --------
        >>> import snpcvx as snp
        >>> problem = snp.Problem([1.0, 5.0], order=2)
        >>> gaussian = problem.density([0.0])
        >>> gaussian.mean.round(6), gaussian.cov.round(6)
        (array([3.]), array([[4.]]))
        """
        return self._whitened.density(self._whitened.coefficients(theta))

    def __repr__(self) -> str:
        return f"Problem(samples={len(self.weights)}, dim={self.dim}, order={self.order}, coefficients={len(self.q)})"


def whitened_of(problem: object) -> Whitened:
    """Check what a user passed to a stage, and return its inside."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"A stage takes a Problem, not {type(problem).__name__}. Pass Problem(samples, order)."
        )
    return problem._whitened  # noqa: SLF001
