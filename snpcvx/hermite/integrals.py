"""Integrals of ``phi(z) h_m(z) h_n(z)`` over an interval, accurate in the tails and on thin intervals.

The upper tail beyond x is ``[m == n] Phi(-x) + phi(x) E_mn(x)``. Hermite's differential equation gives
``E_mn = (h_m' h_n - h_m h_n') / (m - n)`` off the diagonal, and ``E_nn = sum_(k<=n) h_k h_(k-1) / sqrt(k)``.
This equals the paper's sum over the product formula, whose terms cancel badly at high orders.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Mask, Matrix, Vector
from snpcvx.hermite.basis import table

REACH = 60.0
"""Beyond this many deviations every density of the family underflows."""

_NODES, _WEIGHTS = special.roots_sh_legendre(8)


def _functions(x: Array, order: int) -> Array:
    """Return ``sqrt(phi(x)) h_n(x)``, which is bounded where its factors are not."""
    return table(x, order) * ((2 * np.pi) ** -0.25 * np.exp(-x * x / 4))


def _edge(x: Vector, order: int) -> tuple[Matrix, Matrix, Matrix]:
    """Return ``sqrt(phi) h``, ``sqrt(phi) h'`` and the diagonal of ``phi E``."""
    values = _functions(x, order)
    roots = np.sqrt(np.arange(1.0, order + 1))[:, None]
    slopes, diagonal = np.zeros_like(values), np.zeros_like(values)
    slopes[1:] = roots * values[:-1]
    diagonal[1:] = np.cumsum(values[1:] * values[:-1] / roots, axis=0)
    return values, slopes, diagonal


@lru_cache(maxsize=64)
def _inverse_gaps(order: int) -> Matrix:
    gaps = np.subtract.outer(np.arange(order + 1.0), np.arange(order + 1.0))
    return np.divide(1.0, gaps, out=np.zeros_like(gaps), where=gaps != 0)


def normal_mass(lower: Array, upper: Array) -> Array:
    """Return ``Phi(upper) - Phi(lower)``, taken in whichever tail keeps its digits."""
    sign = np.where(lower > 0, -1.0, 1.0)
    return sign * (special.ndtr(sign * upper) - special.ndtr(sign * lower))


def _thin_rule(lower: Vector, width: Vector, order: int) -> tuple[Mask, Array, Matrix]:
    """Find the intervals on which two tails would cancel; there a short Gauss rule is exact to rounding."""
    thin = (width > 0) & (width * (1 + np.abs(lower) + 2 * np.sqrt(order)) < 0.05)
    nodes = lower[thin, None] + width[thin, None] * _NODES
    return thin, _functions(nodes, order), width[thin, None] * _WEIGHTS


def interval_matrix(lower: Vector, upper: Vector, order: int, width: Vector) -> Array:
    """Return the ``(n, order + 1, order + 1)`` integrals over n intervals of the given widths."""
    lower, upper = np.clip(lower, -REACH, REACH), np.clip(upper, -REACH, REACH)
    identity = np.eye(order + 1)
    result = normal_mass(lower, upper)[:, None, None] * identity
    for sign, x in ((1, lower), (-1, upper)):
        values, slopes, diagonal = _edge(x, order)
        half = np.einsum("mi,ni,mn->imn", slopes, values, _inverse_gaps(order))
        result += sign * (half + half.transpose(0, 2, 1) + diagonal.T[:, :, None] * identity)
    thin, functions, weights = _thin_rule(lower, width, order)
    result[thin] = np.einsum("mik,nik,ik->imn", functions, functions, weights)
    return result


