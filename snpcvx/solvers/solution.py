"""What every stage returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum

from snpcvx._arrays import Vector
from snpcvx.density import Density


class Status(StrEnum):
    """How a stage ended, judged by its own gradient and domain and not by the solver's word."""

    optimal = "optimal"
    """The objective is within about 1e-6 of the stage's optimum."""
    inaccurate = "inaccurate"
    """The point is valid, but short of the optimum."""
    infeasible = "infeasible"
    """No polynomial of this order has the required signs at the samples."""
    diverged = "diverged"
    """The objective settles while theta grows without end; the point is the last one reached."""
    failed = "failed"
    """The solver found no valid point and no proof that there is none. Try the other solver."""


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
        The length of the gradient of the stage's own objective, in the orthonormal basis.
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

    def __repr__(self) -> str:
        return (
            f"Solution({self.stage}, {self.branch} branch: {self.status}, objective {self.objective:.6f}, "
            f"{self.iterations} steps of {self.solver} in {self.seconds:.2g} s)"
        )
