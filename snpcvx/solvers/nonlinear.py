"""The paper's second stage: a trust region on the nonlinear objective."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from snpcvx._arrays import Vector
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.solvers import constant_search, square
from snpcvx.solvers.choice import Options, as_options, solver_name
from snpcvx.solvers.constraints import ConstraintFunction
from snpcvx.solvers.history import Step
from snpcvx.solvers.likelihood import Likelihood
from snpcvx.solvers.problem import Problem, whitened_of
from snpcvx.solvers.shapes import Shapes
from snpcvx.solvers.signed import Outcome, SignedProblem, degree_ridge
from snpcvx.solvers.solution import OPTIMAL_SLOPE, Solution, Status, Terms
from snpcvx.solvers.stage import as_terms, solver_of
from snpcvx.solvers.whitened import branch_of

TRUST_REGION = "trust-exact"
MAX_STEPS = 500
"""A refinement takes some ten steps, and a divergent one a few dozen; this only ends a crawl."""
DIVERGED = 1e5
"""The length of the coefficients at which an objective that still falls outwards counts as divergent."""
_STILL_FALLING = 1e-4
"""The slope that such an objective must keep. A flatter one may just have a very distant minimum."""
_STALLED_FAR = 1e3
"""On the negative branch, a solve that stalls beyond this length was diverging when rounding stopped it."""
_ARRIVED = 1e-9
"""The slope at which to stop. Its square is below the objective's rounding, so no further step could be judged."""
_OPTIONS = ("maxiter", "gtol", "initial_trust_radius", "max_trust_radius", "eta")


def _escapes(likelihood: Likelihood, x: Vector) -> bool:
    return bool(
        np.linalg.norm(x) > DIVERGED
        and likelihood.gradient(x) @ x < 0
        and likelihood.slope(x) > _STILL_FALLING
    )


def _trust_region(likelihood: Likelihood, x: Vector, options: Options) -> Outcome:
    steps: list[Step] = []

    def arrived(x: Vector, value: float) -> bool:
        steps.append(
            Step(len(steps), value, float(np.linalg.norm(likelihood.gradient(x))), time.perf_counter())
        )
        return likelihood.slope(x) <= _ARRIVED

    def stop(intermediate_result: Any) -> None:
        if arrived(intermediate_result.x, intermediate_result.fun) or _escapes(
            likelihood, intermediate_result.x
        ):
            raise StopIteration

    word = ""
    if not arrived(x, likelihood.value(x)):
        # Each step alternates between NumPy's BLAS and SciPy's, whose threads would fight.
        with blas_threads(1):
            try:
                result = optimize.minimize(
                    likelihood.value,
                    x,
                    method=TRUST_REGION,
                    jac=likelihood.gradient,
                    hess=likelihood.hessian,
                    callback=stop,
                    options={"gtol": 0.0, "maxiter": MAX_STEPS, "max_trust_radius": DIVERGED, **options},
                )
            except Exception as error:
                # SciPy refuses some options with a bare Exception.
                if not options:
                    raise
                raise InputError(f"{TRUST_REGION} refused the options {dict(options)}: {error}") from None
        x, word = result.x, result.message
    status, message = Status.optimal, ""
    if not likelihood.slope(x) < OPTIMAL_SLOPE:
        status, message = Status.inaccurate, f"SciPy stopped short of the optimum: {word} Try solve_exact."
    stalled = status != Status.optimal and np.all(likelihood.signs < 0) and np.linalg.norm(x) > _STALLED_FAR
    if stalled or _escapes(likelihood, x):
        status, message = Status.diverged, constant_search.DIVERGES
    return Outcome(np.append(1.0, x), status, len(steps) - 1, message, (), steps[-1].gradient_norm, steps)


def refine(
    problem: Problem,
    start: Solution | ArrayLike,
    *,
    constraints: ConstraintFunction | None = None,
    shape: Shapes | None = None,
    penalty: float | None = None,
    solver: str = "auto",
    options: Options | None = None,
) -> Solution:
    """Minimise the nonlinear objective by SciPy's trust region, with the exact gradient and Hessian.

    The polynomial keeps the signs that `start` has at the samples. On the negative branch there is no finite
    minimiser, so the status is ``diverged`` unless constraints hold theta back.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    start : Solution or array_like, shape (M,)
        An earlier stage's outcome, whose constraints, shape and penalty are kept; or a bare theta. A start that
        has no theta, such as an infeasible one, passes its status on.
    constraints : callable, optional
        A function from the cvxpy expression for theta to a list of convex constraints, added to the start's.
        A trust region cannot keep to these, so a few convex solves take its place and reach the same optimum.
    shape : list of Mass and Moment, optional
        Constraints on the density, added to the start's.
    penalty : float, optional
        As for `solve_exact`, in place of the start's.
    solver : str
        ``"auto"`` is the trust region, or Clarabel under `constraints`. Any solver of `relax` will also do.
    options : dict, optional
        The solver's own settings, such as ``maxiter`` and ``gtol`` for the trust region.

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
    >>> problem = snp.Problem([0.1, 0.4, 0.5, 0.9, 2.0], order=4)
    >>> print(snp.refine(problem, [0.0, 0.0, 0.0]).status)
    optimal
    """
    whitened, name = whitened_of(problem), "auto" if solver == TRUST_REGION else solver_name(solver)
    kept = start.terms if isinstance(start, Solution) else Terms()
    terms = as_terms(problem, kept.penalty if penalty is None else penalty, constraints, shape, kept)
    if terms.shape:
        name = square.checked_solver(name, options)
    elif name == "auto":
        name = TRUST_REGION if terms.constraints is None else "clarabel"
    if isinstance(start, Solution):
        if start.theta is None:
            return replace(start, stage="refine", solver=name, iterations=0, seconds=0.0, _history=None)
        start = start.theta
    solve = (
        None
        if name == TRUST_REGION or terms.shape
        else solver_of(name, options, problem.q, terms.constraints)
    )
    started, c = time.perf_counter(), whitened.coefficients(start)
    likelihood = Likelihood(whitened, c, terms.penalty)
    ridge = degree_ridge(whitened.design, terms.penalty)
    signed = SignedProblem(whitened.design, whitened.weights, likelihood.signs, ridge)
    if terms.shape:
        outcome = square.solve(whitened, signed, terms.shape, c)
    elif solve is None:
        outcome = _trust_region(likelihood, c[1:], as_options(options, name, _OPTIONS))
    else:
        outcome = constant_search.minimise(signed, solve)
    branch = branch_of(likelihood.signs)
    return whitened.solution(outcome, terms, stage="refine", branch=branch, solver=name, started=started)
