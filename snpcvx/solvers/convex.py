"""The convex stages: the paper's relaxation, and the exact form on a sign pattern."""

from __future__ import annotations

import time

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Vector, as_finite, as_floats
from snpcvx._errors import InputError, check_choice
from snpcvx.solvers import conic, newton
from snpcvx.solvers.conic import Constraints, ConvexProgram
from snpcvx.solvers.problem import Problem, whitened_of
from snpcvx.solvers.signed import Outcome, SignedProblem, degree_ridge
from snpcvx.solvers.solution import Solution, Status
from snpcvx.solvers.whitened import Whitened

BRANCHES = {"positive": 1.0, "negative": -1.0}
SOLVERS = ("auto", "clarabel", "newton")
AUTO_SAMPLES = 1_000
AUTO_ENTRIES = 100_000


def _relaxed(problem: Problem, branch: str) -> SignedProblem:
    whitened = whitened_of(problem)
    check_choice("branch", branch, BRANCHES)
    return SignedProblem(
        whitened.design, whitened.weights, BRANCHES[branch], np.ones(whitened.design.size), pinned=True
    )


def _signs(whitened: Whitened, signs: ArrayLike | None) -> Vector | float:
    if signs is None:
        return 1.0
    data, given = whitened.samples, as_floats(signs, "The signs")
    if given.shape == (data.given_rows,):
        given = given[data.rows]
    if given.shape != whitened.weights.shape or not np.all(np.abs(given) == 1):
        raise InputError(f"The signs must be {data.given_rows:,} values, one a sample, each +1 or -1.")
    return given


def _exact(problem: Problem, signs: ArrayLike | None, penalty: float) -> SignedProblem:
    whitened = whitened_of(problem)
    if (strength := float(as_finite(penalty, "The penalty", ()))) < 0:
        raise InputError(f"The penalty must be 0 or more, not {penalty!r}.")
    return SignedProblem(
        whitened.design, whitened.weights, _signs(whitened, signs), degree_ridge(whitened.design, strength)
    )


def _solve(
    problem: Problem,
    signed: SignedProblem,
    solver: str,
    stage: str,
    branch: str,
    constraints: Constraints | None = None,
) -> Solution:
    check_choice("solver", solver, SOLVERS)
    if constraints is not None and (solver == "newton" or not callable(constraints)):
        raise InputError(
            "Constraints need solver='clarabel', and a function from theta to cvxpy constraints."
        )
    started = time.perf_counter()
    n, automatic = len(problem.weights), solver == "auto" and constraints is None
    if solver == "auto":
        small = n <= AUTO_SAMPLES and n * len(problem.q) <= AUTO_ENTRIES
        solver = "clarabel" if small or not automatic else "newton"
    if not len(problem.q):
        # Only the constant is left, so there is nothing to solve for.
        signs = np.unique(signed.signs)
        possible = len(signs) == 1 and (signs[0] > 0 or not signed.pinned)
        outcome = Outcome(signs, Status.optimal, 0) if possible else Outcome(None, Status.infeasible, 0)
    elif solver == "clarabel":
        outcome = conic.solve(signed, problem.q, constraints)
        if automatic and outcome.status in (Status.failed, Status.inaccurate):
            solver, outcome = "newton", newton.minimise(signed)
    else:
        outcome = newton.minimise(signed)
    return whitened_of(problem).solution(
        outcome,
        signed.gradient_norm(outcome.coefficients),
        stage=stage,
        branch=branch,
        solver=solver,
        started=started,
    )


