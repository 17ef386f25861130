"""`fit`: the stages in one call."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Seed
from snpcvx._errors import InputError, check_choice
from snpcvx.density import Density
from snpcvx.solvers.convex import BRANCHES, SOLVERS, relax, solve_exact
from snpcvx.solvers.nonlinear import refine
from snpcvx.solvers.problem import Problem
from snpcvx.solvers.semidefinite import GlobalSolution, solve_global
from snpcvx.solvers.solution import Solution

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
        The density with the lowest objective, and the stage that found it.
    stages
        Every stage in the order run, those that failed included.
    problem
        The problem that they solved.
    bound
        The global bound and its sum-of-squares density, for ``method="global"``.
    """

    density: Density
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
        return frame.assign(best=[stage is self.best for stage in self.stages])

    def __repr__(self) -> str:
        best = self.best
        note = "; more coefficients than samples" if self.overparameterised else ""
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
    solver : {"auto", "clarabel", "newton"}
        For the convex stages. With ``"relax-refine"``, ``"auto"`` chooses by size, as in `relax`. With the
        other two methods it is always Newton.
    min_degree : {1, 2}
        The lowest degree beside the constant: 2 as in the paper, or 1 to add the linear terms.
    frame : pair of array_like, shapes (d,) and (d, d), optional
        ``(mean, scale)`` of the whitening ``x = mean + scale @ z``. By default, the samples' weighted mean
        and the Cholesky factor of their weighted covariance.
    rng : int, numpy.random.Generator or None
        Seeds the search of ``method="global"``.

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
    check_choice("solver", solver, SOLVERS)
    if method == "global" and solver == "clarabel":
        raise InputError("The global method has its own low-rank solver. Leave solver='auto'.")
    problem = Problem(samples, order, weights, min_degree, frame)
    stages, bound = [], None
    if method == "relax-refine":
        for branch in BRANCHES:
            relaxed = relax(problem, branch, solver)
            stages += [relaxed, refine(problem, relaxed)]
    elif method == "exact":
        stages.append(solve_exact(problem, solver="newton" if solver == "auto" else solver))
    else:
        bound = solve_global(problem, rng=rng)
        stages.append(bound.best)
    if stages[0].density is None:
        # The frame's Gaussian always lies on the positive branch, so a failed solver costs no result.
        stages.append(refine(problem, np.zeros(len(problem.q))))
    best = min(reversed(stages), key=lambda stage: stage.objective)
    assert best.density is not None
    return FitResult(best.density, best, tuple(stages), problem, bound)
