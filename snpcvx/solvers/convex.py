"""The convex stages: the paper's relaxation, and the exact form on a sign pattern."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Vector, as_floats
from snpcvx._errors import InputError, check_choice
from snpcvx.solvers import conic, constant_search, newton, square
from snpcvx.solvers.choice import Options, check_no_options, solver_name
from snpcvx.solvers.conic import ConvexProgram
from snpcvx.solvers.constraints import ConstraintFunction
from snpcvx.solvers.hessian import is_optimal
from snpcvx.solvers.problem import Problem, whitened_of
from snpcvx.solvers.shapes import Shapes
from snpcvx.solvers.signed import Outcome, SignedProblem, as_penalty, degree_ridge
from snpcvx.solvers.solution import Solution, Status, Terms
from snpcvx.solvers.stage import Solve, as_terms, solver_of
from snpcvx.solvers.whitened import Whitened

BRANCHES = {"positive": 1.0, "negative": -1.0}
AUTO_SAMPLES = 1_000
AUTO_ENTRIES = 100_000


def _relaxed(problem: Problem, branch: str, penalty: float = 0.0) -> SignedProblem:
    whitened = whitened_of(problem)
    check_choice("branch", branch, BRANCHES)
    ridge = degree_ridge(whitened.design, as_penalty(penalty))
    return SignedProblem(whitened.design, whitened.weights, BRANCHES[branch], ridge, pinned=1.0)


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
    ridge = degree_ridge(whitened.design, as_penalty(penalty))
    return SignedProblem(whitened.design, whitened.weights, _signs(whitened, signs), ridge)


def _convex(
    problem: Problem, signed: SignedProblem, solver: str, options: Options | None, terms: Terms
) -> tuple[str, Outcome, float]:
    """Solve one convex problem. Return the solver that did, what it found, and when it began."""
    name, automatic = solver_name(solver), False
    if name == "auto":
        check_no_options(options)
        n, automatic = len(problem.weights), terms.constraints is None
        small = n <= AUTO_SAMPLES and n * len(problem.q) <= AUTO_ENTRIES
        name = "clarabel" if small or not automatic else "newton"
    solve = solver_of(name, options, problem.q, terms.constraints)
    started = time.perf_counter()
    outcome = solve(signed)
    if automatic and name != "newton" and outcome.status in (Status.failed, Status.inaccurate):
        name, outcome = "newton", newton.solve(signed)
    return name, outcome, started


def _best_half(signed: SignedProblem, solve: Solve) -> Outcome:
    """Minimise under constraints on theta, which see the constant term's two signs as separate problems."""
    halves = [signed, replace(signed, signs=-signed.signs)]
    # A half needs no solve if even without constraints it cannot beat the other.
    free = [constant_search.minimise(half, newton.solve) for half in halves]
    bounds = [
        -np.inf if found.status in (Status.failed, Status.inaccurate) else half.objective(found.coefficients)
        for half, found in zip(halves, free, strict=True)
    ]
    best, value = None, np.inf
    for k in np.argsort(bounds).tolist():
        if best is None or bounds[k] < value:
            found = constant_search.minimise(halves[k], solve)
            if best is None or halves[k].objective(found.coefficients) < value:
                best, value = found, halves[k].objective(found.coefficients)
    assert best is not None
    return best


def relaxed_program(problem: Problem, branch: str = "positive", *, penalty: float = 0.0) -> ConvexProgram:
    """Return the cvxpy problem that `relax` solves.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    branch : {"positive", "negative"}
        The sign s of the polynomial at every sample.
    penalty : float
        Adds ``penalty * sum |a| c_a^2`` over the orthonormal coefficients c, which shrinks each according to its
        degree.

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
    return conic.program(_relaxed(problem, branch, penalty), problem.q)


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
    At order 2 the samples' Gaussian is best. Its objective is 0, and so is the value.

    >>> import snpcvx as snp
    >>> program = snp.exact_program(snp.Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=2))
    >>> bool(abs(program.problem.solve(solver="CLARABEL")) < 1e-6)
    True
    """
    return conic.program(_exact(problem, signs, penalty), problem.q)


