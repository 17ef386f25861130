"""The log-density of many components at many points.

Most components are negligible at any one point. One matrix product bounds them all, and only the pairs of a
component and a point that pass the bound are evaluated.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, row_blocks
from snpcvx.density.component import Component, log_sum, times, within_range
from snpcvx.hermite.basis import ManySeries
from snpcvx.hermite.indices import degrees

EXACT, ROUGH = 28.0, 7.0
"""A component is left out where it lies this many nats below the sum. That moves the sum by under 1e-12, or for
drawing by under a thousandth."""
_SLACK = 5.0
"""How far the sum may lie below the highest Gaussian factor. Points where it is lower are done again without bounds."""
_CORRELATIONS = np.geomspace(1e-3, 0.5, 12)
"""The choices for Mehler's formula. A small one bounds a series tightly far out, and a large one near its mean."""
_TILE = 128
"""Points that meet one component in one matrix product. Longer tiles mean fewer products and more padding."""
_FEW_PAIRS = 1 << 13
"""Below this many pairs, finding those that matter costs more than evaluating all."""
_BOUNDS, _PAIRS = 1 << 21, 1 << 17
"""The bounds that are held at once, to fill the tiles; and the numbers for pairs, to stay in the cache."""


def envelope(parts: Component) -> tuple[Vector, Vector]:
    """Return a and b for each component of a stack, such that ``log P(z)^2 <= a + b |z|^2`` everywhere.

    By Cauchy-Schwarz and Mehler's formula, for any correlation r between 0 and 1,
    ``P(z)^2 <= sum(c_a^2 r^-|a|) (1 - r^2)^(-d/2) exp(r |z|^2 / (1 + r))``.
    """
    if not parts.order:
        return np.zeros(len(parts.mean)), np.zeros(len(parts.mean))
    r = _CORRELATIONS
    sizes = np.square(parts.series).sum(axis=-1) @ r ** -degrees(parts.dim, parts.order)[:, None]
    heights, slopes = np.log(sizes) - parts.dim / 2 * np.log1p(-r * r), r / (1 + r)
    best = np.argmin((EXACT + _SLACK + heights) / (0.5 - slopes), axis=1)
    return heights[np.arange(len(best)), best], slopes[best]


