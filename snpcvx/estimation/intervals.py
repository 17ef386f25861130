"""A probability with an interval."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from snpcvx._arrays import Mask, Vector
from snpcvx.density.samples import effective_size


@dataclass(frozen=True)
class Probability:
    """An estimate, and an interval from `low` to `high` that holds the truth with confidence `level`."""

    value: float
    low: float
    high: float
    level: float

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"Probability({self.value:.4g}, {100 * self.level:g} % interval {self.low:.4g} to {self.high:.4g})"


def _lower_limit(hits: float, trials: float, tail: float) -> float:
    """Return Lancaster's mid-p limit: inside Clopper and Pearson's, with coverage near the level asked for."""
    from scipy import optimize

    def excess(p: float) -> float:
        more = special.betainc(hits + 1, trials - hits, p) if trials - hits > 1e-9 else 0.0
        return (special.betainc(hits, trials - hits + 1, p) + more) / 2 - tail

    if hits < 1e-9 or excess(1e-300) >= 0:
        return 0.0
    return optimize.brentq(excess, 0.0, 1.0, xtol=1e-300, rtol=1e-10, maxiter=2000)


def binomial_interval(hits: float, trials: float, level: float) -> tuple[float, float]:
    tail = (1 - level) / 2
    return _lower_limit(hits, trials, tail), 1 - _lower_limit(trials - hits, trials, tail)


def counted_interval(
    inside: Mask, weights: Vector, repeats: Vector | None, level: float
) -> tuple[float, float]:
    """Return the interval from counting. Without `repeats`, the weights are those of importance sampling."""
    if repeats is not None:
        return binomial_interval(float(repeats @ inside), float(repeats.sum()), level)
    share = min(float(weights @ inside), 1.0)
    variance = float(np.square(weights * (inside - share)).sum())
    # The size of the unweighted sample that would have this variance.
    trials = (
        share * (1 - share) / variance if variance > 1e-290 and not inside.all() else effective_size(weights)
    )
    return binomial_interval(share * trials, trials, level)
