"""The Newton kernel: damped primal-dual steps on a sign pattern.

The optimum satisfies ``ridge * c = sum_i y_i s_i h_i``, ``m_i = s_i c'h_i`` and ``y_i m_i = w_i``. Newton's
method runs on all three, with the margins m and the multipliers y as variables of their own. So it can start
with the wrong signs, and a sample that nears the boundary does not shorten every later step, as it does when y
is tied to ``w / m``. Each step costs at most one Gram product and one Cholesky factorisation.
"""

import time
from dataclasses import replace

import numpy as np

from snpcvx._arrays import Vector
from snpcvx.solvers import quasi_newton
from snpcvx.solvers.hessian import Hessian, StackedHessian, is_optimal
from snpcvx.solvers.quasi_newton import Visit
from snpcvx.solvers.signed import NO_SUCH_SIGNS, Iterates, Outcome, SignedProblem
from snpcvx.solvers.solution import Status

MAX_STEPS = 200
TOLERANCE = 1e-15
_LEAST_WEIGHT = 1e-15
"""A lighter sample is treated as this heavy, since its term is lost in the objective's rounding."""
_MANY_SAMPLES, _THINNING = 50_000, 60
"""From so many samples, a solve on about 3 in 60 of them gives a start that saves more steps than it costs."""
_START_GAP = 1e-5
"""That start needs no more digits than its sampling error leaves it."""
_LEAST_MARGIN = 0.04
"""A first margin is at least this share of its column's length: a smaller one puts a huge entry in the Hessian."""
_FIRST_BARRIER = 0.1
"""At first no sample is lighter than this share of the mean weight. Less saves stages, but shortens the steps."""
_BARRIER_AFTER_WHOLE, _BARRIER_AFTER_LONG = 0.03, 0.3
"""The factors by which the barrier falls after a step. Smaller ones save stages, but shorten the next steps."""
_CRAWLING, _CENTRED = 30, 0.5
"""One relaxation in 50 needs more steps. Its squares then dwarf the logarithms, and the steps crawl along the
boundary; so the barrier starts again at the squares' size, and falls only once no margin moves by half."""
_LONG_STEP = 0.5
"""After a step shorter than this, the iterate has not caught up with the barrier, which then stays."""
_TO_BOUNDARY = 0.95
"""The share of the way to the nearest zero margin that a step may go, as in other interior-point methods."""
_MULTIPLIER_FALL = 0.1
"""A multiplier stays above this share of the lesser of its last value and its goal, and so stays positive."""
_FIRST_SUSPICION, _SUSPICION_GROWTH, _HOPELESS = 1e5, 30, 1e40
"""The total force at which to seek a proof of infeasibility, its factor for each next try, and where to give up."""
_GOOD_GAP = 1e-8
"""Below this gap a solve is optimal, and a gap that no longer halves has reached rounding error."""


def _duality_gap(
    signed: SignedProblem, c: Vector, margins: Vector, multipliers: Vector, tolerance: float
) -> float:
    """Return the gap to second order, which unlike the gap itself does not cancel near the optimum."""
    mismatch = multipliers * margins - signed.weights
    gap = float(np.vdot(mismatch, mismatch / np.maximum(signed.weights, _LEAST_WEIGHT)))
    if gap > tolerance:
        return gap
    # After a whole step this term is rounding error, so its pass over the samples waits until the end.
    residual = (signed.ridge * c - signed.pull(multipliers))[..., signed.free]
    return gap + float(np.vdot(residual, residual))


def _has_many_samples(signed: SignedProblem) -> bool:
    """Say whether to start from a few of the samples. So many reach far out, which also makes BFGS slow."""
    return not signed.design.stored and signed.design.n >= _MANY_SAMPLES


def _start(signed: SignedProblem) -> Vector:
    """Return the Gaussian, or for many samples the optimum on a few of them, drawn mostly from the tails."""
    design = signed.design
    if not _has_many_samples(signed):
        return signed.gaussian
    appeal = signed.weights + 1 / design.n + design.norms / design.norms.sum()
    chances = np.minimum(appeal * (design.n / _THINNING), 1.0)
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0))
    weights = signed.weights[rows] / chances[rows]
    signs = np.broadcast_to(signed.signs, design.n)[rows]
    few = replace(signed, design=design.subset(rows), weights=weights / weights.sum(), signs=signs)
    found = minimise(few, tolerance=_START_GAP).coefficients
    return signed.gaussian if found is None else found


