"""Cheap first steps on the positive sign pattern, which need no Hessian.

Near the optimum the samples' part of the Hessian is about as large as the identity beside it, so BFGS gains
a digit or more with each pass over the samples. That fails if a few far or light samples make the problem
stiff; the Newton kernel then goes on from the last point.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache

import numpy as np

from snpcvx._arrays import Vector, frozen
from snpcvx._threads import blas_threads
from snpcvx.hermite.algebra import times_linear
from snpcvx.hermite.indices import count
from snpcvx.solvers.signed import Outcome, SignedProblem
from snpcvx.solvers.solution import Status

Visit = Callable[[Vector], None]

_MOST_STEPS = 30
"""About the cost of a whole Newton solve at 100 coefficients. Problems that are not stiff need 8 to 20."""
_TAILS = 0.3
"""The length of the growing part of the start. Lengths from 0.2 to 0.6 take about as many steps."""
_SAMPLES_CURVATURE = 0.43
"""A typical eigenvalue of the samples' part of half the Hessian at the optimum, where they lie from 0 to 1."""
_TO_BOUNDARY = 0.7
"""The share of the way to the nearest zero margin that a step may go. Nearer, that sample spoils the next steps."""
_WORTH_SINGLE, _MOST_SINGLE = 400_000, 15_000_000
"""A smaller basis stays in the processor's cache, so that single precision saves less than it costs to correct.
A larger one, of 60 MB, is recomputed at each pass."""
_SINGLE_GAP = 1e-9
"""The gap at which to correct single precision's errors: well above them, and with only small changes to come."""


@lru_cache(maxsize=32)
def _growing(dim: int, order: int) -> Vector:
    """Return the highest even power of ``|z|`` that the order allows, as a series of length 1."""
    series = np.ones((1, 1))
    for degree in range(0, order - 1, 2):
        once = times_linear(np.repeat(series, dim, axis=1), degree, np.eye(dim), np.zeros(dim))
        series = times_linear(once, degree + 1, np.eye(dim), np.zeros(dim)).sum(axis=1, keepdims=True)
    return frozen(np.pad(series[:, 0], (0, count(dim, order) - len(series))) / np.linalg.norm(series))


def _start(signed: SignedProblem) -> Vector:
    """Return a positive series that grows in the tails, where the Gaussian's margins are thin beside the basis."""
    c = _TAILS * _growing(signed.design.dim, signed.design.order)[signed.design.kept]
    c[0] += 1.0
    return c * (signed.pinned / c[0] if signed.pinned else (signed.ridge @ np.square(c)) ** -0.5)


def _length(weights: Vector, ratios: Vector, slope: float, curvature: float) -> float:
    """Return one Newton step on the length along a line, from 1 or as near it as the margins allow.

    The margins change by `ratios` of themselves, and half the squares have this `slope` and `curvature` at 0.
    """
    longest = _TO_BOUNDARY / max(-ratios.min(), 1e-9)
    length = min(1.0, longest)
    ratios = ratios / (1 + length * ratios)
    pulls = weights * ratios
    better = length - (slope + length * curvature - pulls.sum()) / (curvature + pulls @ ratios)
    return min(max(better, length / 4), longest)


def descend(signed: SignedProblem, tolerance: float, max_steps: int, visit: Visit) -> Outcome:
    """Return the optimum if BFGS soon reaches it, and else the last point."""
    design, weights, ridge, free = signed.design, signed.weights, signed.ridge, signed.free
    rough = _WORTH_SINGLE <= design.n * design.size <= _MOST_SINGLE
    # The inverse Hessian is `diagonal` plus ``left' right``, which gain two rows a step.
    diagonal = np.zeros(design.size)
    diagonal[free] = 1 / (ridge[free] + _SAMPLES_CURVATURE)
    left, right = np.empty((2, 2 * _MOST_STEPS, design.size))
    visit(c := _start(signed))
    # BLAS shares a pass over a large basis among threads, which on a busy machine only wait for each other.
    with np.errstate(all="ignore"), blas_threads(1) if rough else nullcontext():
        quick = design.single() if rough else design
        margins = quick.apply(c)
        multipliers: Vector = np.zeros(design.n)
        pull: Vector = np.zeros(design.size)
        change, direction, last = np.zeros((3, design.size))
        for step in range(min(_MOST_STEPS, max_steps) + 1):
            # Only changes pass through the quick basis, so its errors shrink with them.
            earlier, multipliers = multipliers, weights / margins
            pull = pull + quick.adjoint(multipliers - earlier)
            half = ridge * c - pull
            # The Hessian is at least the identity, so this bounds the objective's distance from its minimum.
            gap = half[free] @ half[free]
            turn = half - last
            if rough and gap < max(_SINGLE_GAP, tolerance):
                exact, rough = design.streamed(), False
                multipliers = weights / (margins := exact.apply(c))
                half = ridge * c - (pull := exact.adjoint(multipliers))
                gap = half[free] @ half[free]
            if not tolerance < gap < np.inf or step == min(_MOST_STEPS, max_steps):
                break
            used = 2 * max(step - 1, 0)
            newton = diagonal * half + (right[:used] @ half) @ left[:used]
            if step:
                turned, bend = newton + direction, change @ turn
                other = ((1 + turn @ turned / bend) / 2 * change - turned) / bend
                left[used] = right[used + 1] = change
                right[used] = left[used + 1] = other
                newton += (right[used : used + 2] @ half) @ left[used : used + 2]
            direction, last = -newton, half
            moves, stiff = quick.apply(direction), ridge * direction
            length = _length(weights, moves / margins, float(stiff @ c), float(stiff @ direction))
            change, margins = length * direction, margins + length * moves
            visit(c := c + change)
    if gap <= tolerance and margins.min() > 0:
        return Outcome(c, Status.optimal, step, gradient_norm=2 * float(np.sqrt(gap)), values=margins)
    return Outcome(c if np.isfinite(c).all() else signed.gaussian, Status.inaccurate, step)
