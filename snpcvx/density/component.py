"""One component: a Gaussian times a sum of squared Hermite series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, as_count, as_finite, as_floats, frozen
from snpcvx._errors import InputError
from snpcvx._limits import check_dim, check_series
from snpcvx.hermite.algebra import compress, integrate_out, lowered, rotate, substitute, times_linear
from snpcvx.hermite.basis import ManySeries, evaluate
from snpcvx.hermite.indices import count, factorials, ladder, multi_indices, positions

LOG_2PI = float(np.log(2 * np.pi))


def has_full_row_rank(matrix: Matrix) -> bool:
    """Say whether the rows are independent, whatever their units."""
    size = np.abs(matrix).max(axis=1, keepdims=True)
    if len(matrix) > matrix.shape[1] or not size.all():
        return False
    return bool(np.linalg.svd(matrix / size, compute_uv=False)[-1] > 1e-14)


def as_frame(mean: ArrayLike | None, scale: ArrayLike | None, dim: int) -> tuple[Vector, Matrix]:
    """Check the frame ``x = mean + scale @ z``; the default is the identity."""
    check_dim(dim)
    centre = as_finite(np.zeros(dim) if mean is None else mean, "The frame's mean", (dim,))
    factor = as_finite(np.eye(dim) if scale is None else scale, "The frame's scale", (dim, dim))
    if not has_full_row_rank(factor):
        raise InputError(
            "The frame's scale is singular. Give a square root of a positive definite covariance."
        )
    return centre, factor


def as_series(indices: ArrayLike, theta: ArrayLike) -> tuple[int, int, Matrix]:
    """Check the paper's coefficients; return the dimension, the order and the orthonormal series."""
    given = as_floats(indices, "The indices")
    table = as_finite(given[:, None] if given.ndim == 1 else given, "The indices", (None, None))
    coefficients = as_finite(theta, "theta, one entry a row of the indices,", (len(table),))
    dim, degrees = as_count(table.shape[1], "The dimension", 1), table.sum(axis=1)
    if (
        (table < 0).any()
        or (table % 1).any()
        or not degrees.all()
        or len(np.unique(table, axis=0)) < len(table)
    ):
        raise InputError(
            "The indices must be distinct rows of whole numbers, none negative and no row all 0."
        )
    order = int(degrees.max(initial=0))
    check_series(dim, order)
    rows = table.astype(np.intp)
    series = np.eye(count(dim, order), 1)
    series[positions(rows), 0] = coefficients * np.sqrt(factorials(rows))
    return dim, order, series


def triangulate(matrix: Array) -> tuple[Array, Array]:
    """Return a lower triangular L with no negative diagonal and a rotation Q with ``matrix @ Q = [L, 0]``."""
    rotation, upper = np.linalg.qr(matrix.mT, mode="complete")
    k = min(matrix.shape[-2:])
    signs = np.where(np.linalg.diagonal(upper) < 0, -1.0, 1.0)[..., None, :]
    rotation[..., :k] *= signs
    return upper[..., :k, :].mT * signs, rotation


