"""The convex problem behind both the relaxation and the exact form."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Vector, as_finite
from snpcvx._errors import InputError
from snpcvx.hermite.design import Design
from snpcvx.hermite.indices import degrees
from snpcvx.solvers.history import Step
from snpcvx.solvers.solution import Status

NO_SUCH_SIGNS = "No polynomial of this order has these signs at the samples. A higher order may have."


@dataclass(frozen=True, eq=False)
class SignedProblem:
    """Minimise ``-2 sum_i w_i log(s_i c'h_i) + c' diag(ridge) c`` over orthonormal coefficients c.

    If `pinned` is not 0, ``c[0]`` is held at it: 1 gives the paper's relaxation. Otherwise it is the exact form.
    With a `StackedDesign` it is many exact forms on their positive sign patterns, and the arrays have a row for each.
    """

    design: Design
    weights: Vector
    signs: Vector | float
    ridge: Vector
    pinned: float = 0.0

    @property
    def free(self) -> slice:
        return slice(int(bool(self.pinned)), None)

    @property
    def gaussian(self) -> Vector:
        """The coefficients of the frame's Gaussian."""
        return np.eye(1, self.design.size)[0] * (self.pinned or 1.0)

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

    def objective(self, c: Vector | None) -> float:
        """Return the relaxed objective if the constant is pinned, and else the nonlinear one; `ridge` counts."""
        if c is None or not (margins := self.margins(c)).min() > 0:
            return np.inf
        squares = self.ridge[self.free] @ np.square(c[self.free])
        return float((squares if self.pinned else np.log(squares)) - 2 * self.weights @ np.log(margins))

    def half_gradient(self, c: Vector, margins: Vector, forces: Vector | None = None) -> Vector:
        """Return half the gradient, with any `forces` of constraints on the free coefficients; 0 if pinned."""
        half = self.ridge * c - self.pull(self.weights / margins)
        if self.pinned:
            half[0] = 0.0
        if forces is not None:
            half[self.free] += forces
        return half

    def gradient_norm(self, c: Vector | None, forces: Vector | None = None) -> float:
        if c is None or not (margins := self.margins(c)).min() > 0:
            return np.inf
        return 2 * float(np.linalg.norm(self.half_gradient(c, margins, forces)))


def degree_ridge(design: Design, penalty: float | Vector) -> Vector:
    """Return the ridge that adds ``penalty * sum |a| c_a^2`` to the squares."""
    if isinstance(penalty, float) and not penalty:
        return np.ones(design.size)
    return 1 + penalty * degrees(design.dim, design.order)[design.kept].astype(float)


def as_penalty(penalty: ArrayLike) -> float:
    if isinstance(penalty, float) and 0 <= penalty < np.inf:
        return penalty
    if (strength := float(as_finite(penalty, "The penalty", ()))) < 0:
        raise InputError(f"The penalty must be 0 or more, not {penalty!r}.")
    return strength


class Iterates:
    """The points that a solver passed through, which become steps when they are read."""

    def __init__(self, signed: SignedProblem, points: list[tuple[float, Vector]]) -> None:
        # A solution outlives its problem, and should not keep the whole basis in memory.
        self._signed, self._points = replace(signed, design=signed.design.streamed()), points

    def __iter__(self) -> Iterator[Step]:
        for iteration, (clock, c) in enumerate(self._points):
            yield Step(iteration, self._signed.objective(c), self._signed.gradient_norm(c), clock)


class Outcome(NamedTuple):
    """What a solver found: the coefficients are None unless they give the signs asked for.

    A solver that already has the gradient's length, or the series' `values` at the samples, passes them on.
    """

    coefficients: Vector | None
    status: Status
    iterations: int
    message: str = ""
    duals: tuple[Any, ...] = ()
    gradient_norm: float | None = None
    steps: Iterable[Step] | None = None
    values: Vector | None = None
