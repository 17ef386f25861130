"""Least squares on Gaussian radial bases, for far more examples than a Gaussian process could take."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from snpcvx._arrays import Indices, Matrix, squared_distances
from snpcvx.surrogates.families import Expansion, bell, hermite_terms


def spread_out(points: Matrix, count: int) -> Indices:
    """Return the rows of up to `count` distinct points, each the farthest from those before it."""
    columns = points.T.copy()
    rows = [int(np.square(points - points.mean(axis=0)).sum(axis=1).argmax())]
    gaps = np.full(len(points), np.inf)
    while len(rows) < count:
        offsets = columns - columns[:, rows[-1], None]
        np.minimum(gaps, np.einsum("dn,dn->n", offsets, offsets), out=gaps)
        if not gaps[farthest := int(gaps.argmax())]:
            break
        rows.append(farthest)
    return np.array(rows)


@dataclass(frozen=True, eq=False)
class RadialProblem:
    """A polynomial of some `degree`, plus a bell about each centre in ``features @ metric``, fitted to examples.

    Wide bells are nearly dependent, and the last digits of their differences hold the fit's accuracy. Normal equations
    would lose half of those, so the problem is kept as the `triangle` of a QR factorisation, with the outputs last.
    """

    triangle: Matrix
    metric: Matrix
    centres: Matrix
    degree: int
    outputs: int

    @classmethod
    def of(
        cls, features: Matrix, outputs: Matrix, metric: Matrix, centres: Matrix, degree: int
    ) -> "RadialProblem":
        bells = bell(np.abs(squared_distances(centres, features @ metric)))
        columns = np.vstack([hermite_terms(degree, features), bells, outputs.T])
        found = linalg.qr(columns.T, mode="raw", overwrite_a=True, check_finite=False)[1]
        triangle = np.pad(found, ((0, len(columns) - len(found)), (0, 0)))
        return cls(triangle, metric, centres, degree, outputs.shape[1])

    def solved(self, ridge: float) -> Expansion:
        """Return the fit whose coefficients are penalised by `ridge` times the size of the bases. It is untested."""
        size, terms = len(self.triangle), len(self.triangle) - self.outputs
        penalty = np.eye(size) * ridge * np.linalg.norm(self.triangle[:, :terms])
        triangle = linalg.lapack.dtpqrt(size, min(size, 32), self.triangle, penalty)[0]
        solution = linalg.solve_triangular(triangle[:terms, :terms], triangle[:terms, terms:])
        trend, loads = np.split(solution, [terms - len(self.centres)])
        untested = np.empty((0, self.outputs))
        polynomial = partial(hermite_terms, self.degree)
        return Expansion(
            "radial bases", untested, polynomial, trend, self.metric, np.ones(1), bell, self.centres, loads
        )