def relaxed_program(problem: Problem, branch: str = "positive") -> ConvexProgram:
    """Return the cvxpy problem that `relax` solves.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    branch : {"positive", "negative"}
        The sign s of the polynomial at every sample.

    Returns
    -------
    ConvexProgram
        The unsolved ``cvxpy.Problem``, and an expression for theta with which to extend it.

    References
    ----------
    .. [1] Liao, Oguri and Carpenter, "Data-Efficient Non-Gaussian Semi-Nonparametric Density Estimation for
           Nonlinear Dynamical Systems".

    Examples
    --------
    >>> import snpcvx as snp
    >>> program = snp.relaxed_program(snp.Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=4))
    >>> program.problem.is_dcp(), program.theta.shape  # One coefficient for each degree from 2 to 4.
    (True, (3,))
    """
    return conic.state(_relaxed(problem, branch), problem.q)


def exact_program(problem: Problem, signs: ArrayLike | None = None, *, penalty: float = 0.0) -> ConvexProgram:
    """Return the cvxpy problem that `solve_exact` solves.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    signs : array_like, shape (n,), optional
        The sign s of the polynomial at each sample, +1 or -1. By default, all positive.
    penalty : float
        Adds ``penalty * sum |a| c_a^2``, which shrinks each coefficient according to its degree.

    Returns
    -------
    ConvexProgram
        The unsolved ``cvxpy.Problem``, and an expression for theta with which to extend it.

    Examples
    --------
    At order 2 the samples' Gaussian is best. Its objective is 0, so the value is 1 for each sample.

    >>> import snpcvx as snp
    >>> program = snp.exact_program(snp.Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=2))
    >>> round(float(program.problem.solve(solver="CLARABEL")), 4)
    5.0
    """
    return conic.state(_exact(problem, signs, penalty), problem.q)


def relax(
    problem: Problem,
    branch: str = "positive",
    solver: str = "clarabel",
    *,
    constraints: Constraints | None = None,
) -> Solution:
    """Minimise the paper's relaxation, ``-2 sum w log(s (1 + theta'H)) + theta'Q theta``.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    branch : {"positive", "negative"}
        The sign s of the polynomial at every sample.
    solver : {"clarabel", "newton", "auto"}
        ``"auto"`` is Clarabel up to 1,000 samples and 100,000 samples times coefficients, and Newton above
        that or where Clarabel falls short.
    constraints : callable, optional
        A function from the cvxpy expression for theta to a list of further convex constraints.

    Returns
    -------
    Solution
        The coefficients, their density, both objectives and the status.

    References
    ----------
    .. [1] Liao, Oguri and Carpenter, "Data-Efficient Non-Gaussian Semi-Nonparametric Density Estimation for
           Nonlinear Dynamical Systems".

    Examples
    --------
    >>> import snpcvx as snp
    >>> problem = snp.Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=2)
    >>> print(snp.relax(problem, "negative").status)
    infeasible
    """
    return _solve(problem, _relaxed(problem, branch), solver, "relax", branch, constraints)


def solve_exact(
    problem: Problem, signs: ArrayLike | None = None, solver: str = "newton", *, penalty: float = 0.0
) -> Solution:
    """Maximise the likelihood over one sign pattern, with no relaxation gap.

    Over the orthonormal basis h, constant included, this minimises ``-2 sum w log(s c'h) + |c|^2``. The optimum
    has ``|c| = 1``, so its value less 1 is the nonlinear objective.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    signs : array_like, shape (n,), optional
        The sign s of the polynomial at each sample, +1 or -1. By default, all positive.
    solver : {"newton", "clarabel", "auto"}
        ``"auto"`` is Clarabel for a small problem and Newton otherwise, with the limits of `relax`.
    penalty : float
        Adds ``penalty * sum |a| c_a^2``, which shrinks each coefficient according to its degree. The
        solution's `objective` leaves this term out.

    Returns
    -------
    Solution
        The coefficients, their density, both objectives and the status.

    Examples
    --------
    >>> import snpcvx as snp
    >>> problem = snp.Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=4)
    >>> snp.solve_exact(problem).objective < snp.relax(problem, solver="newton").objective
    True
    """
    signed = _exact(problem, signs, penalty)
    return _solve(problem, signed, solver, "exact", "positive" if np.ptp(signed.signs) == 0 else "mixed")
