"""Exact draws from a mixture, one coordinate at a time.

Given the earlier coordinates, the next one follows a mixture with one square for each multi-index of the later
ones. So a square is chosen, and its distribution function is inverted.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy import special

from snpcvx._arrays import Indices, Matrix, Vector, row_blocks
from snpcvx._sobol import sobol
from snpcvx.density.component import Component
from snpcvx.density.mixture import Mixture
from snpcvx.density.quantiles import invert_tail
from snpcvx.hermite.basis import in_powers, table
from snpcvx.hermite.indices import count, split
from snpcvx.hermite.integrals import interval_mass, line_density
from snpcvx.hermite.squares import HIGHEST_SQUARED, squaring

_STREAM_BLOCK = 1 << 19
"""The coefficients whose uniform numbers are drawn together. It fixes the order of the stream, so it must stay."""
_BLOCK = 1 << 13
"""Draws that are inverted together: enough to hide the cost of a call, and few enough to stay in the cache."""
_QUICK_STEPS, _LONGEST_STEP, _SETTLED = 8, 0.7, 2e-5
"""Halley's method gets this many steps of at most this length, which keeps it from leaping at a zero of the
density. Its error is cubic, so a step this short beside the density's own scale leaves only rounding."""


def _choose(masses: Matrix, uniform: Vector) -> Indices:
    """Draw one row for each column, in proportion to `masses`, which are overwritten."""
    if len(masses) > len(uniform):
        np.cumsum(masses, axis=0, out=masses)
    else:  # NumPy's own sum goes down one column at a time.
        for above, row in pairwise(masses):
            row += above
    return np.minimum((masses < uniform * masses[-1]).sum(axis=0), len(masses) - 1)


@lru_cache(maxsize=16)
def _tail_matrix(order: int) -> Matrix:
    """Return the matrix from a square at the nodes to the monomials of Q, in ``mass below = Phi - phi Q``."""
    # The integral of phi h_n is -phi h_(n-1) / sqrt(n).
    return in_powers(1, 2 * order - 1) / np.sqrt(np.arange(1.0, 2 * order + 1)) @ squaring(order)[1][1:]


def _horner(coefficients: Matrix, x: Vector) -> Vector:
    value = coefficients[-1].copy()
    for row in coefficients[-2::-1]:
        value *= x
        value += row
    return value


def _halley(series: Matrix, target: Vector, x: Vector) -> Indices:
    """Move `x` in place to where ``phi P^2`` has the mass `target` below it. Return the rows that did not settle."""
    order = len(series) - 1
    tails = _tail_matrix(order) @ np.square(squaring(order)[0] @ series)
    state = np.vstack([in_powers(1, order) @ series, tails, target])
    rows, at, done = np.arange(len(x)), x, np.zeros(len(x), dtype=bool)
    for _ in range(_QUICK_STEPS):
        value, slope = state[order].copy(), np.zeros(len(at))
        for row in state[order - 1 :: -1]:
            slope *= at
            slope += value
            value *= at
            value += row
        normal = np.exp(-0.5 * at * at) * (2 * np.pi) ** -0.5
        mass = special.ndtr(at) - normal * _horner(state[order + 1 : -1], at)
        # On the logarithm of the mass, which is nearly a parabola in the tail.
        rate = normal * value * value / mass
        step, bend = np.log(mass / state[-1]) / rate, 2 * slope / value - at - rate
        done = np.abs(step) * (1 + np.abs(bend)) < _SETTLED
        step /= np.clip(1 - 0.5 * step * bend, 0.5, 2)
        x[rows] = at = at - np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        if 2 * np.count_nonzero(done) > len(rows):
            kept = np.flatnonzero(~done)
            rows, at, state, done = rows[kept], at[kept], state.take(kept, axis=1), done[kept]
    return rows[~done]


def _invert(series: Matrix, uniform: Vector) -> Vector:
    """Draw from ``phi P^2`` for each column P of `series`, by inversion in the nearer tail."""
    order, sign = len(series) - 1, np.copysign(1.0, 0.5 - uniform)
    series = series / np.sqrt(np.einsum("kn,kn->n", series, series))
    series[1::2] *= sign
    target = np.maximum(np.minimum(uniform, 1 - uniform), 1e-17)
    start = 2 * np.sqrt(np.arange(1.0, order + 1)) @ (series[1:] * series[:-1]) + special.ndtri(target)
    x, rest = start.copy(), np.arange(len(start))
    if order <= HIGHEST_SQUARED:
        with np.errstate(all="ignore"):
            rest = _halley(series, target, x)

    def tail(rows: Indices, at: Vector) -> tuple[Vector, Vector]:
        chosen = series[:, None, rest[rows]]
        return interval_mass(chosen, np.full(len(at), -np.inf), at), line_density(chosen, at)

    if rest.size:
        reach = 10 + 2 * np.sqrt(order + 1)
        x[rest] = invert_tail(tail, target[rest], start[rest], -reach, reach)
    return sign * x


