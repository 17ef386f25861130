"""Stacking: the mixture of candidates that scores best on the held-out points."""

import numpy as np

from snpcvx._arrays import Matrix, Vector

_COST_OF_A_COMPONENT = 3e-4
"""A candidate stays in the blend only if each of its components adds this many nats."""
_STEPS, _STEPS_AFTER_A_DROP = 40, 2
"""Steps of EM. More of them fit the folds better, and give the weight to fewer candidates."""
_LARGE_SHARE, _FEW_COMPONENTS = 0.15, 4
"""A candidate with such a share and no more components is kept: it steadies the blend and costs little time."""
_LEAST_LOG = -200
"""No candidate is taken as worse than the best by more at one point, so that no sum underflows to 0."""


def _optimise(densities: Matrix, weights: Vector, shares: Vector, steps: int) -> tuple[Vector, float]:
    for _ in range(steps):
        shares = shares * (densities @ (weights / (shares @ densities)))
    return shares, float(weights @ np.log(shares @ densities))


def blend(held_out: Matrix, weights: Vector, sizes: list[int]) -> Vector:
    """Return a share for each row of held-out log-densities; most shares are 0.

    EM stops early on purpose: near-equal candidates then share the weight, and their average is steadier than
    any one of them.
    """
    densities = np.exp(np.maximum(held_out - held_out.max(axis=0), _LEAST_LOG))
    shares, score = _optimise(densities, weights, np.full(len(densities), 1 / len(densities)), _STEPS)
    for index in np.argsort(shares)[:-1]:
        fewer = np.where(np.arange(len(shares)) == index, 0.0, shares)
        fewer, value = _optimise(densities, weights, fewer / fewer.sum(), _STEPS_AFTER_A_DROP)
        steadies = shares[index] >= _LARGE_SHARE and sizes[index] <= _FEW_COMPONENTS
        if not steadies and value > score - _COST_OF_A_COMPONENT * sizes[index]:
            shares, score = fewer, value
    return shares