def inverse_scale(scale: Array) -> Array:
    """Invert a frame's scale with its rows equilibrated, so that units do not steer the pivots."""
    size = np.abs(scale).max(axis=-1, keepdims=True)
    return np.linalg.inv(scale / size) / size.mT


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its own vector."""
    return (matrices @ vectors[..., None])[..., 0]


def within_range(z: Array, order: int) -> Array:
    """Clip whitened points in place. So far out that a series would overflow, it is lost beside the Gaussian."""
    reach = 10.0 ** (120 / order)
    return np.clip(z, -reach, reach, out=z)


@dataclass(frozen=True, eq=False)
class Component:
    """The law of ``mean + scale @ z``, where z has density ``phi(z) |series' h(z)|^2``.

    `series` is ``(M, r)``, over the whole orthonormal basis of its order, and has Frobenius norm 1. With one
    more leading axis on each array this is a stack of components, which every method takes that does not say otherwise.
    """

    mean: Vector
    scale: Matrix
    order: int
    series: Matrix

    def __post_init__(self) -> None:
        for name in ("mean", "scale", "series"):
            object.__setattr__(self, name, frozen(np.array(getattr(self, name), dtype=float, order="C")))

    @classmethod
    def gaussian(cls, mean: Vector, scale: Matrix) -> "Component":
        return cls(mean, scale, 0, np.ones((1, 1)))

    @classmethod
    def normalised(cls, mean: Vector, scale: Matrix, order: int, series: Matrix) -> "Component":
        series = series / np.abs(series).max()
        return cls(mean, scale, order, series / np.linalg.norm(series))

    @property
    def dim(self) -> int:
        return self.mean.shape[-1]

    @cached_property
    def inverse(self) -> Matrix:
        return inverse_scale(self.scale)

    def take(self, rows: int | slice | Indices | Mask) -> "Component":
        """Return one component of a stack, or a stack of some."""
        return Component(self.mean[rows], self.scale[rows], self.order, self.series[rows])

    @cached_property
    def log_peak(self) -> Array:
        """The log-density of the Gaussian factor at its mean."""
        size = np.abs(self.scale).max(axis=-1)
        log_volume = np.log(size).sum(axis=-1) + np.linalg.slogdet(self.scale / size[..., None])[1]
        return -log_volume - self.dim * LOG_2PI / 2

    def whiten(self, points: Matrix) -> Array:
        """Return ``(n, d)`` points as ``(d, n)`` whitened columns."""
        return self.inverse @ (points.T - self.mean[..., None])

    @cached_property
    def whitened_moments(self) -> tuple[Array, Array]:
        """The mean and covariance of z, from ``z = d/dz + (d/dz)'`` on the coefficients."""
        raised, roots = ladder(self.dim, self.order)
        shape = (*self.mean.shape, -1)
        once = lowered(self.series, self.dim, self.order)
        up = np.zeros_like(once)
        up[..., np.arange(self.dim)[:, None], raised, :] = (
            self.series[..., None, : raised.shape[1], :] * roots[:, :, None]
        )
        once, up = once.reshape(shape), up.reshape(shape)
        mean = 2 * times(once, self.series.reshape(*shape[:-2], -1))
        second = np.eye(self.dim) + 2 * once @ (once + up).mT
        return mean, second - mean[..., None] * mean[..., None, :]

    def along(self, rotation: Array, keep: int) -> Array:
        """Return the series of the first `keep` coordinates of u, where ``z = rotation @ u``."""
        return integrate_out(rotate(self.series, self.order, rotation), self.dim, self.order, keep)

    def image(self, matrix: Matrix, offset: Vector) -> "Component":
        """Return the law of ``matrix @ x + offset``, for a matrix of full row rank."""
        scale, rotation = triangulate(matrix @ self.scale)
        return Component(self.mean @ matrix.T + offset, scale, self.order, self.along(rotation, len(matrix)))

    def in_frame(self, mean: Vector | float, inverse: Matrix, target: Vector | float = 0.0) -> "Component":
        """Return the law of ``target + inverse @ (x - mean)``, keeping the series as they are."""
        return replace(self, mean=target + (self.mean - mean) @ inverse.T, scale=inverse @ self.scale)

    def logpdf(self, points: Matrix) -> Vector:
        """Return the log-density of a single component."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            z = self.whiten(points)
            result = self.log_peak - 0.5 * np.einsum("dn,dn->n", z, z)
            if self.order:
                values = evaluate(self.series, within_range(z, self.order), self.order)
                result += np.log(np.einsum("rn,rn->n", values, values))
        result[np.isnan(result)] = -np.inf
        return result

    def moment(self, powers: Sequence[int]) -> float:
        """Return ``E[prod x_j ** powers_j]`` of a single component."""
        return float(np.vdot(*self.moment_factors(powers)))

    def moment_factors(self, powers: Sequence[int]) -> tuple[Matrix, Matrix]:
        """Return the series times each half of ``prod x_j ** powers_j``, whose inner product is that moment.

        It takes a single component.
        """
        sides, orders = [self.series, self.series], [self.order, self.order]
        for step, axis in enumerate(np.repeat(np.arange(self.dim), powers)):
            side = step % 2
            sides[side] = times_linear(
                sides[side], orders[side], self.scale[axis, :, None], self.mean[[axis]]
            )
            orders[side] += 1
        return sides[0][: len(sides[1])], sides[1]

    def importance_draws(self, normals: Array) -> tuple[Array, Matrix]:
        """Turn ``(d, J, n)`` standard normals into ``(J, n, d)`` points of Gaussians as wide as a stack's laws.

        Return also their weights, each row of which is on a scale of its own.
        """
        z = normals
        ratios: Matrix = np.ones(normals.shape[1:])
        if self.order:
            widening = 2 * np.square(self.series).sum(axis=2) @ multi_indices(self.dim, self.order)
            z = normals * np.sqrt(1 + widening).T[..., None]
            squares = ManySeries(self.series, self.dim, self.order).squares(np.arange(len(widening)), z)
            ratios = (squares + 1e-300) * np.exp(np.einsum("djn,djn,jd->jn", normals, normals, widening / -2))
        return self.mean[:, None] + z.transpose(1, 2, 0) @ self.scale.mT, ratios

    def restricted(
        self, mean: Array, scale: Array, matrix: Array, offset: Array
    ) -> tuple[Array, "Component"]:
        """Put ``z = offset + matrix @ u`` into the series; return their log mass and the law in a new frame.

        Where the series vanish or overflow, the log mass is minus infinity and the law means nothing.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            series = substitute(self.series, self.order, matrix, offset)
        size = np.abs(series).max(axis=(-2, -1), keepdims=True)
        possible = (size > 0) & (size < np.inf)
        size = np.where(possible, size, 1.0)
        series = np.where(possible, series / size, 1.0)
        norm = np.sqrt(np.square(series).sum(axis=(-2, -1), keepdims=True))
        log_mass = np.where(possible, 2 * (np.log(size) + np.log(norm)), -np.inf)[..., 0, 0]
        return log_mass, Component(mean, scale, self.order, compress(series / norm))

    def given(self, known: list[int], values: Vector) -> tuple[Array, "Component"]:
        """Return the log-density of the `known` coordinates at `values`, and the law of the others there."""
        k = len(known)
        others = [j for j in range(self.dim) if j not in known]
        scale, rotation = triangulate(self.scale[..., known + others, :])
        log_volume = np.log(np.linalg.diagonal(scale)[..., :k]).sum(axis=-1)
        with np.errstate(over="ignore", invalid="ignore"):
            u = times(inverse_scale(scale[..., :k, :k]), values - self.mean[..., known])
            frame = self.mean[..., others] + times(scale[..., k:, :k], u), scale[..., k:, k:]
            log_mass, law = self.restricted(*frame, rotation[..., k:], times(rotation[..., :k], u))
            return log_mass - (np.square(u).sum(axis=-1) + k * LOG_2PI) / 2 - log_volume, law


def log_sum(logs: Array) -> Array:
    """Return ``log(sum(exp(logs)))`` over the first axis; several times faster than SciPy's general one."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(np.maximum(logs - np.maximum(top, -np.finfo(float).max), -100)).sum(axis=0))
