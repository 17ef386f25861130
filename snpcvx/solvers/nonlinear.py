"""The paper's second stage: a trust region on the nonlinear objective."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Matrix, Vector
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.solvers.problem import Problem, whitened_of
from snpcvx.solvers.signed import Outcome
from snpcvx.solvers.solution import Solution, Status
from snpcvx.solvers.whitened import Whitened

MAX_STEPS = 500
DIVERGED = 1e5
"""The length of the coefficients at which an objective that still falls outwards counts as divergent."""


class _Likelihood:
    """The nonlinear objective in the orthonormal basis, infinite outside the sign pattern of the start."""

    def __init__(self, whitened: Whitened, start: Vector) -> None:
        self.design, self.weights = whitened.design, whitened.weights
        self._last = start[1:], self.design.apply(start)
        self.signs = np.sign(self._last[1])

    def _values(self, x: Vector) -> Vector | None:
        if not np.array_equal(x, self._last[0]):
            self._last = x.copy(), self.design.apply(np.append(1.0, x))
        return self._last[1] if np.all(self._last[1] * self.signs > 0) else None

    def value(self, x: Vector) -> float:
        if (values := self._values(x)) is None:
            return np.inf
        return float(np.log1p(x @ x) - 2 * self.weights @ np.log(np.abs(values)))

    def gradient(self, x: Vector) -> Vector:
        if (values := self._values(x)) is None:
            return np.zeros(len(x))
        return 2 * x / (1 + x @ x) - 2 * self.design.adjoint(self.weights / values)[1:]

    def hessian(self, x: Vector) -> Matrix:
        # SciPy asks for the Hessian at a trial point before it rejects it.
        if (values := self._values(x)) is None:
            return np.eye(len(x))
        mass = 1 + x @ x
        gram = self.design.gram(self.weights / values / values, precise=False)[1:, 1:]
        return 2 * gram + 2 / mass * np.eye(len(x)) - 4 * np.outer(x, x) / mass**2

    def slope(self, x: Vector) -> float:
        """Return the gradient's length on the unit sphere, where a huge theta does not flatten it."""
        gradient = self.gradient(x)
        return float(np.hypot(np.linalg.norm(gradient), gradient @ x) * np.sqrt(1 + x @ x))

    def escapes(self, x: Vector) -> bool:
        return bool(np.linalg.norm(x) > DIVERGED and self.gradient(x) @ x < 0 and self.slope(x) > 1e-4)


def refine(problem: Problem, start: Solution | ArrayLike) -> Solution:
    """Minimise the nonlinear objective by SciPy's trust region, with the exact gradient and Hessian.

    The polynomial keeps the signs that `start` has at the samples. On the negative branch there is no finite
    minimiser, so the status is ``diverged``.

    Parameters
    ----------
    problem : Problem
        The samples and the basis.
    start : Solution or array_like, shape (M,)
        An earlier stage's outcome, or a theta. A start that has no theta, such as an infeasible one, passes
        its status on.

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
    from scipy import optimize

    whitened = whitened_of(problem)
    started = time.perf_counter()
    if isinstance(start, Solution):
        if start.theta is None:
            return replace(start, stage="refine", solver="trust-exact", iterations=0, seconds=0.0)
        start = start.theta
    c = whitened.coefficients(start)
    likelihood = _Likelihood(whitened, c)
    x, steps = c[1:], 0
    if not np.isfinite(likelihood.value(x)):
        raise InputError(
            "The starting polynomial is zero at a sample, or overflows. Start from theta = 0 or relax()."
        )

    def stop(intermediate_result: Any) -> None:
        if likelihood.escapes(intermediate_result.x) or likelihood.slope(intermediate_result.x) < 1e-9:
            raise StopIteration

    if len(x) and likelihood.slope(x) > 1e-9:
        options = {"gtol": 0.0, "maxiter": MAX_STEPS, "max_trust_radius": DIVERGED}
        # Each step alternates between NumPy's BLAS and SciPy's, whose threads would fight.
        with blas_threads(1):
            result = optimize.minimize(
                likelihood.value,
                x,
                method="trust-exact",
                jac=likelihood.gradient,
                hess=likelihood.hessian,
                callback=stop,
                options=options,
            )
        x, steps = result.x, result.nit
    status = Status.optimal if likelihood.slope(x) < 1e-3 else Status.inaccurate
    if likelihood.escapes(x) or (status != Status.optimal and np.all(likelihood.signs < 0) and x @ x > 1e6):
        status = Status.diverged
    outcome, gradient_norm = (
        Outcome(np.append(1.0, x), status, steps),
        float(np.linalg.norm(likelihood.gradient(x))),
    )
    return whitened.solution(
        outcome, gradient_norm, stage="refine", branch="", solver="trust-exact", started=started
    )
