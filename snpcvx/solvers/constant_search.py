"""The nonlinear objective under convex constraints on theta, as a search along one number.

Hold the exact form's constant term at t. What is left is a relaxation, in which constraints on ``theta = c / t``
are convex. Its optimum is a convex function of t, with the slope ``2 (|c|^2 - 1) / t``. So a few convex solves
find the nonlinear optimum, and the multipliers of the last one are those of the nonlinear objective.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from snpcvx.solvers.history import Step
from snpcvx.solvers.signed import Outcome, SignedProblem
from snpcvx.solvers.solution import Status

DIVERGES = (
    "The objective settles while theta grows without end, since the constant term wants to pass through 0. "
    "This is the last point; solve_exact finds the optimum beyond."
)
_MOST_SOLVES = 25
_LEAST_GAIN = 1e-10
"""A next solve that promises less is not made. The multipliers are then good to about its square root."""
_LEAST_BEND = 2.0
"""The second derivative in t is at least that of the constant's own square."""
_FASTEST_FALL = 0.05
"""The least factor on t in one step, so that a slope that never changes sign is followed down and not jumped."""
_LEFT_AT_DIVERGENCE = 1e-4
"""What the objective may still have to gain, on its way to t = 0, when the search gives up."""


def minimise(signed: SignedProblem, solve: Callable[[SignedProblem], Outcome]) -> Outcome:
    """Minimise over the theta whose polynomial has the signs, given a solver of problems with a pinned constant."""
    exact, steps, iterations = replace(signed, pinned=0.0), [], 0
    best, t, low, high = Outcome(None, Status.failed, 0), 1.0, 0.0, 1.0
    earlier_t, earlier_slope, falling = np.nan, np.nan, False
    for _ in range(_MOST_SOLVES):
        found = solve(replace(signed, pinned=t))
        iterations += found.iterations
        if (c := found.coefficients) is None:
            lost = best._replace(status=Status.inaccurate, message=found.message)
            best = found if best.coefficients is None else lost
            break
        excess = float(signed.ridge @ np.square(c)) - 1
        slope = 2 * excess / t
        gradient = float(np.hypot(found.gradient_norm or 0.0, 2 * excess))
        steps.append(Step(iterations, exact.objective(c), gradient, time.perf_counter()))
        best = found._replace(gradient_norm=gradient, values=None)
        low, high = (t, high) if slope < 0 else (low, t)
        # Scaling c to length 1 never raises the objective; the secant is faster once there are two slopes.
        aim = t / np.sqrt(1 + excess)
        if len(steps) > 1:
            aim = t - slope / max((slope - earlier_slope) / (t - earlier_t), _LEAST_BEND)
        if falling and slope > earlier_slope / 2 and slope * t < _LEFT_AT_DIVERGENCE:
            best = best._replace(status=Status.diverged, message=DIVERGES)
            break
        if slope * (t - aim) < _LEAST_GAIN:
            break
        if falling := len(steps) > 1 and low == 0 and aim < _FASTEST_FALL * t:
            # Nearer to 0 than is needed, the slope would drown in the solver's error.
            aim = np.clip(_LEFT_AT_DIVERGENCE / 2 / slope, _FASTEST_FALL * t, t / 3)
        earlier_t, earlier_slope, t = t, slope, aim if low < aim < high else (low + high) / 2
    else:
        message = f"The search along the constant term did not settle in {_MOST_SOLVES} convex solves."
        best = best._replace(status=Status.inaccurate, message=f"{message} Tighten the solver's tolerances.")
    return best._replace(iterations=iterations, steps=steps or None)
