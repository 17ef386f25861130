"""Inputs that keep their own distributions, and are tied together by the correlations of their normal scores."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from snpcvx._arrays import Matrix, Vector, as_finite
from snpcvx.simulation.blocks import Block, linear_blocks
from snpcvx.simulation.inputs import InputLaw


@dataclass(frozen=True, eq=False)
class CorrelatedLaw(InputLaw):
    """A Gaussian copula over one normal for each column. `mixing` is the Cholesky factor of their correlations."""

    mixing: Matrix

    def from_normal(self, u: ArrayLike) -> Matrix:
        normals = as_finite(u, "The standard normals", (None, self.rank))
        # BLAS rounds a row differently as the number of rows changes, and runs are looked up by exact input.
        return super().from_normal(sum(normals[:, [k]] * column for k, column in enumerate(self.mixing.T)))

    def to_normal(self, x: Matrix) -> Matrix:
        return linalg.solve_triangular(self.mixing, super().to_normal(x).T, lower=True).T

    def blocks(self) -> list[Block]:
        return linear_blocks(self.mixing)

    def logpdf(self, x: Matrix) -> Vector:
        """For a discrete column, the copula is taken at the middle of its value's normals."""
        tie = (np.square(super().to_normal(x)) - np.square(self.to_normal(x))).sum(axis=1) / 2
        return super().logpdf(x) + tie - np.log(np.diag(self.mixing)).sum()
