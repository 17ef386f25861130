"""Scrambled Sobol points."""

import numpy as np

from snpcvx._arrays import Matrix


def sobol(dim: int, n: int, seed: int, bits: int = 52) -> Matrix:
    """Return the first `n` points, ``(n, dim)``, strictly inside the unit cube. Fewer `bits` are made faster."""
    from scipy.stats import qmc

    if not dim or not n:
        return np.full((n, dim), 0.5)
    engine = qmc.Sobol(dim, bits=bits, rng=seed)
    # SciPy warns unless the first request is a power of 2. Half a step more is never 0 or 1.
    return np.vstack([engine.random(1), engine.random(n - 1)]) + 0.5 ** (bits + 1)
