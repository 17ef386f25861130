"""What every stage returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from snpcvx._arrays import Vector
from snpcvx.density import Density
from snpcvx.solvers.constraints import Constraints
from snpcvx.solvers.history import History, Step

if TYPE_CHECKING:
    import pandas as pd

    from snpcvx.solvers.shapes import Shape

ACCURACY = 1e-6
"""What ``optimal`` promises: the objective lies within this many nats of the stage's optimum."""
OPTIMAL_SLOPE = ACCURACY**0.5
"""The gradient that goes with it, since the curvature in orthonormal coefficients is at least about 1."""


class Status(StrEnum):
    """How a stage ended, judged by its own gradient and domain and not by the solver's word."""

    optimal = "optimal"
    """The objective is within about 1e-6 of the stage's optimum."""
    inaccurate = "inaccurate"
    """The point is valid, but short of the optimum."""
    infeasible = "infeasible"
    """No polynomial of this order has the required signs at the samples, and meets the constraints."""
    diverged = "diverged"
    """The objective settles while theta grows without end; the point is the last one reached."""
    failed = "failed"
    """The solver found no valid point and no proof that there is none. Try the other solver."""


@dataclass(frozen=True)
class Terms:
    """What a stage was asked beyond the likelihood."""

    penalty: float = 0.0
    constraints: Constraints | None = None
    shape: tuple[Shape, ...] = ()


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The outcome of one stage on one branch.

    Attributes
    ----------
    theta
        The coefficients in the paper's scaling, ordered as ``problem.indices``. None if the stage found no
        point; `density` is then None too, and the objectives are infinite.
    objective, relaxed_objective
        The nonlinear and the relaxed objective, both at `theta`.
    stage
        ``"relax"``, ``"refine"``, ``"exact"`` or ``"global"``.
    branch
        ``"positive"`` or ``"negative"`` if the polynomial has that sign at every sample, else ``"mixed"``.
    gradient_norm
        The length of the gradient of the stage's own objective, in the orthonormal basis. Under constraints,
        their multipliers' forces are included, so it is near 0 at any optimum.
    message
        Why the stage failed or stopped short, and what to try. It is empty if there is nothing to say.
    duals
        One for each added constraint, in order: the slope of the stage's own objective in that constraint's
        limit, as a number or an array. That objective is `relaxed_objective` for `relax`, and `objective` for
        the other stages, in each case with any penalty added.
    terms
        The penalty, constraints and shape that the stage worked under, which `refine` keeps.
    """

    theta: Vector | None
    objective: float
    relaxed_objective: float
    status: Status
    stage: str
    branch: str
    solver: str
    iterations: int
    seconds: float
    gradient_norm: float
    density: Density | None
    message: str = ""
    duals: tuple[Any, ...] = ()
    terms: Terms = Terms()
    _history: History | None = None

    @property
    def history(self) -> pd.DataFrame:
        """The ``iteration``, ``objective``, ``gradient_norm`` and ``seconds`` of each iterate.

        The objective is the stage's own, as for `duals`, and infinite while an iterate has wrong signs. cvxpy's
        solvers give one row for each problem that they solve.
        """
        objective = self.relaxed_objective if self.stage == "relax" else self.objective
        last = Step(self.iterations, objective, self.gradient_norm, self.seconds)
        return (self._history or History([last])).to_frame()

    def __repr__(self) -> str:
        note = f". {self.message}" if self.message and self.status != Status.optimal else ""
        return (
            f"Solution({self.stage}, {self.branch} branch: {self.status}, objective {self.objective:.6f}, "
            f"{self.iterations} steps of {self.solver} in {self.seconds:.2g} s{note})"
        )