@lru_cache(maxsize=64)
def _places(dim: int, order: int) -> Indices:
    """Return a series' rows by their degree in the first coordinate and their index in the others, or -1."""
    return split(np.arange(1.0, count(dim, order) + 1), dim, order, 1).astype(np.intp) - 1


def _whitened_draws(parts: Component, owner: Indices, uniform: Matrix) -> Matrix:
    """Return ``(d, n)`` whitened draws from the components `owner` of a stack, given ``2 d + 1`` uniforms each."""
    dim, order, n = parts.dim, parts.order, len(owner)
    z, each = np.empty((dim, n)), np.arange(n)
    square = _choose(np.square(parts.series).sum(axis=1).T.take(owner, axis=1), uniform[0])
    series = parts.series.transpose(1, 0, 2).reshape(count(dim, order), -1)
    series = series.take(owner * parts.series.shape[2] + square, axis=1)
    for axis in range(dim):
        places = _places(dim - axis, order)
        slices = [series[row[row >= 0]] for row in places]
        masses, later = np.zeros((2, places.shape[1], n))
        for part in slices:
            masses[: len(part)] += part * part
        chosen = places[:, _choose(masses, uniform[2 * axis + 1])]
        z[axis] = _invert(series.take(chosen * n + each) * (chosen >= 0), uniform[2 * axis + 2])
        for part, function in zip(slices, table(z[axis], order), strict=True):
            part *= function
            later[: len(part)] += part
        series = later
    return z


def _randomness(parts: Component, n: int, generator: np.random.Generator) -> Matrix:
    """Return the numbers that n draws from one component of a stack use, one column a draw."""
    if not parts.order:
        return generator.standard_normal((n, parts.dim)).T
    blocks = row_blocks(n, parts.series.shape[1], _STREAM_BLOCK)
    return np.hstack([generator.random((2 * parts.dim + 1, block.stop - block.start)) for block in blocks])


def _points(mixture: Mixture, numbers: dict[int, Matrix]) -> Iterator[tuple[int, Matrix]]:
    """Yield each component that has random numbers, and the ``(n, d)`` draws made of them. They are used up."""
    for rows, parts in mixture.stacks:
        used = [k for k, row in enumerate(rows.tolist()) if row in numbers]
        if not used:
            continue
        counts = [numbers[rows[k]].shape[1] for k in used]
        z = np.hstack([numbers.pop(rows[k]) for k in used])
        if parts.order:
            members = np.repeat(used, counts)
            blocks = row_blocks(len(members), 1, min(_BLOCK, 4 * _STREAM_BLOCK // parts.series.shape[1]))
            z = np.hstack([_whitened_draws(parts, members[block], z[:, block]) for block in blocks])
        for k, part in zip(used, np.split(z, np.cumsum(counts)[:-1], axis=1), strict=True):
            yield rows[k], parts.mean[k] + part.T @ parts.scale[k].T


def draw_mixture(mixture: Mixture, n: int, generator: np.random.Generator) -> Matrix:
    """Return ``(n, d)`` exact draws, each from a component chosen by its weight."""
    owner = generator.choice(len(mixture), n, p=mixture.weights / mixture.weights.sum())
    counts = np.bincount(owner, minlength=len(mixture))
    # NumPy sorts short integers in linear time.
    ranks = np.argsort(owner.astype(np.min_scalar_type(len(mixture))), kind="stable")
    places = np.split(ranks, np.cumsum(counts))
    stack_of = {row: parts for rows, parts in mixture.stacks for row in rows.tolist()}
    drawn = np.flatnonzero(counts).tolist()
    result = np.empty((n, mixture.dim))
    for row, points in _points(mixture, {k: _randomness(stack_of[k], counts[k], generator) for k in drawn}):
        result[places[row]] = points
    return result


def spread_draws(mixture: Mixture, n: int, seed: int) -> tuple[Matrix, Vector]:
    """Return about n evenly spread draws and their shares of the mass. Every component gets some, however light."""
    wanted = n * (mixture.weights + 1 / len(mixture)) / 2
    counts = 2 ** np.rint(np.log2(np.maximum(wanted, 2))).astype(int)
    # Taken largest first, each component's part of the sequence is evenly spread by itself.
    ranks = np.argsort(-counts, kind="stable")
    uniform = sobol(2 * mixture.dim + 1, 1 << int(counts.sum() - 1).bit_length(), seed, bits=30).T
    numbers = dict(zip(ranks.tolist(), np.split(uniform, np.cumsum(counts[ranks]), axis=1), strict=False))
    for rows, parts in mixture.stacks:
        if not parts.order:
            numbers |= {row: special.ndtri(numbers[row][: mixture.dim]) for row in rows.tolist()}
    points = dict(_points(mixture, numbers))
    return np.vstack([points[row] for row in range(len(mixture))]), np.repeat(
        mixture.weights / counts, counts
    )
