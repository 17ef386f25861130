"""Products of polynomials that are orthonormal under each input's own law, and which of them are worth trying."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations, pairwise
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, frozen

HIGHEST_DEGREE = 14
"""Enough for two periods of a sine. Higher degrees swing too wildly just beyond the runs."""
_EXHAUSTED = 1e-7
"""An input with k values has no polynomial of degree k: what is left of it is smaller than this."""
_BOUNDED, _OWN_NORMAL = 0.75, 0.8
"""An input is bounded if its draws reach less than this share as far as a normal's: a uniform one reaches half as
far. The normal that it is a function of is known by a correlation above the second."""
_MOST_FACTORS = 4
"""A few hundred runs cannot pick out a term in more inputs than this."""


@dataclass(frozen=True, eq=False)
class Families:
    """For each of d features, the recurrence ``norm_k p_(k+1) = (x - shift_k) p_k - norm_(k-1) p_(k-1)``.

    Both arrays are ``(HIGHEST_DEGREE, d)``. An infinite norm ends a family: its later polynomials are 0. A feature
    that is `squashed` is a standard normal, and x is the uniform variable that has its quantiles.
    """

    shifts: Matrix
    norms: Matrix
    squashed: Mask

    @classmethod
    def hermite(cls, dim: int) -> "Families":
        roots = np.sqrt(np.arange(1.0, HIGHEST_DEGREE + 1))
        return cls(np.zeros((HIGHEST_DEGREE, dim)), np.outer(roots, np.ones(dim)), np.zeros(dim, bool))

    @classmethod
    def of(cls, draws: Matrix) -> "Families":
        """Return the families of the columns of some draws, by Stieltjes' procedure."""
        shifts, norms = np.zeros((2, HIGHEST_DEGREE, draws.shape[1]))
        current, below = np.ones(draws.shape), np.zeros(draws.shape)
        for k in range(HIGHEST_DEGREE):
            shifts[k] = np.einsum("nd,nd,nd->d", draws, current, current) / len(draws)
            following = (draws - shifts[k]) * current - below
            size = np.sqrt(np.einsum("nd,nd->d", following, following) / len(draws))
            norms[k] = np.where(size > _EXHAUSTED, size, np.inf)
            current, below = following / norms[k], size * current
        return cls(shifts, norms, np.zeros(draws.shape[1], bool))

    @classmethod
    def behind(cls, normals: Matrix, inputs: Matrix) -> "Families":
        """Return Hermite's families for the normals behind some draws, but Legendre's for those of bounded inputs.

        A model is flat in the far tails of such a normal, where a long Hermite series would swing wildly.
        """
        inputs = inputs[:, np.ptp(inputs, axis=0) > 0]
        standard = (inputs - inputs.mean(axis=0)) / inputs.std(axis=0)
        bounded = np.abs(standard).max(axis=0) < _BOUNDED * np.abs(normals).max()
        squashed = (np.abs(normals.T @ standard[:, bounded]) / len(normals) > _OWN_NORMAL).any(axis=1)
        hermite, k = cls.hermite(normals.shape[1]), np.arange(1.0, HIGHEST_DEGREE + 1)[:, None]
        return cls(hermite.shifts, np.where(squashed, k / np.sqrt(4 * k * k - 1), hermite.norms), squashed)

    def take(self, columns: Indices) -> "Families":
        return Families(self.shifts[:, columns], self.norms[:, columns], self.squashed[columns])

    def table(self, features: Matrix, degree: int) -> Array:
        """Return the polynomials up to a degree at ``(n, d)`` features, as ``(degree + 1, d, n)``."""
        values, x = np.ones((degree + 1, *features.T.shape)), features.T.copy()
        x[self.squashed] = special.erf(x[self.squashed] / np.sqrt(2))
        lower = np.where(np.isfinite(self.norms), self.norms, 0.0)
        for k in range(degree):
            row = np.multiply(x - self.shifts[k, :, None], values[k], out=values[k + 1])
            if k:
                row -= lower[k - 1, :, None] * values[k - 1]
            row /= self.norms[k, :, None]
        return values


class Terms(NamedTuple):
    """Products of polynomials, one a row: in the features `axes`, of the `degrees`. Spare factors have degree 0."""

    axes: Indices
    degrees: Indices

    def take(self, rows: Indices) -> "Terms":
        factors = max(int(np.count_nonzero(self.degrees[rows], axis=1).max()), 1)
        return Terms(self.axes[rows, :factors], self.degrees[rows, :factors])

    def at(self, families: Families, features: Matrix) -> Matrix:
        """Return the ``(terms, n)`` values."""
        used, places = np.unique(self.axes, return_inverse=True)
        places, table = (
            places.reshape(self.axes.shape),
            families.take(used).table(features[:, used], int(self.degrees.max())),
        )
        values = table[self.degrees[:, 0], places[:, 0]]
        for axes, degrees in zip(places.T[1:], self.degrees.T[1:], strict=True):
            rows = np.flatnonzero(degrees)
            values[rows] *= table[degrees[rows], axes[rows]]
        return values


def _shell(dim: int, factors: int, degree: int) -> Terms:
    """Return every term of this total degree in exactly so many features."""
    cuts = [(0, *inner, degree) for inner in combinations(range(1, degree), factors - 1)]
    degrees = np.array([[b - a for a, b in pairwise(each)] for each in cuts])
    axes = np.array(list(combinations(range(dim), factors)))
    spare = ((0, 0), (0, _MOST_FACTORS - factors))
    return Terms(
        np.pad(np.repeat(axes, len(degrees), axis=0), spare), np.pad(np.tile(degrees, (len(axes), 1)), spare)
    )


@lru_cache(maxsize=8)
def candidates(dim: int, most: int) -> tuple[Terms, Vector]:
    """Return the constant and up to `most` more terms, plainest first; and for each, how many are as plain.

    A term is plainer the fewer terms there are with as few factors and as low a degree.
    """
    kinds = sorted(
        (sum(comb(dim, f) * comb(degree, f) for f in range(1, factors + 1)), factors, degree)
        for factors in range(1, min(dim, _MOST_FACTORS) + 1)
        for degree in range(factors, HIGHEST_DEGREE + 1)
    )
    shells, ranks = [Terms(*np.zeros((2, 1, _MOST_FACTORS), np.intp))], [1]
    for rank, factors, degree in kinds:
        if len(ranks) + (size := comb(dim, factors) * comb(degree - 1, factors - 1)) <= most + 1:
            shells.append(_shell(dim, factors, degree))
            ranks += [rank] * size
    return Terms(*(frozen(np.vstack(each)) for each in zip(*shells, strict=True))), frozen(
        np.array(ranks, float)
    )


def additive(dim: int, degree: int) -> Terms:
    """Return the constant, and then each feature's own polynomial of each degree in turn."""
    axes, degrees = np.tile(np.arange(dim), degree), np.repeat(np.arange(1, degree + 1), dim)
    return Terms(np.append(0, axes)[:, None], np.append(0, degrees)[:, None])
