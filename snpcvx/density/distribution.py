"""The one distribution class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import (
    Array,
    Matrix,
    Seed,
    Vector,
    as_count,
    as_finite,
    as_floats,
    as_generator,
    as_shares,
)
from snpcvx._errors import InputError
from snpcvx._files import PathLike
from snpcvx._limits import check_moment, check_rows
from snpcvx.density.component import (
    Component,
    as_frame,
    as_series,
    has_full_row_rank,
    inverse_scale,
)
from snpcvx.density.integration import masses as integrals
from snpcvx.density.levels import enclosing_levels
from snpcvx.density.measurement import Measurement
from snpcvx.density.mixture import Mixture
from snpcvx.density.quantiles import line_mass, quantiles
from snpcvx.density.regions import Region, check_region
from snpcvx.density.samples import (
    Dimension,
    Names,
    as_boxes,
    as_names,
    as_points,
    as_powers,
    by_name,
    dimensions,
)
from snpcvx.density.sampling import draw_mixture
from snpcvx.density.simplifying import simplified
from snpcvx.density.storage import read_model, write_model


@dataclass(frozen=True, eq=False, repr=False)
class Density:
    """A mixture of components, each a Gaussian times a sum of squared Hermite series.

    Get one from `fit`, `estimate`, `load` or `from_coefficients`. Every method works in the user's own
    coordinates, takes points as ``(n, d)`` and returns one value a point.

    Parameters
    ----------
    _mixture : Mixture
        The components and their weights. It is internal: use one of the functions above.
    names : tuple of str, optional
        One name a dimension.

    Attributes
    ----------
    names
        One name a dimension, or None.

    References
    ----------
    .. [1] Liao, Oguri and Carpenter, "Data-Efficient Non-Gaussian Semi-Nonparametric Density Estimation for
           Nonlinear Dynamical Systems".

    Examples
    --------
    >>> import snpcvx as snp
    >>> p = snp.Density.from_coefficients([[2]], [0.5], mean=[1.0], scale=[[2.0]])
    >>> round(p.probability(snp.Box([1.0], [None])), 6)
    0.5
    """

    _mixture: Mixture
    names: Names = None

    @classmethod
    def from_coefficients(
        cls,
        indices: ArrayLike,
        theta: ArrayLike,
        mean: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> Density:
        """Return the paper's density with given coefficients.

        It is ``phi(z) (1 + theta'H(z))^2 / (1 + theta'Q theta)`` at ``x = mean + scale @ z``. Here phi is the
        standard normal density, H holds products of probabilists' Hermite polynomials, and the diagonal Q
        their mean squares.

        Parameters
        ----------
        indices : array_like of int, shape (M, d)
            The multi-index of each entry of `theta`, in any order. The rows are distinct, and none is all 0.
        theta : array_like, shape (M,)
            The coefficients. Zeros give a Gaussian.
        mean : array_like, shape (d,), optional
            The frame's origin, by default 0.
        scale : array_like, shape (d, d), optional
            The frame's invertible matrix, by default the identity.
        names : sequence of str, optional
            One name for each dimension of the result.

        Returns
        -------
        Density
            A density of one component.

        References
        ----------
        .. [1] Liao, Oguri and Carpenter, "Data-Efficient Non-Gaussian Semi-Nonparametric Density Estimation
               for Nonlinear Dynamical Systems".

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [1.0])  # z^4 phi(z) / 3, whose variance is 15 / 3.
        >>> p.cov.round(6)
        array([[5.]])
        """
        dim, order, series = as_series(indices, theta)
        component = Component.normalised(*as_frame(mean, scale, dim), order, series)
        return cls(Mixture.of([1.0], [component]), as_names(names, dim))

    @classmethod
    def mixture(cls, densities: Sequence[Density], weights: ArrayLike | None = None) -> Density:
        """Return a mixture of densities.

        Parameters
        ----------
        densities : sequence of Density
            The k parts. They share one dimension, and those that have names have the same ones.
        weights : array_like, shape (k,), optional
            Their shares, which need not sum to 1. By default they are equal.

        Returns
        -------
        Density
            The weighted sum of the parts.

        Examples
        --------
        >>> import snpcvx as snp
        >>> parts = [snp.Density.from_coefficients([[2]], [0.0], mean=[m]) for m in (0, 4)]
        >>> snp.Density.mixture(parts, [3, 1]).mean.round(6)
        array([1.])
        """
        if not densities or not all(isinstance(p, Density) and p.dim == densities[0].dim for p in densities):
            raise InputError("A mixture needs one or more densities of the same dimension.")
        if len(names := {p.names for p in densities} - {None}) > 1:
            raise InputError("The densities name their dimensions differently. Rename or reorder them.")
        shares = as_shares(np.ones(len(densities)) if weights is None else weights, len(densities))
        return cls(Mixture.joined(shares, list(map(mixture_of, densities))), next(iter(names), None))

    @property
    def dim(self) -> int:
        """The number of dimensions."""
        return self._mixture.dim

    @property
    def order(self) -> int:
        """The highest order among the components."""
        return self._mixture.order

    @property
    def n_components(self) -> int:
        """The number of components in the mixture."""
        return len(self._mixture)

    @property
    def mean(self) -> Vector:
        """The mean of the density itself, which differs from its frame's."""
        return self._mixture.moments[0]

    @property
    def cov(self) -> Matrix:
        """The covariance of the density itself."""
        return self._mixture.moments[1] @ self._mixture.moments[1].T

    def moment(self, powers: ArrayLike | Mapping[Dimension, int]) -> float:
        """Return the raw moment ``E[prod x_j ** powers_j]``.

        Parameters
        ----------
        powers : array_like of int, shape (d,), or mapping
            One power a dimension, or a mapping from positions or names to powers.

        Returns
        -------
        float
            The moment, in closed form.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
        >>> round(p.moment([4, 2]), 6), round(p.moment({1: 6}), 6)
        (3.0, 15.0)
        """
        if not (used := as_powers(powers, self.names, self.dim)):
            return 1.0
        check_moment(len(used), self.order, sum(used.values()))
        marginal = mixture_of(self.marginal(list(used)))
        return float(marginal.weights @ [part.moment(list(used.values())) for part in marginal.components])

    def logpdf(self, x: ArrayLike) -> Array:
        """Return the log-density at each point.

        Parameters
        ----------
        x : array_like, shape (n, d)
            The points. One point may be ``(d,)``, and in one dimension ``(n,)`` or a number will do.

        Returns
        -------
        ndarray, shape (n,)
            It is finite far out, ``-inf`` at infinity, and NaN at NaN.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> p.logpdf([0, 100]).round(3).tolist()  # -(x^2 + log(2 pi)) / 2
        [-0.919, -5000.919]
        """
        points, shape = as_points(x, self.dim, self.names)
        result = self._mixture.logpdf(points)
        lost = np.flatnonzero(result == -np.inf)
        result[lost[np.isnan(points[lost]).any(axis=1)]] = np.nan
        return result.reshape(shape)[()]

    def pdf(self, x: ArrayLike) -> Array:
        """Return the density at each point.

        Parameters
        ----------
        x : array_like, shape (n, d)
            The points. One point may be ``(d,)``, and in one dimension ``(n,)`` or a number will do.

        Returns
        -------
        ndarray, shape (n,)
            The density, which underflows to 0 far out, where `logpdf` does not.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
        >>> p.pdf([[0, 0]]).round(4)  # 1 / (2 pi)
        array([0.1592])
        """
        return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike, lower_limit: ArrayLike | None = None) -> Array:
        """Return the mass of the box from `lower_limit` up to each point.

        Parameters
        ----------
        x : array_like, shape (n, d)
            The points. One point may be ``(d,)``, and in one dimension ``(n,)`` or a number will do.
        lower_limit : array_like, shape (d,) or (n, d), optional
            The lower corner of all the boxes, or of each. By default, minus infinity.

        Returns
        -------
        ndarray, shape (n,)
            The masses, with NaN for a corner that holds a NaN.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
        >>> p.cdf([[0, 0]]).round(6)  # One quadrant.
        array([0.25])
        """
        lower, upper, shape = as_boxes(lower_limit, x, self.dim, self.names)
        result = np.full(len(upper), np.nan)
        known = ~np.isnan(np.hstack([lower, upper])).any(axis=1)
        if self.dim == 1:
            result[known] = line_mass(self._mixture, lower[known, 0], upper[known, 0])
        else:
            result[known] = integrals.box_masses(self._mixture, lower[known], upper[known])
        return result.reshape(shape)[()]

    @overload
    def probability(self, region: Region, *, return_error: Literal[False] = False) -> float: ...
    @overload
    def probability(self, region: Region, *, return_error: Literal[True]) -> tuple[float, float]: ...
    def probability(self, region: Region, *, return_error: bool = False) -> float | tuple[float, float]:
        """Return the mass of a region.

        A region that constrains up to three directions is integrated to about ten digits. Above that,
        quasi-Monte Carlo with fixed scrambles is used.

        Parameters
        ----------
        region : Region
            A region of d dimensions, or its complement ``~region``.
        return_error : bool
            Whether to return the error too. Without it, an error above 5 % of the value gives an
            `SnpWarning`.

        Returns
        -------
        probability : float
            The mass.
        error : float
            Only with `return_error`: the standard error of quasi-Monte Carlo, or 0 if that was not used.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
        >>> round(p.probability(snp.Ball([0, 0], 1)), 4)  # 1 - exp(-1 / 2)
        0.3935
        """
        check_region(region, self.dim, self.names)
        answer = integrals.probability(self._mixture, region, warn=not return_error)
        return answer if return_error else answer[0]

    @overload
    def probability_gradient(self, region: Region, *, return_error: Literal[False] = False) -> Vector: ...
    @overload
    def probability_gradient(
        self, region: Region, *, return_error: Literal[True]
    ) -> tuple[Vector, Vector]: ...
    def probability_gradient(
        self, region: Region, *, return_error: bool = False
    ) -> Vector | tuple[Vector, Vector]:
        """Return the derivative of ``P(x + shift in region)`` at ``shift = 0``.

        Parameters
        ----------
        region : Region
            A region of d dimensions, or its complement ``~region``.
        return_error : bool
            Whether to return the error too, in place of a warning if it is large.

        Returns
        -------
        gradient : ndarray, shape (d,)
            The derivative by each coordinate of the shift.
        error : ndarray, shape (d,)
            Only with `return_error`: the standard errors of quasi-Monte Carlo, or 0 if that was not used.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> p.probability_gradient(snp.Box([0], [None])).round(4)  # 1 / sqrt(2 pi)
        array([0.3989])
        """
        check_region(region, self.dim, self.names)
        answer = integrals.gradient(self._mixture, region, warn=not return_error)
        return answer if return_error else answer[0]

    def enclosing_level(self, mass: ArrayLike, *, return_error: bool = False) -> Any:
        """Return the value of the pdf whose contour encloses each given mass.

        It is exact in one dimension and for a Gaussian. Otherwise quasi-Monte Carlo is used.

        Parameters
        ----------
        mass : float or array_like
            The masses, each strictly between 0 and 1.
        return_error : bool
            Whether to return the errors too.

        Returns
        -------
        level : float or ndarray
            One for each mass.
        error : float or ndarray
            Only with `return_error`: the standard error of each level.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
        >>> p.enclosing_level([0.5, 0.9]).round(4)  # (1 - mass) / (2 pi)
        array([0.0796, 0.0159])
        """
        masses = as_floats(mass, "The masses")
        if not ((masses > 0) & (masses < 1)).all():
            raise InputError("An enclosed mass must lie strictly between 0 and 1.")
        found = enclosing_levels(self._mixture, masses.ravel())
        levels, errors = (values.reshape(masses.shape)[()] for values in found)
        return (levels, errors) if return_error else levels

    def _names_of(self, axes: list[int]) -> Names:
        return self.names and tuple(self.names[axis] for axis in axes)

    def marginal(self, dims: Dimension | Sequence[Dimension]) -> Density:
        """Return the density of some dimensions.

        Parameters
        ----------
        dims : int, str or a sequence of them
            The dimensions to keep, by position or name.

        Returns
        -------
        Density
            Their exact marginal, in the order given.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0], mean=[1, 2], names=["x", "y"])
        >>> p.marginal("y").mean.round(6)
        array([2.])
        """
        if not (axes := dimensions(dims, self.names, self.dim)):
            raise InputError("A marginal needs at least one dimension.")
        return self.transform(np.eye(self.dim)[axes], names=self._names_of(axes))

    def conditional(self, values: Mapping[Dimension, float]) -> Density:
        """Return the density of the other dimensions, given the values of some.

        Parameters
        ----------
        values : mapping
            From the position or name of each known dimension to its value. At least one must stay free.

        Returns
        -------
        Density
            The exact conditional density.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0], scale=[[1, 0], [0.6, 0.8]])
        >>> p.conditional({0: 2.0}).mean.round(6)  # The correlation, 0.6, times 2.
        array([1.2])
        """
        if not isinstance(values, Mapping):
            raise InputError("Give the known values as a mapping from dimension to value, such as {0: 1.5}.")
        if not (known := dimensions(list(values), self.names, self.dim)):
            return self
        if len(known) == self.dim:
            raise InputError("Every dimension is given, so none is left to have a density. Leave one free.")
        point = as_finite(list(values.values()), "The given values", (len(known),))
        names = self._names_of([axis for axis in range(self.dim) if axis not in known])
        found, _ = self._mixture.reweighted(lambda stack: stack.parts.given(known, point))
        return Density(_possible(found), names)

    def update(self, y: ArrayLike, matrix: ArrayLike, noise_cov: ArrayLike) -> Density:
        """Return the exact posterior given ``y = matrix @ x + noise``, for Gaussian noise.

        Parameters
        ----------
        y : array_like, shape (m,)
            The measured values.
        matrix : array_like, shape (m, d)
            One row for each measured value.
        noise_cov : float or array_like, shape (m, m) or (m,)
            The noise's covariance: a matrix, its diagonal, or one variance.

        Returns
        -------
        Density
            The density of x given `y`.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> posterior = p.update([2.0], [[1.0]], 1.0)  # Prior and measurement count alike.
        >>> posterior.mean.round(6), posterior.cov.round(6)
        (array([1.]), array([[0.5]]))
        """
        return Density(_possible(self._updated(y, matrix, noise_cov)[0]), self.names)

    def log_evidence(self, y: ArrayLike, matrix: ArrayLike, noise_cov: ArrayLike) -> float:
        """Return the log-density of the measurement ``y = matrix @ x + noise``, for Gaussian noise.

        Parameters
        ----------
        y : array_like, shape (m,)
            The measured values.
        matrix : array_like, shape (m, d)
            One row for each measured value.
        noise_cov : float or array_like, shape (m, m) or (m,)
            The noise's covariance: a matrix, its diagonal, or one variance.

        Returns
        -------
        float
            The log of the constant that normalises `update`, for likelihoods and gating.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> round(p.log_evidence([0.0], [[1.0]], 1.0), 4)  # y has variance 2, so this is -log(4 pi) / 2.
        -1.2655
        """
        return self._updated(y, matrix, noise_cov)[1]

    def _updated(self, y: ArrayLike, matrix: ArrayLike, noise_cov: ArrayLike) -> tuple[Mixture | None, float]:
        return Measurement.of(y, by_name(matrix, self.names), noise_cov, self.dim).posterior(self._mixture)

    def transform(
        self, matrix: ArrayLike, offset: ArrayLike | None = None, *, names: Sequence[str] | None = None
    ) -> Density:
        """Return the density of ``matrix @ x + offset``.

        Parameters
        ----------
        matrix : array_like, shape (k, d)
            Its rows must be independent.
        offset : float or array_like, shape (k,), optional
            By default 0.
        names : sequence of str, optional
            One name for each dimension of the result.

        Returns
        -------
        Density
            The exact density, of k dimensions.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
        >>> p.transform([[3, 4]]).cov.round(6)  # 3^2 + 4^2
        array([[25.]])
        """
        linear = as_finite(by_name(matrix, self.names), "The matrix", (None, self.dim))
        if not len(linear) or not has_full_row_rank(linear @ self._mixture.moments[1]):
            raise InputError(
                "The matrix has dependent rows, so the image has no density. Leave those rows out."
            )
        k = len(linear)
        shift = np.zeros(k) if offset is None else as_floats(offset, "The offset")
        shift = as_finite(np.full(k, shift) if shift.ndim == 0 else shift, "The offset", (k,))
        return Density(self._mixture.image(linear, shift), as_names(names, k))

    def whitened(self) -> Density:
        """Return the density of z, where ``x = m + L z``.

        For one component, m and L are its frame: those of the fit. For a mixture they are its mean and the
        Cholesky factor of its covariance.

        Returns
        -------
        Density
            The same shape in the whitened coordinates.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0], mean=[5], scale=[[3]])
        >>> p.whitened().cov.round(6)
        array([[1.]])
        """
        if self.n_components == 1:
            standard = partial(replace, mean=np.zeros(self.dim), scale=np.eye(self.dim))
            return Density(self._mixture.mapped(standard), self.names)
        inverse = inverse_scale(self._mixture.moments[1])
        return Density(self._mixture.moved(inverse, np.zeros(self.dim), self.mean), self.names)

    @overload
    def simplify(self, loss: float = 0.01, *, return_loss: Literal[False] = False) -> Density: ...
    @overload
    def simplify(self, loss: float = 0.01, *, return_loss: Literal[True]) -> tuple[Density, float]: ...
    def simplify(self, loss: float = 0.01, *, return_loss: bool = False) -> Density | tuple[Density, float]:
        """Return a density of fewer components that loses at most `loss` nats.

        The loss is the Kullback-Leibler divergence: how much lower the result's log-density is, on average over
        this density. A small loss bounds the change of a large probability, but a probability below the loss may
        change many times over. Ask the original about rare events.

        Parameters
        ----------
        loss : float
            The most that may be lost, in nats.
        return_loss : bool
            Whether to return the measured loss too.

        Returns
        -------
        density : Density
            The smallest mixture found, which is this one if no component can be spared. The same call always
            gives the same result.
        lost : float
            Only with `return_loss`: its loss in nats, measured on draws that did not shape it.

        Examples
        --------
        >>> import snpcvx as snp
        >>> parts = [snp.Density.from_coefficients([[2]], [0.0], mean=[m]) for m in (0, 0.2, 9)]
        >>> simpler, lost = snp.Density.mixture(parts).simplify(0.001, return_loss=True)
        >>> simpler.n_components, lost < 0.001
        (2, True)
        """
        if not (limit := float(as_finite(loss, "The loss", ()))) > 0:
            raise InputError(f"The loss must be a positive number of nats, such as 0.01, not {loss!r}.")
        mixture, lost = simplified(self._mixture, limit)
        return (Density(mixture, self.names), lost) if return_loss else Density(mixture, self.names)

    def _require_one_dimension(self, method: str) -> None:
        if self.dim != 1:
            raise InputError(
                f"{method} needs a 1-D density, and this one is {self.dim}-D. Take a marginal first."
            )

    def sf(self, x: ArrayLike) -> Array:
        """Return the mass of a 1-D density above each point.

        Parameters
        ----------
        x : float or array_like, shape (n,)
            The points.

        Returns
        -------
        ndarray, shape (n,)
            ``1 - cdf(x)``, with full relative accuracy in the upper tail.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> print(f"{p.sf(10):.3e}")  # erfc(10 / sqrt(2)) / 2
        7.620e-24
        """
        self._require_one_dimension("sf")
        points, shape = as_points(x, 1, self.names)
        return Density(self._mixture.mirrored).cdf(-points).reshape(shape)[()]

    def ppf(self, q: ArrayLike) -> Array:
        """Return the quantiles of a 1-D density: the points with mass `q` below them.

        Parameters
        ----------
        q : float or array_like
            The masses, from 0 to 1.

        Returns
        -------
        float or ndarray
            One point for each mass; 0 and 1 give ``-inf`` and ``inf``.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> p.ppf([0.025, 0.975]).round(2)
        array([-1.96,  1.96])
        """
        self._require_one_dimension("ppf")
        levels = as_floats(q, "The quantile levels")
        if ((levels < 0) | (levels > 1)).any():
            raise InputError("A quantile level must lie between 0 and 1: write 0.99 for 99 %.")
        return quantiles(self._mixture, levels)[()]

    def isf(self, q: ArrayLike) -> Array:
        """Return the points with mass `q` above them, for a 1-D density.

        Parameters
        ----------
        q : float or array_like
            The masses, from 0 to 1.

        Returns
        -------
        float or ndarray
            ``ppf(1 - q)``, without losing the digits of a small `q`.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> p.isf(p.sf([10.0])).round(6)
        array([10.])
        """
        self._require_one_dimension("isf")
        return -Density(self._mixture.mirrored).ppf(q)

    def interval(self, confidence: ArrayLike) -> tuple[Array, Array]:
        """Return the interval of a 1-D density that holds a given mass, with equal tails.

        Parameters
        ----------
        confidence : float or array_like
            The mass inside, from 0 to 1.

        Returns
        -------
        lower, upper : float or ndarray
            The ends, each shaped like `confidence`.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> print("%.2f to %.2f" % p.interval(0.95))
        -1.96 to 1.96
        """
        self._require_one_dimension("interval")
        mass = as_floats(confidence, "The confidence")
        if ((mass < 0) | (mass > 1)).any():
            raise InputError("The confidence must lie between 0 and 1: write 0.95 for 95 %.")
        return self.ppf((1 - mass) / 2), self.isf((1 - mass) / 2)

    def rvs(self, size: int = 1, *, rng: Seed = None) -> Matrix:
        """Return independent, exact draws.

        Parameters
        ----------
        size : int
            The number of draws.
        rng : int or numpy.random.Generator, optional
            The source of randomness. By default, a fresh one.

        Returns
        -------
        ndarray, shape (size, d)
            One row a draw, even in one dimension.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2, 0]], [0.0])  # The standard normal in 2-D.
        >>> p.rvs(5, rng=0).shape
        (5, 2)
        """
        check_rows(size := as_count(size, "The number of draws"))
        return draw_mixture(self._mixture, size, as_generator(rng))

    def to_scipy(self) -> Any:
        """Return a 1-D density as a SciPy distribution.

        Returns
        -------
        frozen `scipy.stats` distribution
            It has the methods of ``scipy.stats.norm(0, 1)``.

        Examples
        --------
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0], scale=[[3]])
        >>> round(float(p.to_scipy().std()), 6)
        3.0
        """
        from snpcvx.density.scipy_adapter import frozen_distribution

        self._require_one_dimension("to_scipy")
        mean, spread = float(self.mean[0]), float(self._mixture.moments[1][0, 0])
        standardised = self.transform([[1.0]], -mean).transform([[1 / spread]])
        return frozen_distribution(standardised, self._mixture, mean, spread)

    def save(self, path: PathLike) -> None:
        """Write the density as versioned JSON, which `load` reads back exactly.

        Parameters
        ----------
        path : path-like
            The file to write. An earlier one is replaced.

        Examples
        --------
        >>> import tempfile
        >>> import snpcvx as snp
        >>> p = snp.Density.from_coefficients([[2]], [0.0])  # The standard normal.
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     p.save(f"{folder}/model.json")
        ...     snp.load(f"{folder}/model.json")
        Density(dim=1, n_components=1, order=2)
        """
        write_model(path, self._mixture, self.names)

    def __repr__(self) -> str:
        named = f", names={self.names}" if self.names else ""
        return f"Density(dim={self.dim}, n_components={self.n_components}, order={self.order}{named})"


def _possible(posterior: Mixture | None) -> Mixture:
    if posterior is None:
        raise InputError(
            "The density is zero at the given values, so nothing follows from them. Check the units."
        )
    return posterior


def mixture_of(density: Density) -> Mixture:
    """Return the inside of a density, for the package's own use. ``Density(mixture, names)`` is the way back."""
    return density._mixture  # noqa: SLF001


def load(path: PathLike) -> Density:
    """Read a density written by `Density.save`.

    Parameters
    ----------
    path : path-like
        A model file, from `Density.save` or ``snpcvx fit --output``.

    Returns
    -------
    Density
        Exactly the density that was saved, with its names.

    Examples
    --------
    >>> import tempfile
    >>> import snpcvx as snp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     snp.Density.from_coefficients([[2]], [0.5], names=["range"]).save(f"{folder}/model.json")
    ...     snp.load(f"{folder}/model.json").names
    ('range',)
    """
    return Density(*read_model(path))
