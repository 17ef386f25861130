"""`fit`: the stages in one call."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Seed
from snpcvx._errors import InputError, check_choice
from snpcvx.density import Density
from snpcvx.solvers.choice import Options, check_no_options, solver_name
from snpcvx.solvers.constraints import ConstraintFunction
from snpcvx.solvers.convex import BRANCHES, relax, solve_exact
from snpcvx.solvers.nonlinear import refine
from snpcvx.solvers.problem import Problem
from snpcvx.solvers.semidefinite import GlobalSolution, solve_global
from snpcvx.solvers.shapes import Shapes, as_shapes
from snpcvx.solvers.signed import as_penalty
from snpcvx.solvers.solution import Solution, Status
from snpcvx.solvers.stage import NEWTON_IS_UNCONSTRAINED

if TYPE_CHECKING:
    import pandas as pd

METHODS = ("relax-refine", "exact", "global")
_COLUMNS = (
    "stage",
    "branch",
    "solver",
    "objective",
    "relaxed_objective",
    "iterations",
    "seconds",
    "gradient_norm",
)


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The outcome of `fit`.

    Attributes
    ----------
    density, best
        The density with the lowest objective, and the stage that found it. If no stage met the constraints, the
        density is None, and `best` has the status and says why.
    stages
        Every stage in the order run, those that failed included.
    problem
        The problem that they solved.
    bound
        The global bound and its sum-of-squares density, for ``method="global"``.
    """

    density: Density | Any  # Any stands for None, so that fits without constraints need no check.
    best: Solution
    stages: tuple[Solution, ...]
    problem: Problem
    bound: GlobalSolution | None = None

    @property
    def overparameterised(self) -> bool:
        """Whether the fit has more coefficients than samples."""
        return self.problem.overparameterised

    def to_frame(self) -> pd.DataFrame:
        """Return one row a stage."""
        import pandas as pd

        frame = pd.DataFrame(
            {column: [getattr(stage, column) for stage in self.stages] for column in _COLUMNS}
        )
        frame.insert(3, "status", [str(stage.status) for stage in self.stages])
        return frame.assign(
            best=[stage is self.best for stage in self.stages],
            message=[stage.message for stage in self.stages],
        )

    def __repr__(self) -> str:
        best = self.best
        note = "; more coefficients than samples" if self.overparameterised else ""
        note += f". {best.message}" if self.density is None else ""
        return f"FitResult({self.problem!r}: objective {best.objective:.6f} by {best.stage}, {best.status}{note})"


