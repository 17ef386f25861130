"""The best single square on one sign pattern, under shape constraints."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from snpcvx._arrays import Matrix, Vector
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.solvers import newton
from snpcvx.solvers.bounding import bound
from snpcvx.solvers.choice import Options
from snpcvx.solvers.forms import CONTRADICTORY, Forms
from snpcvx.solvers.history import Step
from snpcvx.solvers.lagrangian import MOST_ROUNDS, Penalty, Rounds
from snpcvx.solvers.shapes import Shape
from snpcvx.solvers.signed import Outcome, SignedProblem
from snpcvx.solvers.solution import ACCURACY, OPTIMAL_SLOPE, Status
from snpcvx.solvers.whitened import Whitened

SOLVER = "newton"
_MOST_STEPS = 100
"""A round takes 2 to 10 steps, unless very light samples keep cutting them short."""
_LEAST_GAIN = 1e-14
"""What a step must promise for a round to go on: about the rounding of the value."""
_TO_BOUNDARY = 0.8
"""The share of the way to the nearest zero margin that a step may go."""
_FLAT, _OFF_SADDLE = 1e-3, 0.1
"""The least curvature that a step relies on, and the least move off a saddle, both for a series of length 1."""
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


class _Minimum(NamedTuple):
    c: Vector
    value: float
    steps: int
    slope: float


def _direction(hessian: Matrix, gradient: Vector) -> Vector:
    """Return Newton's step, or where the Hessian is indefinite one that follows its negative curvature down."""
    try:
        return -linalg.cho_solve(linalg.cho_factor(hessian, check_finite=False), gradient, check_finite=False)
    except linalg.LinAlgError:
        eigenvalues, vectors = np.linalg.eigh(hessian)
    slopes = gradient @ vectors
    step = -slopes / np.maximum(np.abs(eigenvalues), _FLAT)
    # Symmetric samples put the free optimum on a saddle, where the gradient alone gives no way off.
    if eigenvalues[0] < -_FLAT:
        step[0] = -np.copysign(max(abs(step[0]), _OFF_SADDLE), slopes[0])
    return vectors @ step


def _round(signed: SignedProblem, penalty: Penalty, c: Vector) -> _Minimum:
    """Minimise the augmented Lagrangian by Newton's method. SciPy's trust region takes five times as long."""
    weights, axes = signed.weights, penalty.axes

    def loss(c: Vector, margins: Vector) -> float:
        return penalty.evaluate(c)[0] + float(signed.ridge @ np.square(c) - 2 * weights @ np.log(margins))

    value = loss(c, margins := signed.margins(c))
    for steps in range(_MOST_STEPS + 1):
        half = signed.half_gradient(c, margins, penalty.evaluate(c)[1]) @ axes
        hessian = signed.design.gram(weights / margins**2, precise=False) + np.diag(signed.ridge)
        step = _direction(axes.T @ (hessian + penalty.half_hessian(c)) @ axes, half)
        if (promise := -float(half @ step)) < _LEAST_GAIN and step @ step < _OFF_SADDLE**2 / 2:
            break
        moves = signed.margins(step := axes @ step)
        length = _TO_BOUNDARY / max(-(moves / margins).min(), _TO_BOUNDARY)
        # Armijo's rule, with room for the rounding of the value.
        while (
            not (lower := loss(c + length * step, margins + length * moves))
            < value - length * promise / 8 + _LEAST_GAIN
        ):
            if (length := length / 2) < 1e-12:
                return _Minimum(c, value, steps, 2 * np.sqrt(abs(promise)))
        c, margins, value = c + length * step, margins + length * moves, lower
    return _Minimum(c, value, steps, 2 * np.sqrt(abs(promise)))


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
            c, value, count, slope = _round(signed, penalty, c)
            if value - 1 > to_beat:
                break
            rounds.advance(penalty, c)
            taken += count
            if rounds.contradictory:
                return Outcome(None, Status.infeasible, taken, CONTRADICTORY)
            met = forms.projected(c, penalty.axes)
            steps.append(Step(taken, reached := signed.objective(met), slope, time.perf_counter()))
            if np.isfinite(reached):
                # A limit acts on its form through |c|^2, which a penalty keeps below 1.
                duals = forms.duals(rounds.multipliers * (c @ c))
                found = Outcome(met, Status.inaccurate, 0, _UNSETTLED, duals, slope)
                # Multipliers that crawl look settled too, but leave the Lagrangian below the point's objective.
                if rounds.settled and slope < OPTIMAL_SLOPE and reached - (value - 1) < ACCURACY:
                    best = found._replace(status=Status.optimal, message="")
                    break
                best = min(found, best, key=lambda each: signed.objective(each.coefficients))
            if rounds.hopeless(c):
                break
    return best._replace(iterations=taken, steps=steps)


def solve(
    whitened: Whitened, signed: SignedProblem, shapes: Sequence[Shape], start: Vector | None = None
) -> Outcome:
    """Run `minimise` as a stage. If it finds nothing, the convex problem tells whether there is nothing to find."""
    forms = Forms.of(whitened, shapes)
    if not len(forms):
        return newton.solve(signed)._replace(duals=forms.duals(np.zeros(0)))
    found = minimise(signed, forms, start)
    if found.status == Status.failed:
        with blas_threads(1):
            if bound(whitened, forms, signed.gaussian, np.inf, np.random.default_rng(0)).contradictory:
                return found._replace(status=Status.infeasible, message=CONTRADICTORY)
    return found