def relax(
    problem: Problem,
    branch: str = "positive",
    solver: str = "clarabel",
    *,
    constraints: ConstraintFunction | None = None,
    options: Options | None = None,
    penalty: float = 0.0,
) -> Solution:
    """Minimise the paper's relaxation, ``-2 sum w log(s (1 + theta'H)) + theta'Q theta``.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    branch : {"positive", "negative"}
        The sign s of the polynomial at every sample.
    solver : str
        ``"newton"``, or any installed solver of cvxpy's that takes logarithms, such as ``"clarabel"`` or
        ``"scs"``. ``"auto"`` is Clarabel up to 1,000 samples and 100,000 samples times coefficients, and Newton
        above that or where Clarabel falls short.
    constraints : callable, optional
        A function from the cvxpy expression for theta to a list of further convex constraints.
    options : dict, optional
        The solver's own settings. Newton's are ``tolerance`` and ``max_iterations``.
    penalty : float
        Adds ``penalty * sum |a| c_a^2`` over the orthonormal coefficients c, which shrinks each according to its
        degree. The solution's objectives leave this term out.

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
    signed, terms = _relaxed(problem, branch, penalty), as_terms(problem, penalty, constraints)
    name, outcome, started = _convex(problem, signed, solver, options, terms)
    return whitened_of(problem).solution(
        outcome, terms, stage="relax", branch=branch, solver=name, started=started
    )


def solve_exact(
    problem: Problem,
    signs: ArrayLike | None = None,
    solver: str = "newton",
    *,
    penalty: float = 0.0,
    constraints: ConstraintFunction | None = None,
    shape: Shapes | None = None,
    options: Options | None = None,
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
    solver : str
        As for `relax`. Newton's method cannot take `constraints`, so with them Clarabel stands in for it.
    penalty : float
        Adds ``penalty * sum |a| c_a^2``, which shrinks each coefficient according to its degree. The
        solution's `objective` leaves this term out.
    constraints : callable, optional
        A function from the cvxpy expression for theta to a list of further convex constraints. The optimum
        under them takes a few convex solves.
    shape : list of Mass and Moment, optional
        Constraints on the density. They are not convex for one square, so the optimum is a local one;
        `solve_global` bounds how much better any other could be.
    options : dict, optional
        The solver's own settings. Newton's are ``tolerance`` and ``max_iterations``.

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
    whitened, signed = whitened_of(problem), _exact(problem, signs, penalty)
    name, terms = solver_name(solver), as_terms(problem, penalty, constraints, shape)
    if terms.shape:
        name, started = square.checked_solver(name, options), time.perf_counter()
        outcome = square.solve(whitened, signed, terms.shape)
    elif terms.constraints is not None:
        name = "clarabel" if name in ("auto", "newton") else name
        solve, started = solver_of(name, options, problem.q, terms.constraints), time.perf_counter()
        outcome = _best_half(signed, solve)
    else:
        name, outcome, started = _convex(problem, signed, name, options, terms)
    branch = "positive" if np.ptp(signed.signs) == 0 else "mixed"
    return whitened.solution(outcome, terms, stage="exact", branch=branch, solver=name, started=started)


def judged(
    problem: Problem,
    branch: str,
    theta: ArrayLike | None,
    *,
    solver: str,
    seconds: float,
    penalty: float = 0.0,
) -> Solution:
    """Report the theta of a user's own solver as a relaxation's outcome, with the status that it earns.

    No theta is the right answer where the branch is proven infeasible.
    """
    whitened, signed = whitened_of(problem), _relaxed(problem, branch, penalty)
    outcome = Outcome(None, Status.failed, 0, f"{solver} gave no theta.")
    try:
        if theta is not None:
            outcome = _earned(signed, whitened.coefficients(theta))
        elif (proof := solver_of("newton", None, problem.q, None)(signed)).status == Status.infeasible:
            outcome = Outcome(None, Status.infeasible, 0, proof.message)
    except InputError as error:
        outcome = outcome._replace(message=f"{solver} gave no usable theta: {error}")
    found = whitened.solution(
        outcome, Terms(penalty), stage="relax", branch=branch, solver=solver, started=0.0
    )
    return replace(found, seconds=seconds)


def _earned(signed: SignedProblem, c: Vector) -> Outcome:
    with np.errstate(over="ignore", invalid="ignore"):
        if wrong := np.count_nonzero(~(signed.margins(c) > 0)):
            message = f"The polynomial has the wrong sign for this branch at {wrong:,} of the samples."
            return Outcome(None, Status.failed, 0, message)
        if not np.isfinite(signed.objective(c)):
            return Outcome(None, Status.failed, 0, "The polynomial overflows.")
    found = Outcome(c, Status.optimal, 0, gradient_norm=signed.gradient_norm(c))
    message = "The point has this branch's signs, but is not the optimum of the paper's relaxation."
    return found if is_optimal(signed, c) else found._replace(status=Status.inaccurate, message=message)
