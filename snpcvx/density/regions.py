"""Regions of space: boxes, half-spaces, polytopes, balls, ellipsoids and their complements.

The functions at the end are the package's own way in, which keeps the public classes small.
"""

from __future__ import annotations

# ruff: noqa: SLF001
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Mask, Matrix, Vector, as_finite, as_floats, cholesky_factor, frozen
from snpcvx._errors import InputError
from snpcvx.density.component import inverse_scale
from snpcvx.density.samples import Names, as_points, coordinate_labels


class Region(ABC):
    """A set of points. ``~region`` is its complement.

    Make one with `Box`, `HalfSpace`, `Polytope`, `Ball` or `Ellipsoid`.

    Examples
    --------
    >>> import snpcvx as snp
    >>> outside = ~snp.Box([0], [1])
    >>> outside.contains([0.5, 2.0]).tolist()
    [False, True]
    """

    _labels: Names = None

    @property
    @abstractmethod
    def dim(self) -> int:
        """The number of coordinates."""

    @abstractmethod
    def _margin(self, points: Matrix) -> Vector:
        """Return a signed distance to the boundary, or a lower bound on its size: positive inside."""

    def _contains(self, points: Matrix) -> Mask:
        return self._margin(points) >= 0

    def contains(self, x: ArrayLike) -> Mask:
        """Say which points lie in the region.

        Parameters
        ----------
        x : array_like, shape (n, d)
            The points. One point may be ``(d,)``, and in one dimension ``(n,)`` or a number will do.

        Returns
        -------
        ndarray of bool, shape (n,)
            One bool a point. A point with a NaN lies neither in a region nor in its complement.

        Examples
        --------
        >>> import snpcvx as snp
        >>> snp.Ball([0, 0], 5).contains([[3, 4], [4, 4]]).tolist()
        [True, False]
        """
        points, shape = as_points(x, self.dim, self._labels)
        with np.errstate(invalid="ignore", over="ignore"):
            inside = self._contains(points) & ~np.isnan(points).any(axis=1)
        return inside.reshape(shape)[()]

    def __invert__(self) -> Region:
        return Complement(self)

    def _set(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _keep_labels(self, *arguments: Any) -> None:
        """Remember the coordinates' pandas labels, so that they are never paired by position in silence."""
        found = list(dict.fromkeys(labels for labels in map(coordinate_labels, arguments) if labels))
        if len(found) > 1:
            raise InputError(
                f"The region's arguments are labelled differently: {list(found[0])} and {list(found[1])}. "
                "Give them the same labels in the same order."
            )
        self._set(_labels=found[0] if found else None)

    def __repr__(self) -> str:
        shown = (np.asarray(getattr(self, field.name)).tolist() for field in fields(self))  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(map(repr, shown))})"


@dataclass(frozen=True, eq=False, repr=False)
class Complement(Region):
    """Everything outside `region`."""

    region: Region

    def __post_init__(self) -> None:
        self._set(_labels=self.region._labels)

    @property
    def dim(self) -> int:
        return self.region.dim

    def _margin(self, points: Matrix) -> Vector:
        return -self.region._margin(points)

    def _contains(self, points: Matrix) -> Mask:
        return ~self.region._contains(points)

    def __invert__(self) -> Region:
        return self.region

    def __repr__(self) -> str:
        return f"~{self.region!r}"


class Slabs(Region):
    """A region of the form ``lower <= matrix @ x <= upper``."""

    @abstractmethod
    def _slabs(self) -> tuple[Matrix, Vector, Vector]:
        """Return the matrix and the two limits."""

    @property
    def dim(self) -> int:
        return self._slabs()[0].shape[1]

    def _margin(self, points: Matrix) -> Vector:
        margin = np.full(len(points), np.inf)
        for row, lower, upper in zip(*self._slabs(), strict=True):
            # Leaving out the zeros keeps an infinite coordinate from spoiling faces that ignore it.
            used, length = np.flatnonzero(row), np.linalg.norm(row)
            value = points[:, used] @ row[used] if len(used) > 1 else points[:, used[0]] * row[used[0]]
            if lower > -np.inf:
                margin = np.minimum(margin, (value - lower) / length)
            if upper < np.inf:
                margin = np.minimum(margin, (upper - value) / length)
        return margin


