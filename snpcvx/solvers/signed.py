"""The convex problem behind both the relaxation and the exact form."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Vector
from snpcvx.hermite.design import Design
from snpcvx.hermite.indices import degrees
from snpcvx.solvers.solution import Status


@dataclass(frozen=True, eq=False)
class SignedProblem:
    """Minimise ``-2 sum_i w_i log(s_i c'h_i) + c' diag(ridge) c`` over orthonormal coefficients c.

    With `pinned`, ``c[0] = 1``: that is the paper's relaxation. Without, it is the exact form. With a
    `StackedDesign` it is many exact forms on their positive sign patterns, and the arrays have a row for each.
    """

    design: Design
    weights: Vector
    signs: Vector | float
    ridge: Vector
    pinned: bool = False

    @property
    def free(self) -> slice:
        return slice(int(self.pinned), None)

    def margins(self, coefficients: Vector) -> Vector:
        return self.signs * self.design.apply(coefficients)

    def pull(self, multipliers: Vector) -> Vector:
        """Return ``sum_i multipliers_i s_i h_i``."""
        return self.design.adjoint(self.signs * multipliers)

    def is_empty(self, suspicion: Vector) -> bool:
        """Seek Farkas' proof among the most suspect samples: a convex combination of their rows that is zero."""
        from scipy import optimize

        design = self.design
        suspects = np.argsort(suspicion * design.norms)[-max(20 * design.size, 2000) :]
        rows = design.columns(suspects) * (self.signs / design.norms)[suspects]
        if self.pinned:
            rows = np.column_stack([rows, np.eye(design.size, 1)])
        system = np.vstack([np.ones(rows.shape[1]), rows])
        try:
            combination, _ = optimize.nnls(system, np.eye(1, len(system))[0], maxiter=30 * len(system))
        except RuntimeError:
            return False
        return bool(np.linalg.norm(rows @ combination) < 1e-7 * combination.sum())

    def gradient_norm(self, coefficients: Vector | None) -> float:
        if coefficients is None:
            return np.inf
        half = self.ridge * coefficients - self.pull(self.weights / self.margins(coefficients))
        return 2 * float(np.linalg.norm(half[self.free]))


def degree_ridge(design: Design, penalty: float | Vector) -> Vector:
    """Return the ridge that adds ``penalty * sum |a| c_a^2`` to the exact form."""
    return 1 + penalty * degrees(design.dim, design.order)[design.kept].astype(float)


class Outcome(NamedTuple):
    """What a solver found: the coefficients are None unless they give the signs asked for."""

    coefficients: Vector | None
    status: Status
    iterations: int