def _tiles(wanted: Mask) -> tuple[Indices, Indices]:
    """Deal the wanted columns of each row into tiles. Return their rows, and their columns padded with -1."""
    width = wanted.shape[1]
    flat = np.flatnonzero(wanted)
    counts = np.diff(np.searchsorted(flat, width * np.arange(len(wanted) + 1)))
    tiles = -(-counts // _TILE)
    owner = np.repeat(np.arange(len(wanted)), tiles)
    left = counts[owner] - _TILE * (np.arange(len(owner)) - (np.cumsum(tiles) - tiles)[owner])
    columns = np.repeat(owner * width - 1, _TILE).reshape(-1, _TILE)
    columns[np.arange(_TILE) < left[:, None]] = flat
    columns -= width * owner[:, None]
    return owner, columns


class _Terms:
    """The weighted components of one stack."""

    def __init__(self, weights: Vector, parts: Component) -> None:
        self.parts, self.log_peak = parts, np.log(weights) + parts.log_peak
        self.series = ManySeries(parts.series, parts.dim, parts.order) if parts.order else None
        self.width = 2 * parts.dim + (self.series.width if self.series else 0)

    def factors(self, owner: Indices, x: Array) -> tuple[Matrix, Matrix | None]:
        """Return the log of the Gaussian factor, and the sum of squares, at ``(d, tiles, n)`` points."""
        x = x - self.parts.mean[owner].T[:, :, None]
        z = np.empty(x.shape)
        np.matmul(self.parts.inverse[owner], x.transpose(1, 0, 2), out=z.transpose(1, 0, 2))
        logs = np.einsum("dtn,dtn->tn", z, z)
        logs *= -0.5
        logs += self.log_peak[owner, None]
        return logs, self.series.squares(owner, within_range(z, self.parts.order)) if self.series else None

    def logs(self, x: Matrix) -> Matrix:
        """Return the log of every term at ``(d, n)`` points."""
        logs, squares = self.factors(np.arange(len(self.log_peak)), x[:, None])
        return logs if squares is None else logs + np.log(squares)

    def total(self, x: Matrix, wanted: Mask, top: Vector) -> Vector:
        """Return the sum of the wanted terms at each point, over ``exp(top)``."""
        owner, columns = _tiles(wanted)
        terms = np.empty(columns.shape)
        for block in row_blocks(len(owner), _TILE * self.width, 2 * _PAIRS):
            logs, squares = self.factors(owner[block], x.take(columns[block], axis=1, mode="wrap"))
            logs -= top.take(columns[block], mode="wrap")
            np.exp(logs, out=terms[block])
            if squares is not None:
                terms[block] *= squares
        columns += 1
        return np.asarray(np.bincount(columns.ravel(), terms.ravel(), len(top) + 1)[1:], dtype=float)


class Evaluator:
    """The log-density of a mixture, given the weights and the components of each stack."""

    def __init__(self, stacks: Sequence[tuple[Vector, Component]]) -> None:
        self._stacks = [_Terms(*stack) for stack in stacks]
        self._size = sum(len(weights) for weights, _ in stacks)
        # The bounds are polynomials about the heaviest component, where they keep the most digits.
        weights, parts = max(stacks, key=lambda stack: stack[0].max())
        heaviest = int(weights.argmax())
        self._origin, self._scale = parts.mean[heaviest], parts.scale[heaviest]
        self._inverse = parts.inverse[heaviest]
        self._pairs = np.triu_indices(parts.dim + 1)

    @cached_property
    def _quadratics(self) -> tuple[Matrix, list[Matrix]]:
        """The coefficients of the components' log Gaussian factors, and by stack those of bounds on the log terms."""
        factors: list[Matrix] = []
        bounds: list[Matrix] = []
        for terms in self._stacks:
            parts, (height, slope) = terms.parts, envelope(terms.parts)
            offset, identity = times(parts.inverse, self._origin - parts.mean), np.eye(parts.dim + 1)
            whitening = np.concatenate([parts.inverse @ self._scale, offset[..., None]], axis=-1)
            # Rounding must not lower a bound, however narrow the component.
            shrunk = 2 - identity * (1 + 16 * parts.dim**2 * np.finfo(float).eps)
            squares = (whitening.mT @ whitening * shrunk)[:, *self._pairs]
            factors.append(-0.5 * squares)
            factors[-1][:, -1] += terms.log_peak
            bounds.append(factors[-1] + slope[:, None] * squares)
            bounds[-1][:, -1] += height
        return np.vstack(factors), bounds

    def log_terms(self, x: Matrix) -> Matrix:
        """Return the log of every term at ``(d, n)`` points, stack after stack."""
        result = np.empty((self._size, x.shape[1]))
        width = sum(len(terms.log_peak) * terms.width for terms in self._stacks)
        with np.errstate(all="ignore"):
            for block in row_blocks(x.shape[1], width, 8 * _PAIRS):
                np.concatenate([terms.logs(x[:, block]) for terms in self._stacks], out=result[:, block])
        return np.fmax(result, -np.inf, out=result)

    def _screened(self, x: Matrix, lost: float) -> Vector:
        u = np.vstack([self._inverse @ (x - self._origin[:, None]), np.ones(x.shape[1])])
        monomials, (factors, bounds) = u[self._pairs[0]] * u[self._pairs[1]], self._quadratics
        top = (factors @ monomials).max(axis=0)
        floor, total = top - (lost + _SLACK), np.zeros(len(top))
        for terms, bound in zip(self._stacks, bounds, strict=True):
            total += terms.total(x, bound @ monomials > floor, top)
        logs = np.log(total)
        result = top + logs
        if (again := ~((logs > -_SLACK) & np.isfinite(result))).any():
            result[again] = log_sum(self.log_terms(x[:, again]))
        return result

    def logpdf(self, points: Matrix, lost: float) -> Vector:
        result, size = np.empty(len(points)), self._size
        with np.errstate(all="ignore"):
            for block in row_blocks(len(points), max(size, len(self._pairs[0]), 16), _BOUNDS):
                x = np.ascontiguousarray(points[block].T)
                few = size * x.shape[1] <= _FEW_PAIRS
                result[block] = log_sum(self.log_terms(x)) if few else self._screened(x, lost)
        return result