def fit(
    samples: ArrayLike,
    order: int = 6,
    weights: ArrayLike | None = None,
    method: str = "relax-refine",
    solver: str = "auto",
    *,
    min_degree: int = 2,
    frame: tuple[ArrayLike, ArrayLike] | None = None,
    rng: Seed = 0,
    constraints: ConstraintFunction | None = None,
    shape: Shapes | None = None,
    penalty: float = 0.0,
    options: Options | None = None,
) -> FitResult:
    """Fit one Gaussian times a squared Hermite series by maximum likelihood.

    Parameters
    ----------
    samples : array_like, shape (n, d) or (n,)
        One row a sample, or n scalars. A DataFrame's columns name the density's dimensions.
    order : int
        The highest total degree, K.
    weights : array_like, shape (n,), optional
        One a row, on any scale: a weight of 2 is a repeated row, and 0 a missing one.
    method : {"relax-refine", "exact", "global"}
        ``"relax-refine"`` is the paper's: `relax`, then `refine`, on both branches. ``"exact"`` reaches the same
        optimum in one convex solve. ``"global"`` also searches other sign patterns, and bounds them all.
    solver : str
        For the convex stages, as in `relax`. With ``"relax-refine"``, ``"auto"`` chooses by size. With the
        other two methods it is Newton. Under `constraints` it is Clarabel.
    min_degree : {1, 2}
        The lowest degree beside the constant: 2 as in the paper, or 1 to add the linear terms.
    frame : pair of array_like, shapes (d,) and (d, d), optional
        ``(mean, scale)`` of the whitening ``x = mean + scale @ z``. By default, the samples' weighted mean
        and the Cholesky factor of their weighted covariance.
    rng : int, numpy.random.Generator or None
        Seeds the search of ``method="global"``.
    constraints : callable, optional
        A function from the cvxpy expression for theta to a list of convex constraints, for every stage.
    shape : list of Mass and Moment, optional
        Constraints on the density. They have no relaxation, so the default method starts as ``"exact"``. If one
        of them binds, and there is no penalty, it goes on as ``"global"`` to find the best single square.
    penalty : float
        Shrinks each coefficient according to its degree, as in `solve_exact`.
    options : dict, optional
        The settings of a named `solver`.

    Returns
    -------
    FitResult
        The best `density`, and the `stages` that were run.

    References
    ----------
    .. [1] Liao, Oguri and Carpenter, "Data-Efficient Non-Gaussian Semi-Nonparametric Density Estimation for
           Nonlinear Dynamical Systems".

    Examples
    --------
    >>> import snpcvx as snp
    >>> result = snp.fit([0.1, 0.4, 0.5, 0.9, 2.0], order=4)
    >>> len(result.stages), result.best.branch
    (4, 'positive')
    """
    check_choice("method", method, METHODS)
    solver, shapes = solver_name(solver), as_shapes(shape)
    if solver == "auto":
        check_no_options(options)
    if solver == "newton" and constraints is not None:
        raise InputError(NEWTON_IS_UNCONSTRAINED)
    if method == "global" and (solver not in ("auto", "newton") or options):
        raise InputError("The global method has its own low-rank solver. Leave solver='auto'.")
    if method == "global" and (constraints is not None or as_penalty(penalty)):
        raise InputError("The global bound takes shape=, but no constraints or penalty. Use method='exact'.")
    problem = Problem(samples, order, weights, min_degree, frame)
    asked: dict[str, Any] = {"constraints": constraints, "penalty": penalty, "options": options}
    stages, bound = [], None
    if method == "relax-refine" and not shapes:
        # Only a refinement under constraints is made of convex solves.
        same: dict[str, Any] = {} if constraints is None else {"solver": solver, "options": options}
        for branch in BRANCHES:
            relaxed = relax(problem, branch, solver, **asked)
            stages += [relaxed, refine(problem, relaxed, **same)]
    elif method != "global":
        stages.append(
            solve_exact(problem, solver="newton" if solver == "auto" else solver, shape=shapes, **asked)
        )
    if method == "global" or (
        method == "relax-refine" and shapes and not penalty and _is_held_back(stages[0])
    ):
        bound = solve_global(problem, rng=rng, shape=shapes)
        stages.append(bound.best)
    if stages[0].density is None and constraints is None and not shapes:
        # The frame's Gaussian always lies on the positive branch, so a failed solver costs no result.
        stages.append(refine(problem, np.zeros(len(problem.q)), penalty=penalty))
    best = best_stage(problem, stages)
    return FitResult(best.density, best, tuple(stages), problem, bound)


def _is_held_back(stage: Solution) -> bool:
    """Say whether a shape constraint binds. Other signs can then be far better, by putting zeros in a region."""
    return stage.status == Status.failed or any(stage.duals)


def best_stage(problem: Problem, stages: list[Solution]) -> Solution:
    """Return the stage that is lowest in the objective that they were given. Of two equals, the later."""

    def penalised(stage: Solution) -> float:
        assert stage.theta is not None
        squares = problem.q * stage.theta**2
        shrinkage = stage.terms.penalty * (problem.indices.sum(axis=1) @ squares) / (1 + squares.sum())
        return stage.objective + float(np.log1p(shrinkage))

    if found := [stage for stage in reversed(stages) if stage.theta is not None]:
        return min(found, key=penalised)
    # The global stage speaks for all signs. Of the branches, one's proof does not cover the other's failure.
    return min(stages, key=lambda stage: (stage.stage != "global", stage.status == Status.infeasible))
