"""Integrals over an ellipsoid, by inverting a Laplace transform.

On a component's own axes the ellipsoid is ``Q(u) = sum(rate_j (u_j - centre_j)^2) <= 1``. The transform
``L(t) = E[exp(-t Q)]`` is a sum of products of one-dimensional closed forms, and the mass inside is the
integral of ``exp(t) L(t) / (2 pi i t)`` up a contour to the right of 0. To the left of 0 it is minus the mass
outside. The contour is a hyperbola through the saddle point, so that small masses keep their digits; see
Weideman and Trefethen, "Parabolic and hyperbolic contours for computing the Bromwich integral".
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Mask, Matrix, Vector
from snpcvx.density.component import Component, times
from snpcvx.density.integration.formula import ROUNDING, Integrals
from snpcvx.hermite.algebra import expectations, rotate
from snpcvx.hermite.squares import squared

_ANGLE = np.pi / 8
"""How far the hyperbola leans to the left. At twice this, the transform of a nearly normal Q would not decay."""
_STEP, _NODES = 0.07, 85
"""The trapezoid rule's error falls like ``exp(-2 pi angle / step)``, and the last node is 190 widths out."""
_LOG_RANGE, _GRID, _ROUNDS = 60.0, 32, 3
"""The saddle point is sought on a logarithmic scale, by grids that end 0.4 % apart: a tenth of its width."""

_PATH = np.sin(_ANGLE) + np.sin(1j * _STEP * np.arange(_NODES) - _ANGLE)
_SPEED = (
    1j * np.cos(1j * _STEP * np.arange(_NODES) - _ANGLE) * np.append(0.5, np.ones(_NODES - 1)) * _STEP / np.pi
)


def _saddle(rate: Matrix, pull: Matrix, power: float, outside: Mask) -> tuple[Vector, Vector]:
    """Return where the integrand is least along the real axis, and its width across it.

    `pull` is ``rate centre^2``. The series is allowed for by a higher `power` of each Gaussian factor.
    """
    pole = 0.5 / rate.max(axis=0)

    def place(s: Array) -> Array:
        return np.where(outside, -pole * special.expit(s), np.exp(s))

    low, step = np.full(len(pole), -_LOG_RANGE), 2 * _LOG_RANGE
    for _ in range(_ROUNDS):
        step /= _GRID
        t = place(low + step * np.arange(1, _GRID)[:, None])
        shrink = 1 / (1 + 2 * t * rate[:, None])
        slope = 1 - 1 / t - ((pull[:, None] * shrink + power * rate[:, None]) * shrink).sum(axis=0)
        low = low + step * (np.where(outside, slope, -slope) > 0).sum(axis=0)
    t = place(low + step / 2)
    shrink = 1 / (1 + 2 * t * rate)
    curvature = t**-2 + (2 * rate * shrink**2 * (2 * pull * shrink + power * rate)).sum(axis=0)
    return t, curvature**-0.5


def _contract(grids: Array, tables: Array, raised: Array) -> Array:
    """Sum n real grids against one ``(n, size, nodes)`` table an axis: as they are, then with each one `raised`."""
    n, size, nodes = tables[-1].shape
    both = np.concatenate([tables[-1], raised[-1]], axis=-1)
    sums = (grids.reshape(n, -1, size) @ both.view(float)).view(complex).reshape(n, -1, 2, nodes)
    for plain, other in zip(tables[-2::-1], raised[-2::-1], strict=True):
        sums = sums.reshape(n, -1, size, *sums.shape[-2:])
        new = np.einsum("nasx,nsx->nax", sums[:, :, :, 0], other)
        sums = np.einsum("nasgx,nsx->nagx", sums, plain)
        sums = np.concatenate([sums[:, :, :1], new[:, :, None], sums[:, :, 1:]], axis=2)
    return sums[:, 0]


@dataclass(frozen=True, eq=False)
class RoundFormula:
    """The set ``|matrix @ (x - center)| <= 1``."""

    matrix: Matrix
    center: Vector

    def width(self, parts: Component) -> int:
        return 4 * _NODES * ((2 * parts.order + 1) ** (parts.dim - 1) + 2 * parts.dim * (parts.order + 2))

    def gaps(self, parts: Component) -> tuple[Vector, Vector]:
        whitened, place = self.matrix @ parts.scale, (parts.mean - self.center) @ self.matrix.T
        size = np.linalg.norm(place, axis=1)
        # The first is the distance to the tangent plane that faces the mean.
        tangent = (size - 1) * size / np.linalg.norm(times(whitened.mT, place), axis=1)
        return np.where(size > 1, tangent, 0.0), (1 - size) / np.linalg.norm(whitened, 2, axis=(1, 2))

    def integrals(self, parts: Component) -> Integrals:
        dim, order, n = parts.dim, 2 * parts.order, len(parts.mean)
        left, stretch, axes = np.linalg.svd(self.matrix @ parts.scale)
        place = times(left.mT, (self.center - parts.mean) @ self.matrix.T).T
        rate, pull = np.square(stretch.T), np.square(place)
        outside = (rate + pull).sum(axis=0) < 1
        saddle, width = _saddle(rate, pull, 1 + parts.order / dim, outside)
        t = saddle[:, None] + width[:, None] * _PATH

        shrink = 1 / (1 + 2 * t * rate[..., None])
        exponents = t * pull[..., None] * shrink
        kernel = (
            np.exp(t - exponents.sum(axis=0)) * np.sqrt(shrink).prod(axis=0) * width[:, None] * _SPEED / t
        )
        mean, excess = 2 * t * (stretch.T * place)[..., None] * shrink, -2 * t * rate[..., None] * shrink
        blocks = expectations(order + 1, np.ones(mean.size), mean.reshape(1, -1), excess.reshape(1, 1, -1))
        tables = np.ascontiguousarray(np.vstack(blocks).reshape(-1, *mean.shape).transpose(1, 2, 0, 3))
        # A shift of the density turns h_n into sqrt(n + 1) h_(n+1).
        raised = tables[:, :, 1:] * np.sqrt(np.arange(1.0, order + 2))[:, None]
        grids = squared(rotate(parts.series, parts.order, axes.mT), dim, parts.order)
        terms = _contract(grids, tables[:, :, :-1], raised) * kernel[:, None]

        found, sizes = terms.sum(axis=-1).imag, np.abs(terms).sum(axis=-1)
        # Every other node makes a rule whose relative error is about the square root of this one's.
        coarse = np.abs(found - 2 * terms[..., ::2].sum(axis=-1).imag)
        errors = np.nan_to_num(coarse * (coarse / sizes)) + np.abs(terms[..., -1]) / _STEP
        norms = [np.linalg.norm(each, axis=2) for each in (tables[:, :, :-1], raised)]
        lost = np.abs(kernel) * norms[0].prod(axis=0) * np.linalg.norm(grids.reshape(n, -1), axis=1)[:, None]
        errors += ROUNDING * np.column_stack([lost.sum(axis=-1), (lost * norms[1] / norms[0]).sum(axis=-1).T])
        errors += ROUNDING * times(np.abs(terms), np.abs(t) + np.abs(exponents).sum(axis=0))

        to_user = (axes @ parts.inverse).mT
        values = np.column_stack(
            [outside + found[:, 0], ~outside - found[:, 0], times(to_user, found[:, 1:])]
        )
        return Integrals(values, np.column_stack([errors[:, [0, 0]], times(np.abs(to_user), errors[:, 1:])]))