def _limits(values: ArrayLike | Sequence[float | None], what: str, missing: float) -> Vector:
    if isinstance(values, list | tuple):
        values = [missing if value is None else value for value in values]
    limits = np.array(as_floats(values, what), ndmin=1)  # type: ignore[arg-type]
    if limits.ndim != 1 or not limits.size or np.isnan(limits).any():
        raise InputError(f"{what} must be one number a dimension, without NaN. Use infinity for no limit.")
    return frozen(limits)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Box(Slabs):
    """The points with ``lower <= x <= upper``.

    Parameters
    ----------
    lower, upper : array_like, shape (d,)
        The limits of each coordinate. An infinite limit, or None, leaves that side open.

    Examples
    --------
    >>> import snpcvx as snp
    >>> snp.Box([0, None], [1, 2]).contains([[0.5, -9], [0.5, 3]]).tolist()
    [True, False]
    """

    lower: Vector
    upper: Vector

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self._keep_labels(lower, upper)
        low, high = _limits(lower, "The lower limits", -np.inf), _limits(upper, "The upper limits", np.inf)
        if low.shape != high.shape:
            raise InputError(
                f"The box has {low.size} lower limits and {high.size} upper ones. Give as many of each."
            )
        if (bad := np.flatnonzero(low > high)).size:
            j = bad[0]
            raise InputError(
                f"In dimension {j} the box's lower limit {low[j]:g} is above its upper limit {high[j]:g}. Swap them."
            )
        self._set(lower=low, upper=high)

    def _slabs(self) -> tuple[Matrix, Vector, Vector]:
        return np.eye(len(self.lower)), self.lower, self.upper


def _check_normals(matrix: Matrix) -> None:
    if not matrix.size or not matrix.any(axis=1).all():
        raise InputError("A face has a zero normal, or there is none. Give every face a direction.")


@dataclass(frozen=True, eq=False, init=False, repr=False)
class HalfSpace(Slabs):
    """The points with ``normal @ x <= bound``.

    Parameters
    ----------
    normal : array_like, shape (d,)
        The direction out of the region, of any length but 0.
    bound : float
        The greatest value of ``normal @ x``.

    Examples
    --------
    >>> import snpcvx as snp
    >>> snp.HalfSpace([1, 1], 1).contains([[0, 0], [1, 1]]).tolist()
    [True, False]
    """

    normal: Vector
    bound: float

    def __init__(self, normal: ArrayLike, bound: float) -> None:
        self._keep_labels(normal)
        limit = _limits(bound, "The bound", np.inf)
        if limit.size != 1:
            raise InputError("A half-space has one bound. For several, use Polytope.")
        self._set(normal=as_finite(normal, "The normal", (None,)), bound=float(limit[0]))
        _check_normals(self.normal[None])

    def _slabs(self) -> tuple[Matrix, Vector, Vector]:
        return self.normal[None], np.array([-np.inf]), np.array([self.bound])


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Polytope(Slabs):
    """The points with ``matrix @ x <= bounds``. It may be unbounded or empty.

    Parameters
    ----------
    matrix : array_like, shape (m, d)
        One row a face: its outward normal.
    bounds : array_like, shape (m,)
        One bound a face.

    Examples
    --------
    >>> import snpcvx as snp
    >>> triangle = snp.Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1])
    >>> triangle.contains([[0.2, 0.2], [0.6, 0.6]]).tolist()
    [True, False]
    """

    matrix: Matrix
    bounds: Vector

    def __init__(self, matrix: ArrayLike, bounds: ArrayLike) -> None:
        self._keep_labels(matrix)
        limits = _limits(bounds, "The bounds", np.inf)
        self._set(
            matrix=as_finite(matrix, "The matrix, one row a bound,", (len(limits), None)), bounds=limits
        )
        _check_normals(self.matrix)

    def _slabs(self) -> tuple[Matrix, Vector, Vector]:
        return self.matrix, np.full(len(self.bounds), -np.inf), self.bounds