def minimise(
    signed: SignedProblem,
    start: Vector | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    visit: Visit = lambda c: None,
) -> Outcome:
    """Return the optimum, to within a duality gap of `tolerance`, from a start that has the right signs or not."""
    c = _start(signed) if start is None else start
    values = signed.margins(c)
    margins = np.maximum(values, _LEAST_MARGIN * signed.design.norms)
    # A light sample is nearly a hard constraint, so its weight comes down in stages, as a barrier's does.
    barrier = _FIRST_BARRIER / signed.design.n
    multipliers = np.maximum(signed.weights, barrier) / margins
    lightest = max(signed.weights.min(), _LEAST_WEIGHT)
    suspicious = _FIRST_SUSPICION if np.any(signed.signs < 0) else np.inf
    hessian = Hessian(signed) if c.ndim == 1 else StackedHessian(signed)
    best, best_gap, step = None, np.inf, 0
    while step < max_steps:
        # If no polynomial has the signs, the multipliers grow without end, on the samples that contradict each other.
        if (force := float(np.vdot(multipliers, signed.design.norms))) > suspicious and best is None:
            if signed.is_empty(multipliers):
                return Outcome(None, Status.infeasible, step, NO_SUCH_SIGNS)
            if (suspicious := _SUSPICION_GROWTH * force) > _HOPELESS:
                break
        if not hessian.refresh(multipliers / margins):
            break
        residual, curvature = values - margins, hessian.curvature
        goal = np.maximum(signed.weights, barrier) / margins
        dc = hessian.solve(signed.pull(goal - curvature * residual) - signed.ridge * c)
        dm = signed.margins(dc) + residual
        length = _TO_BOUNDARY / np.maximum(-(dm / margins).min(axis=-1, keepdims=True), _TO_BOUNDARY)
        # Every multiplier takes its whole step: those of all the threatened samples then rise together.
        multipliers = np.maximum(goal - curvature * dm, _MULTIPLIER_FALL * np.minimum(multipliers, goal))
        c, step = c + length * dc, step + 1
        visit(c)
        values = values + length * (dm - residual)
        margins = margins + length * dm
        if (shortest := length.min()) == 1:
            gap = _duality_gap(signed, c, margins, multipliers, tolerance)
            settled = gap < tolerance or _GOOD_GAP > gap > best_gap / 2
            if gap < best_gap:
                best, best_gap = c, gap
            if settled:
                break
        if signed.pinned and step >= _CRAWLING:
            if step == _CRAWLING:
                barrier = _FIRST_BARRIER * float(c @ c) / signed.design.n
            elif np.abs(dm / margins).max() < _CENTRED:
                barrier = max(barrier * _BARRIER_AFTER_LONG, lightest)
        elif shortest > _LONG_STEP and barrier > lightest:
            barrier = max(
                barrier * (_BARRIER_AFTER_WHOLE if shortest == 1 else _BARRIER_AFTER_LONG), lightest
            )
    if best_gap < max(tolerance, _GOOD_GAP) and best is not None and signed.margins(best).min() > 0:
        return Outcome(best, Status.optimal, step)
    cause = "reached its limit of steps" if step == max_steps else "lost its digits to rounding"
    remedy = "Raise the option max_iterations" if step == max_steps else "Lower the order"
    message = f"Newton's method {cause} before %s. {remedy}, or try solver='clarabel'."
    if c.ndim == 1 and signed.objective(c) < signed.objective(best):
        best = c
    if best is None or not signed.margins(best).min() > 0:
        return Outcome(None, Status.failed, step, message % "it found a series with the signs")
    return Outcome(best, Status.inaccurate, step, message % "the optimum")


def solve(signed: SignedProblem, *, tolerance: float = TOLERANCE, max_iterations: int = MAX_STEPS) -> Outcome:
    """Solve one problem from no start, and keep its iterates. Cheap steps come first, where they may do."""
    points: list[tuple[float, Vector]] = []

    def visit(c: Vector) -> None:
        points.append((time.perf_counter(), c))

    outcome = Outcome(None, Status.failed, 0)
    if isinstance(signed.signs, float) and signed.signs > 0 and not _has_many_samples(signed):
        outcome = quasi_newton.descend(signed, tolerance, max_iterations, visit)
    if outcome.status != Status.optimal:
        if (start := outcome.coefficients) is None:
            visit(start := _start(signed))
        left = max_iterations - (len(points) - 1)
        outcome = minimise(signed, start, tolerance=tolerance, max_steps=left, visit=visit)
        outcome = outcome._replace(gradient_norm=signed.gradient_norm(outcome.coefficients))
    if outcome.status == Status.optimal and tolerance > _GOOD_GAP:
        assert outcome.coefficients is not None
        if not is_optimal(signed, outcome.coefficients):
            message = (
                f"Newton's method stopped at its tolerance of {tolerance:g}, short of the optimum. Lower it."
            )
            outcome = outcome._replace(status=Status.inaccurate, message=message)
    return outcome._replace(iterations=len(points) - 1, steps=Iterates(signed, points))
