"""The Newton kernel: damped primal-dual steps on a sign cell.

The optimum satisfies ``ridge * c = sum_i y_i s_i h_i``, ``m_i = s_i c'h_i`` and ``y_i m_i = w_i``. Newton's
method runs on all three, with the margins m and the multipliers y as variables of their own. So it can start
outside the cell, and a sample that nears the boundary does not shorten every later step, as it does when y
is tied to ``w / m``. Each step costs at most one Gram product and one Cholesky factorisation.
"""

from dataclasses import replace

import numpy as np

from snpcvx._arrays import Vector
from snpcvx.solvers.cell import Outcome, SignCell
from snpcvx.solvers.hessian import Hessian, StackedHessian
from snpcvx.solvers.solution import Status

MAX_STEPS = 200
_LEAST_WEIGHT = 1e-15
_MANY_SAMPLES = 50_000


def _duality_gap(cell: SignCell, c: Vector, margins: Vector, multipliers: Vector, tolerance: float) -> float:
    """Return the gap to second order, which unlike the gap itself does not cancel near the optimum."""
    mismatch = multipliers * margins - cell.weights
    gap = float(np.vdot(mismatch, mismatch / np.maximum(cell.weights, _LEAST_WEIGHT)))
    if gap > tolerance:
        return gap
    # After a whole step this term is rounding error, so its pass over the samples waits until the end.
    residual = (cell.ridge * c - cell.pull(multipliers))[..., cell.free]
    return gap + float(np.vdot(residual, residual))


def _start(cell: SignCell) -> Vector:
    """Return the Gaussian, or for many samples the optimum on a few of them, drawn mostly from the tails."""
    design = cell.design
    if design.stored or design.n < _MANY_SAMPLES:
        return np.eye(1, design.size)[0]
    appeal = cell.weights + 1 / design.n + design.norms / design.norms.sum()
    chances = np.minimum(appeal * (design.n / 60), 1.0)
    rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances)), prepend=0))
    weights = cell.weights[rows] / chances[rows]
    signs = np.broadcast_to(cell.signs, design.n)[rows]
    few = replace(cell, design=design.subset(rows), weights=weights / weights.sum(), signs=signs)
    found = minimise(few, tolerance=1e-5).coefficients
    return np.eye(1, design.size)[0] if found is None else found


def minimise(cell: SignCell, start: Vector | None = None, *, tolerance: float = 1e-15) -> Outcome:
    """Return the optimum of a cell, to within a duality gap of `tolerance`, from a start inside it or not."""
    c = _start(cell) if start is None else start
    values = cell.margins(c)
    # A margin far below its column's length would put a huge entry in the Hessian: heavy tails have such.
    margins = np.maximum(values, 0.04 * cell.design.norms)
    # A light sample is nearly a hard constraint, so its weight comes down in stages, as a barrier's does.
    barrier = 0.1 / cell.design.n
    multipliers = np.maximum(cell.weights, barrier) / margins
    lightest = max(cell.weights.min(), _LEAST_WEIGHT)
    suspicious = 1e5 if np.any(cell.signs < 0) else np.inf
    hessian = Hessian(cell) if c.ndim == 1 else StackedHessian(cell)
    best, best_gap = None, np.inf
    for step in range(1, MAX_STEPS + 1):
        # In an empty cell the multipliers grow without end, on the samples that contradict each other.
        if (force := float(np.vdot(multipliers, cell.design.norms))) > suspicious and best is None:
            if cell.is_empty(multipliers):
                return Outcome(None, Status.infeasible, step - 1)
            if (suspicious := 30 * force) > 1e40:
                break
        if not hessian.refresh(multipliers / margins):
            break
        residual, curvature = values - margins, hessian.curvature
        goal = np.maximum(cell.weights, barrier) / margins
        dc = hessian.solve(cell.pull(goal - curvature * residual) - cell.ridge * c)
        dm = cell.margins(dc) + residual
        length = 0.95 / np.maximum(-(dm / margins).min(axis=-1, keepdims=True), 0.95)
        # Every multiplier takes its whole step: those of all the threatened samples then rise together.
        multipliers = np.maximum(goal - curvature * dm, 0.1 * np.minimum(multipliers, goal))
        c = c + length * dc
        values = values + length * (dm - residual)
        margins = margins + length * dm
        if (shortest := length.min()) == 1:
            gap = _duality_gap(cell, c, margins, multipliers, tolerance)
            settled = gap < tolerance or 1e-8 > gap > best_gap / 2
            if gap < best_gap:
                best, best_gap = c, gap
            if settled:
                break
        if shortest > 0.5 and barrier > lightest:
            barrier = max(barrier * (0.03 if shortest == 1 else 0.3), lightest)
    if best is None or cell.margins(best).min() <= 0:
        return Outcome(None, Status.failed, step)
    return Outcome(best, Status.optimal if best_gap < max(tolerance, 1e-8) else Status.inaccurate, step)
