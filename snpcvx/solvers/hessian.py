"""Half the Hessian of a sign pattern, ``B diag(curvature) B' + diag(ridge)``, kept factorised between steps."""

import numpy as np
from scipy.linalg import blas

from snpcvx._arrays import Matrix, Vector
from snpcvx.solvers.signed import SignedProblem
from snpcvx.solvers.solution import ACCURACY

_WORTH_UPDATING = 200_000
"""Below this many entries in the basis, a whole new Gram product costs less than the bookkeeping."""
_ROUNDING = 1e-10
"""The share of a large objective that is added to the `ACCURACY`, since its last digits are rounding."""


class Hessian:
    """After `refresh`, `curvature` holds the values that the factor stands for, and `solve` applies its inverse."""

    def __init__(self, signed: SignedProblem) -> None:
        self.signed = signed
        self.curvature: Vector = np.empty(0)
        self._gram: Matrix = np.empty((0, 0))
        self._factor: Matrix = np.empty((0, 0))

    def refresh(self, curvature: Vector) -> bool:
        """Move to a new curvature, or near it. Return False if the matrix has overflowed."""
        if self._update(curvature):
            return True
        self.curvature = curvature
        for precise, shift in ((False, 0.0), (True, 1e-15), (True, 1e-12), (True, 1e-6)):
            self._gram = self.signed.design.gram(curvature, precise=precise)
            if self._factorise(shift):
                return True
        return False

    def _update(self, curvature: Vector) -> bool:
        """Correct only the samples whose curvature has moved; in the later steps they are a few in the tails."""
        design = self.signed.design
        if design.n * design.size < _WORTH_UPDATING or not self.curvature.size:
            return False
        change = curvature - self.curvature
        moved = np.flatnonzero(np.abs(change) > 0.03 * curvature)
        if len(moved) > design.n // 8 or -change @ design.norms**2 > 1e6:
            return False
        self.curvature = self.curvature.copy()
        self.curvature[moved] = curvature[moved]
        for start in range(0, len(moved), 2048):
            rows = moved[start : start + 2048]
            columns = design.columns(rows)
            self._gram += (columns * change[rows]) @ columns.T
        return not len(moved) or self._factorise(0.0)

    def _factorise(self, shift: float) -> bool:
        free = self.signed.free
        matrix = self._gram[free, free].copy()
        diagonal = np.einsum("ii->i", matrix)
        diagonal += self.signed.ridge[free] + shift * diagonal.max()
        try:
            # Both transposes give LAPACK and BLAS the layout that they read without reordering.
            self._factor = np.linalg.cholesky(matrix.T).T
        except np.linalg.LinAlgError:
            return False
        return bool(np.isfinite(self._factor[-1, -1]))

    def solve(self, right: Vector) -> Vector:
        # SciPy's BLAS has threads of its own that would fight NumPy's; its triangular solve starts none.
        free, step = self.signed.free, np.zeros(len(right))
        step[free] = blas.dtrsv(self._factor, blas.dtrsv(self._factor, right[free], trans=1))
        return step


def is_optimal(signed: SignedProblem, c: Vector, forces: Vector | None = None) -> bool:
    """Test the Newton decrement, which measures the objective's distance from its minimum."""
    margins, hessian = signed.margins(c), Hessian(signed)
    half = signed.half_gradient(c, margins, forces)
    return hessian.refresh(signed.weights / margins / margins) and bool(
        half @ hessian.solve(half) < ACCURACY + _ROUNDING * (c @ c)
    )


class StackedHessian(Hessian):
    """The Hessians of a stack of small problems."""

    def refresh(self, curvature: Matrix) -> bool:
        self.curvature, self._gram = curvature, self.signed.design.gram(curvature)
        diagonal = np.einsum("pii->pi", self._gram)
        diagonal += self.signed.ridge + 1e-14 * diagonal
        return bool(np.isfinite(diagonal).all())

    def solve(self, right: Matrix) -> Matrix:
        return np.linalg.solve(self._gram, right[..., None])[..., 0]
