"""The best single square on one sign pattern, under shape constraints."""

import time

import numpy as np
from scipy import optimize

from snpcvx._arrays import Matrix, Vector
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.solvers import newton
from snpcvx.solvers.choice import Options
from snpcvx.solvers.history import Step
from snpcvx.solvers.lagrangian import CONTRADICTORY, MOST_ROUNDS, Forms, Penalty, Rounds
from snpcvx.solvers.signed import Outcome, SignedProblem
from snpcvx.solvers.solution import Status

SOLVER = "trust-exact"
_MOST_STEPS = 100
"""A round takes 2 to 10 steps, unless very light samples keep cutting them short."""
_SLOPE = 1e-6
"""Where a round stops, in axes that make the Hessian near the identity; the objective's error is its square."""
_NOT_FOUND = (
    "No single square with these signs was found to meet the shape constraints. Raise the order, or try "
    "solve_global, which searches other signs and also gives a sum of squares."
)
_UNSETTLED = (
    "The point meets the shape constraints, but their multipliers did not settle. Loosen them a little."
)


def checked_solver(name: str, options: Options | None) -> str:
    if name not in ("auto", "newton") or options:
        raise InputError("Shape constraints have a solver of their own. Leave out solver= and options=.")
    return SOLVER


def _round(
    signed: SignedProblem, penalty: Penalty, start: Vector
) -> tuple[Vector, Matrix, optimize.OptimizeResult]:
    """Minimise the augmented Lagrangian; return the point, the axes used and SciPy's result."""
    weights = signed.weights

    def curvature(c: Vector) -> Matrix:
        margins = signed.margins(c)
        # SciPy asks for the Hessian at a trial point before it rejects it.
        return signed.design.gram(weights / margins**2) if margins.min() > 0 else np.zeros((len(c), len(c)))

    eigenvalues, vectors = np.linalg.eigh(penalty.axes.T @ curvature(start) @ penalty.axes)
    axes = penalty.axes @ vectors / np.sqrt(1 + np.maximum(eigenvalues, 0))

    def loss(u: Vector) -> tuple[float, Vector]:
        c = start + axes @ u
        if not (margins := signed.margins(c)).min() > 0:
            return np.inf, np.zeros(len(u))
        value, push = penalty.evaluate(c)
        value += signed.ridge @ np.square(c) - 2 * weights @ np.log(margins)
        return value, 2 * (signed.half_gradient(c, margins, push) @ axes)

    def hessian(u: Vector) -> Matrix:
        c = start + axes @ u
        return 2 * axes.T @ (curvature(c) + np.diag(signed.ridge) + penalty.half_hessian(c)) @ axes

    options = {"gtol": _SLOPE, "maxiter": _MOST_STEPS, "initial_trust_radius": 0.3}
    found = optimize.minimize(loss, 0 * start, jac=True, hess=hessian, method=SOLVER, options=options)
    return start + axes @ found.x, axes, found


def minimise(
    signed: SignedProblem,
    forms: Forms,
    start: Vector | None = None,
    multipliers: Vector | None = None,
    to_beat: float = np.inf,
) -> Outcome:
    """Return a local optimum that meets the forms, from a start with the right signs or from the free optimum.

    The Lagrangian's minimum rises towards that optimum from below, so the search ends once it passes `to_beat`.
    """
    if start is None:
        free = newton.solve(signed)
        if (start := free.coefficients) is None:
            return free
    rounds, taken = Rounds(forms, multipliers), 0
    c: Vector = start / np.sqrt(signed.ridge @ np.square(start))
    steps: list[Step] = []
    best = Outcome(None, Status.failed, 0, _NOT_FOUND)
    with blas_threads(1):
        for _ in range(MOST_ROUNDS):
            penalty = rounds.penalty(c)
            c, axes, result = _round(signed, penalty, c)
            if result.fun - 1 > to_beat:
                break
            rounds.advance(penalty, c)
            taken, slope = taken + result.nit, float(np.linalg.norm(result.jac))
            if rounds.contradictory:
                return Outcome(None, Status.infeasible, taken, CONTRADICTORY)
            met = forms.projected(c, axes)
            steps.append(Step(taken, value := signed.objective(met), slope, time.perf_counter()))
            if np.isfinite(value):
                duals = forms.duals(rounds.multipliers)
                found = Outcome(met, Status.inaccurate, 0, _UNSETTLED, duals, slope)
                if rounds.settled and slope < np.sqrt(_SLOPE):
                    best = found._replace(status=Status.optimal, message="")
                    break
                best = min(found, best, key=lambda each: signed.objective(each.coefficients))
            if rounds.hopeless(c):
                break
    return best._replace(iterations=taken, steps=steps)
