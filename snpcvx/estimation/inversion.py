"""A quantile and its limits, from the verdicts on the probability below a threshold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Vector
from snpcvx.estimation.intervals import Verdict

_ROUNDING = 1e-12
"""A sum of weights that is this near to a quantile's level has reached it."""
_CLOSE_ENOUGH = 2e-4
"""A limit is sought until it is off by no more than this share of the tail's probability, on the safe side."""
_AIMED_STEPS = 4
"""After so many aimed steps, every other one halves the range, so that a verdict with jumps cannot stall the search."""


class Ladder(NamedTuple):
    """Ascending `thresholds`, and roughly the probability at or below each, which guides the search."""

    thresholds: Vector
    shares: Vector

    @classmethod
    def of(cls, values: Vector, weights: Vector) -> "Ladder":
        """The first threshold lies just below all the values."""
        thresholds, group = np.unique(values, return_inverse=True)
        shares = np.cumsum(np.bincount(group, weights))
        return cls(np.append(np.nextafter(thresholds[0], -np.inf), thresholds), np.append(0.0, shares))


def invert(below: Callable[[float], Verdict], ladder: Ladder, q: float) -> Verdict:
    """Return the least thresholds at which the probability `below` seems to be `q`, may be, and surely is.

    Each verdict of a surrogate passes over all its draws, so the search aims where it can instead of halving.
    """
    thresholds, shares = ladder
    goal, known = q * (1 - _ROUNDING), dict[int, Verdict]()

    def bracket(field: int, under: int, over: int, tolerance: float) -> tuple[int, int]:
        """Narrow two steps between which a field of the verdict reaches the goal. They may lie off the ladder."""
        share, tries, last = goal, 0, None
        while over - under > 1 and (
            under < 0 or over == len(shares) or shares[over] - shares[under] > tolerance
        ):
            aimed = tries < _AIMED_STEPS or tries % 2
            step = (
                int(np.clip(np.searchsorted(shares, share), under + 1, over - 1))
                if aimed
                else (under + over) // 2
            )
            if step not in known:
                known[step] = below(float(thresholds[step]))
            found: float = known[step][field]  # type: ignore[assignment]
            under, over = (step, over) if found < goal else (under, step)
            rise = (found - last[1]) * (shares[step] - last[0]) if last else 0.0
            slope = rise / (shares[step] - last[0]) ** 2 if last and rise > 0 else 1.0
            # Aiming a little past the goal closes the bracket from its other side.
            share = shares[step] + (goal - found) / slope + np.copysign(tolerance / 3, goal - found)
            tries, last = tries + 1, (shares[step], found)
        return under, over

    tolerance = _CLOSE_ENOUGH * min(q, 1 - q)
    middle = bracket(0, -1, len(shares), 0.0)[1]
    low, high = bracket(2, -1, middle, tolerance)[0] + 1, bracket(1, middle - 1, len(shares), tolerance)[1]
    value, least, most = np.concatenate([[-np.inf], thresholds[1:], [np.inf]])[[middle, low, high]].tolist()
    return Verdict(value, least, most, known[min(middle, len(shares) - 1)].doubts)
