"""Refusing a solver that cvxpy does not have. This module imports cvxpy, so import it only where it is needed."""

import cvxpy as cp

from snpcvx._errors import InputError, suggestion


class UnknownSolver(InputError, cp.SolverError):
    """Also cvxpy's own error, which programs catch in order to fall back on another solver."""


def check_installed(solver: object) -> None:
    if isinstance(solver, str) and solver.upper() not in (installed := cp.installed_solvers()):
        hint = suggestion(solver, installed)
        raise UnknownSolver(f"Unknown solver {solver!r}, or one that is not installed. {hint}")
