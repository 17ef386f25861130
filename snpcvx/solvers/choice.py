"""Which solver a user named, and its options."""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

from snpcvx._errors import InputError, check_choice, suggestion
from snpcvx._quiet import ignoring

Options = Mapping[str, Any]

SOLVERS = ("auto", "clarabel", "newton")
"""The names that are always there. Any other must be a solver of cvxpy's."""


@cache
def _cvxpy_solvers() -> dict[str, bool]:
    """Return the installed solvers, and whether each takes a logarithm."""
    import cvxpy as cp

    def takes_logarithms(name: str) -> bool:
        x = cp.Variable()
        try:
            with ignoring(Warning):
                cp.Problem(cp.Minimize(cp.square(x) - cp.log(x))).get_problem_data(name)
        except cp.SolverError:
            return False
        return True

    return {name.lower(): takes_logarithms(name) for name in cp.installed_solvers()}


def solver_name(solver: Any) -> str:
    """Return a solver's name in lower case, or refuse one that is missing or unfit for the convex stages."""
    if isinstance(solver, str) and solver.lower() in SOLVERS:
        return solver.lower()
    installed = _cvxpy_solvers()
    usable = list(dict.fromkeys([*SOLVERS, *(name for name, fit in installed.items() if fit)]))
    name = solver.lower() if isinstance(solver, str) else None
    if name in usable:
        return name
    if name in installed:
        raise InputError(
            f"The solver {solver!r} has no exponential cone, which the likelihood's logarithm needs. "
            f"Choose from {', '.join(map(repr, usable))}."
        )
    raise InputError(f"Unknown solver {solver!r}, or one that is not installed. {suggestion(solver, usable)}")


def as_options(options: Any, solver: str, known: Iterable[str] | None = None) -> dict[str, Any]:
    """Check a solver's options. Without `known`, the solver itself judges their names."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) for key in options):
        raise InputError(f"The options must be a dict from names to values, not {options!r}.")
    if known is not None:
        for key in options:
            check_choice(f"option of {solver}", key, known)
    return dict(options)


def check_no_options(options: Any) -> None:
    if as_options(options, "auto"):
        raise InputError("Options belong to one solver, so name it in place of solver='auto'.")
