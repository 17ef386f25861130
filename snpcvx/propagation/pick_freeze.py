"""Sobol's indices of a cheap function, from pairs of draws that swap one block of inputs.

With ``a = f(x, z) - f(x', z)`` and ``b = f(x, z') - f(x', z')``, the block x has a total variance of
``E[a^2 + b^2] / 4``, as in Jansen's formula, and a first-order one of ``E[a b] / 2``. Both are products of
differences, so a small index has little noise, and the first never exceeds the total.
"""

from collections.abc import Callable, Sequence

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector
from snpcvx.propagation.cheap_draws import Law
from snpcvx.simulation.blocks import Block
from snpcvx.simulation.samplers import density_ratio, sobol_normals, widening
from snpcvx.surrogates.points import InputPoints

Function = Callable[[InputPoints], Vector]

REPEATS = 8
"""Independent scramblings, whose differences show the noise. Fewer and longer ones have less, but show it worse."""
_WEIGHT_VARIANCE = 1.3
"""The mean square of the pairs' weights. They are drawn wide, since a skewed output's variance lies in its tail."""
_MOST_WIDENED = 10
"""Among more inputs the draws would hardly be wider, and their weights would only spoil the points' evenness."""
_FEWEST_PAIRS, _FIRST_CALLS = 2**6, 2**16
"""The first round has at least so many pairs a scrambling, and about so many values of the function in all."""
_MOST_CALLS, _MOST_NUMBERS = 2**21, 2**22
"""No later round takes more values than this, which is some seconds, or holds more numbers in one array."""
_GROWTH = 4
"""Each round has so many times the pairs of the last, which at least halves the noise."""


def variances(
    function: Function, law: Law, blocks: Sequence[Block], n: int, generator: np.random.Generator
) -> Matrix:
    """Return rows of each block's first-order variance, its total variance, and the whole, from `n` pairs."""
    width = widening(2 * law.rank, _WEIGHT_VARIANCE) if law.rank <= _MOST_WIDENED else 1.0
    normals = width * sobol_normals(2 * law.rank, n, generator)
    # A swap keeps the length of a pair's normals, so one weight serves every swap.
    weights = 1 / density_ratio(normals, width)
    weights /= weights.sum()
    u = np.vstack(np.hsplit(normals, 2))
    x = law.from_normal(u)
    base, towards = function(InputPoints(x, u)).reshape(2, n), np.roll(u, n, axis=0) - u
    found = np.empty((3, len(blocks)))
    for k, block in enumerate(blocks):
        swapped = x.copy()
        swapped[:, block.columns] = np.roll(x[:, block.columns], n, axis=0)
        moved = function(InputPoints(swapped, u + towards @ block.axes @ block.axes.T)).reshape(2, n)
        a, b = base[0] - moved[0], moved[1] - base[1]
        whole = np.square(base[0] - base[1]) + np.square(moved[0] - moved[1])
        found[:, k] = np.array([2 * a * b, a * a + b * b, whole]) @ weights / 4
    return found


def shares(found: Array) -> Array:
    """Turn `variances` into first-order and total indices."""
    return found[:2] / np.maximum(found[2], np.finfo(float).tiny)


def first_pairs(blocks: int) -> int:
    """Return the number of pairs with which to start."""
    return max(1 << (_FIRST_CALLS // (2 * REPEATS * blocks)).bit_length() >> 1, _FEWEST_PAIRS)


def indices(
    function: Function, law: Law, blocks: Sequence[Block], generator: np.random.Generator, wanted: float
) -> tuple[Matrix, Matrix]:
    """Return the ``(2, blocks)`` first-order and total indices, and their standard errors.

    The blocks whose error is above `wanted` get further rounds, the noisiest first, for as long as that is affordable.
    """
    values, errors = np.empty((2, 2, len(blocks)))
    todo, n = np.arange(len(blocks)), first_pairs(len(blocks))
    while todo.size:
        chosen = [blocks[k] for k in todo.tolist()]
        found = np.stack([variances(function, law, chosen, n, generator) for _ in range(REPEATS)], axis=-1)
        mean = found.mean(axis=-1)
        values[:, todo] = shares(mean)
        # The jackknife allows for the noise of the whole variance too.
        without = shares(REPEATS * mean[..., None] - found)
        errors[:, todo] = np.sqrt((REPEATS - 1) * without.var(axis=-1))
        n, noise = n * _GROWTH, errors[:, todo].max(axis=0)
        room = max(_MOST_CALLS // (2 * REPEATS * n) - 1, 0) * (2 * n * law.rank <= _MOST_NUMBERS)
        todo = todo[np.argsort(-noise)[: min(room, np.count_nonzero(noise > wanted))]]
    return values, errors
