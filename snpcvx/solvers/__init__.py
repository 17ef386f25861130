"""The solver stages, each usable alone, and `fit`, which chains them."""

from snpcvx.solvers.conic import ConvexProgram
from snpcvx.solvers.convex import exact_program, relax, relaxed_program, solve_exact
from snpcvx.solvers.fitting import FitResult, fit
from snpcvx.solvers.nonlinear import refine
from snpcvx.solvers.problem import Problem
from snpcvx.solvers.semidefinite import GlobalSolution, solve_global
from snpcvx.solvers.shapes import Mass, Moment
from snpcvx.solvers.solution import Solution, Status

__all__ = [
    "ConvexProgram",
    "FitResult",
    "GlobalSolution",
    "Mass",
    "Moment",
    "Problem",
    "Solution",
    "Status",
    "exact_program",
    "fit",
    "refine",
    "relax",
    "relaxed_program",
    "solve_exact",
    "solve_global",
]