def interval_mass(series: Array, lower: Vector, upper: Vector, width: Vector | None = None) -> Array:
    """Integrate ``phi`` times a sum of squares over n intervals.

    `series` is ``(order + 1, ..., r, n)``, and the result ``(..., n)``. Pass `width` if it is known to more
    digits than ``upper - lower``.
    """
    order = len(series) - 1
    lower, upper = np.clip(lower, -REACH, REACH), np.clip(upper, -REACH, REACH)
    width = upper - lower if width is None else width
    shape = (order + 1, *[1] * (series.ndim - 2), len(lower))
    squares = np.square(series).sum(axis=-2)
    mass = squares.sum(axis=0) * normal_mass(lower, upper)
    for sign, x in ((1, lower), (-1, upper)):
        if order and not np.all(np.abs(x) == REACH):
            values, slopes, diagonal = _edge(x, order)
            coupled = np.tensordot(_inverse_gaps(order), series * values.reshape(shape), axes=1)
            cross = (series * slopes.reshape(shape) * coupled).sum(axis=(0, -2))
            mass += sign * (2 * cross + np.einsum("m...i,mi->...i", squares, diagonal))
    thin, functions, weights = _thin_rule(lower, width, order)
    if thin.any():
        chosen = series[..., thin]
        at_nodes = np.einsum("m...i,mik->...ik", chosen, functions)
        mass[..., thin] = (np.square(at_nodes) * weights).sum(axis=(-3, -1))
    return np.where(width > 0, np.maximum(mass, 0.0), 0.0)


def line_density(series: Array, x: Vector) -> Vector:
    """Return ``phi`` times the sum of squares of ``(order + 1, r, n)`` series, each at its own point."""
    functions = _functions(np.clip(x, -REACH, REACH), len(series) - 1)
    return np.square((series * functions[:, None]).sum(axis=0)).sum(axis=0)


class LineForms:
    """k sums of squares on a line, each to be integrated over many intervals.

    ``phi E`` is a quadratic form in the Hermite functions, so the work at a point does not grow with the number
    of squares. `series` is ``(k, order + 1, r)``, and points are ``(k, n)``.
    """

    def __init__(self, series: Array) -> None:
        self.series, self.order = series, series.shape[1] - 1
        self._gram = series @ series.mT
        roots, squares = np.sqrt(np.arange(1.0, self.order + 1)), np.linalg.diagonal(self._gram)
        self._edge = np.zeros_like(self._gram)
        self._edge[:, :-1] = 2 * roots[:, None] * (self._gram * _inverse_gaps(self.order))[:, 1:]
        steps = np.arange(self.order)
        self._edge[:, steps, steps + 1] += np.cumsum(squares[:, :0:-1], axis=1)[:, ::-1] / roots
        self._total = squares.sum(axis=1, keepdims=True)

    def _at(self, x: Matrix) -> Array:
        return _functions(x, self.order).transpose(1, 0, 2)

    def _beyond(self, functions: Array) -> Matrix:
        return np.einsum("kmn,kmn->kn", self._edge @ functions, functions)

    def below(self, x: Matrix) -> tuple[Matrix, Matrix]:
        """Return the mass below each point, and the density there."""
        functions = self._at(x := np.clip(x, -REACH, REACH))
        mass = self._total * special.ndtr(x) - self._beyond(functions)
        return np.maximum(mass, 0.0), np.square(self.series.mT @ functions).sum(axis=1)

    def between(self, lower: Matrix, upper: Matrix, width: Matrix) -> Matrix:
        """Return the mass of each interval, whose width may be known to more digits than its ends."""
        lower, upper = np.clip(lower, -REACH, REACH), np.clip(upper, -REACH, REACH)
        mass = self._total * normal_mass(lower, upper)
        for sign, x in ((1, lower), (-1, upper)):
            if self.order and not np.all(np.abs(x) == REACH):
                mass += sign * self._beyond(self._at(x))
        thin, functions, weights = _thin_rule(lower, width, self.order)
        if thin.any():
            at_nodes = self.series[np.nonzero(thin)[0]].mT @ functions.transpose(1, 0, 2)
            mass[thin] = np.einsum("irk,irk,ik->i", at_nodes, at_nodes, weights)
        return np.where(width > 0, np.maximum(mass, 0.0), 0.0)
