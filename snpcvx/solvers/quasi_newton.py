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
_WHOLE_STEPS = 1e-4
"""Below this gap a search along the line saves no step, and with few coefficients it costs a third of one."""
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


def _length(weights: Vector, ratios: Vector, longest: float, slope: float, curvature: float) -> float:
    """Return one Newton step on the length along a line, from 1 or as near it as `longest` allows.

    The margins change by `ratios` of themselves, and half the squares have this `slope` and `curvature` at 0.
    """
    length = min(1.0, longest)
    ratios = ratios / (1 / length + ratios)
    pull, stiffness = weights.dot(ratios) / length, (weights * ratios).dot(ratios) / length**2
    better = length - (slope + length * curvature - pull) / (curvature + stiffness)
    return min(max(better, length / 4), longest)


class _InverseHessian:
    """BFGS's estimate: a diagonal plus ``left' right``, which gain two rows a step.

    On short vectors `dot` takes half the time of `@`, and such calls are most of a small solve.
    """

    def __init__(self, diagonal: Vector) -> None:
        self._diagonal, self._used = diagonal, 0
        self._left, self._right = np.empty((2, 2 * _MOST_STEPS, len(diagonal)))

    def times(self, vector: Vector) -> Vector:
        return self._diagonal * vector + self._right[: self._used].dot(vector).dot(self._left[: self._used])

    def learn(self, change: Vector, turn: Vector) -> None:
        """Take in that a `change` of the point turned the gradient by `turn`."""
        turned, bend, row = self.times(turn), change.dot(turn), self._used
        self._left[row] = self._right[row + 1] = change
        self._right[row] = self._left[row + 1] = ((1 + turn.dot(turned) / bend) / 2 * change - turned) / bend
        self._used += 2


def descend(signed: SignedProblem, tolerance: float, max_steps: int, visit: Visit) -> Outcome:
    """Return the optimum if BFGS soon reaches it, and else the last point."""
    design, weights, ridge, free = signed.design, signed.weights, signed.ridge, signed.free
    rough = _WORTH_SINGLE <= design.n * design.size <= _MOST_SINGLE
    diagonal = np.zeros(design.size)
    diagonal[free] = 1 / (ridge[free] + _SAMPLES_CURVATURE)
    inverse, last_step = _InverseHessian(diagonal), min(_MOST_STEPS, max_steps)
    visit(c := _start(signed))
    # BLAS shares a pass over a large basis among threads, which on a busy machine only wait for each other.
    with np.errstate(all="ignore"), blas_threads(1) if rough else nullcontext():
        quick = design.single() if rough else design
        margins = quick.apply(c)
        multipliers: Vector = np.zeros(0)
        pull = change = last = multipliers
        for step in range(last_step + 1):
            earlier, multipliers = multipliers, weights / margins
            if step and quick is not design:
                # Only changes pass through the quick basis, so its errors shrink with them.
                pull = pull + quick.adjoint(multipliers - earlier)
            else:
                pull = quick.adjoint(multipliers)
            down = pull - ridge * c
            # The Hessian is at least the identity, so this bounds the objective's distance from its minimum.
            gap = down[free].dot(down[free])
            turn = last - down if step else down
            if rough and gap < max(_SINGLE_GAP, tolerance):
                exact, rough = design.streamed(), False
                multipliers = weights / (margins := exact.apply(c))
                down = (pull := exact.adjoint(multipliers)) - ridge * c
                gap = down[free].dot(down[free])
            if not tolerance < gap < np.inf or step == last_step:
                break
            if step:
                inverse.learn(change, turn)
            change, last = inverse.times(down), down
            moves = quick.apply(change)
            ratios = moves / margins
            longest = _TO_BOUNDARY / max(-ratios[ratios.argmin()], 1e-9)
            if gap > _WHOLE_STEPS or longest < 1:
                stiff = ridge * change
                length = _length(weights, ratios, longest, stiff.dot(c), stiff.dot(change))
                change *= length
                moves *= length
            margins += moves
            visit(c := c + change)
    if gap <= tolerance and margins.min() > 0:
        return Outcome(c, Status.optimal, step, gradient_norm=2 * float(np.sqrt(gap)), values=margins)
    return Outcome(c if np.isfinite(c).all() else signed.gaussian, Status.inaccurate, step)