class Round(Region):
    """A region of the form ``|matrix @ (x - center)| <= 1``."""

    center: Vector

    @abstractmethod
    def _to_unit_ball(self) -> Matrix:
        """Return the matrix."""

    @property
    def dim(self) -> int:
        return len(self.center)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Ball(Round):
    """The points within `radius` of `center`.

    Parameters
    ----------
    center : array_like, shape (d,)
        The middle of the ball.
    radius : float
        A positive distance.

    Examples
    --------
    >>> import snpcvx as snp
    >>> snp.Ball([1, 0], 2).contains([[2, 1], [3, 1]]).tolist()
    [True, False]
    """

    center: Vector
    radius: float

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self._keep_labels(center)
        self._set(
            center=as_finite(center, "The center", (None,)), radius=float(as_finite(radius, "The radius", ()))
        )
        if self.radius <= 0 or not self.dim:
            raise InputError(f"A ball needs a center and a positive radius, not {self.radius:g}.")

    def _to_unit_ball(self) -> Matrix:
        return np.eye(self.dim) / self.radius

    def _margin(self, points: Matrix) -> Vector:
        return self.radius - np.linalg.norm(points - self.center, axis=1)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Ellipsoid(Round):
    """The points with ``(x - center)' inv(shape) (x - center) <= 1``.

    Parameters
    ----------
    center : array_like, shape (d,)
        The middle of the ellipsoid.
    shape : array_like, shape (d, d)
        Symmetric and positive definite, like a covariance. Its eigenvalues are the squares of the semi-axes.

    Examples
    --------
    >>> import snpcvx as snp
    >>> snp.Ellipsoid([0, 0], [[9, 0], [0, 1]]).contains([[2, 0], [0, 2]]).tolist()
    [True, False]
    """

    center: Vector
    shape: Matrix

    def __init__(self, center: ArrayLike, shape: ArrayLike) -> None:
        self._keep_labels(center, shape, getattr(shape, "T", None))
        self._set(center=as_finite(center, "The center", (None,)))
        self._set(shape=as_finite(shape, "The shape", (self.dim, self.dim)))
        self._to_unit_ball()

    def _to_unit_ball(self) -> Matrix:
        return inverse_scale(cholesky_factor(self.shape, "The shape", self.dim))

    def _margin(self, points: Matrix) -> Vector:
        matrix = self._to_unit_ball()
        return (1 - np.linalg.norm((points - self.center) @ matrix.T, axis=1)) / np.linalg.norm(matrix, 2)


def signed_distance(region: Region, points: Matrix) -> Vector:
    """Return each point's distance from the boundary, or a lower bound on it: positive inside, negative outside."""
    return region._margin(points)


def slabs_of(region: Slabs) -> tuple[Matrix, Vector, Vector]:
    """Return the matrix and the limits in ``lower <= matrix @ x <= upper``."""
    return region._slabs()


def unit_ball_map(region: Round) -> Matrix:
    """Return the matrix in ``|matrix @ (x - center)| <= 1``."""
    return region._to_unit_ball()


def narrowed(region: Region) -> tuple[list[int], Region]:
    """Return the coordinates that a region limits, and the same region on those alone."""
    if isinstance(region, Complement):
        columns, inner = narrowed(region.region)
        return columns, ~inner
    if not isinstance(region, Slabs):
        return list(range(region.dim)), region
    matrix, lower, upper = region._slabs()
    rows = (lower > -np.inf) | (upper < np.inf)
    columns = np.flatnonzero(matrix[rows].any(axis=0)).tolist()
    if not columns:
        return [0], Box([-np.inf], [np.inf])
    if isinstance(region, Box):
        return columns, Box(lower[columns], upper[columns])
    return columns, Polytope(matrix[rows][:, columns], upper[rows])


def check_region(region: Any, dim: int, names: Names = None) -> None:
    if not isinstance(region, Region):
        raise InputError(f"Expected a region such as Box, Ball or HalfSpace, not {type(region).__name__}.")
    if region.dim != dim:
        raise InputError(
            f"The region is {region.dim}-D and the density {dim}-D. "
            "Take a marginal first, or give the other dimensions infinite limits."
        )
    labels = region._labels
    if names and labels and [s.strip().casefold() for s in labels] != [s.strip().casefold() for s in names]:
        raise InputError(
            f"The region is labelled {list(labels)} and the density {list(names)}. Build the region from "
            f"values[{list(names)}], or from plain arrays to pair them by position."
        )
