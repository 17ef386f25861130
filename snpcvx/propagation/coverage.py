"""Whether a set of runs covers the inputs' distribution, and whether it is a sample of it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from snpcvx._arrays import Indices, Mask, Matrix, Vector
from snpcvx.density.samples import effective_size
from snpcvx.estimation.ties import FLAG_LEVELS, is_categorical
from snpcvx.propagation.naming import InputNames

_FALSE_ALARM = 1e-3
"""The chance that a random sample of the distribution leaves a gap that is taken for a hole."""
_MISMATCH = 1e-2
"""A bound on the chance that such a sample is taken for one of another law. The real chance is far smaller."""
_FEWEST_LEVELS = 4
"""A continuous input needs this many values. With fewer, leaving one out cannot tell a trend from symmetry."""
_EVEN_COUNTS = 0.1
"""Random counts have a variance equal to their mean. Below this share of it, the levels were laid out."""
_MOST_COMPARED = 2_000
"""Runs count as no more than this, so that a finite pool of draws can stand for the distribution."""


def _widest_gap(runs: float, directions: int, *, ends: bool = False) -> float:
    """Return the most probability that so many random runs leave in a gap, or at the `ends`, along any direction."""
    runs = min(runs, _MOST_COMPARED)
    return float(-np.expm1(-np.log((2 if ends else runs + 1) * directions / _FALSE_ALARM) / runs))


def _place(values: Vector, points: Vector) -> tuple[Indices, Mask]:
    """Return how many of some ascending values lie below each point, and whether it is none of them."""
    gap = np.searchsorted(values, points)
    return gap, values[np.minimum(gap, len(values) - 1)] != points


def _gap_masses(values: Vector, pool: Vector) -> Vector:
    """Return the share of the pool below the first of some ascending values, between each two, and above the last."""
    gap, between = _place(values, pool)
    return np.bincount(gap[between], minlength=len(values) + 1) / len(pool)


def along(inputs: Matrix, direction: Vector) -> Vector:
    """Return ``inputs @ direction``, rounded alike for equal rows, which BLAS does not promise."""
    return sum((inputs[:, j] * direction[j] for j in np.flatnonzero(direction)), np.zeros(len(inputs)))


def switches(inputs: Matrix, discrete: Mask) -> list[Vector]:
    """Return the directions along which each value is a setting of the model that must be run to be known.

    These are the discrete inputs whose values keep recurring in the runs, and all the flags among them together.
    """
    axes = np.eye(len(discrete))
    found = [j for j in np.flatnonzero(discrete) if is_categorical(inputs[:, j])]
    flags = [j for j in found if len(np.unique(inputs[:, j])) <= FLAG_LEVELS]
    # Under random factors, no two combinations of values have the same sum.
    together = np.random.default_rng(0).uniform(1, 2, len(flags)) @ axes[flags]
    return [*axes[found], *([together] if len(flags) > 1 and is_categorical(along(inputs, together)) else [])]


HARMLESS_HOLE = 0.01
"""Up to this probability of uncovered inputs, a density or a variance is still given without a warning."""


@dataclass(frozen=True, eq=False)
class Hole:
    """Gaps among the `values` that the runs have along a `direction` of the inputs; `empty` marks those that count."""

    direction: Vector
    values: Vector
    empty: Mask
    reason: str

    def contains(self, inputs: Matrix) -> Mask:
        gap, between = _place(self.values, along(inputs, self.direction))
        return self.empty[gap] & between


@dataclass(frozen=True, eq=False)
class Uncovered:
    """Which of some weighted `draws` lie in holes, their `mass`, and the `reasons` for those holes."""

    draws: Mask
    mass: float
    reasons: tuple[str, ...]

    @classmethod
    def of(cls, holes: list[Hole], inputs: Matrix, weights: Vector) -> "Uncovered":
        within = [(hole.reason, hole.contains(inputs)) for hole in holes]
        draws = np.any([np.zeros(len(weights), dtype=bool), *(rows for _, rows in within)], axis=0)
        return cls(
            draws, float(weights @ draws), tuple({reason: None for reason, rows in within if rows.any()})
        )

    def doubts(self, harmless: float) -> tuple[str, ...]:
        """Return a warning's text, if more than a `harmless` probability is uncovered."""
        doubt = (
            f"The runs do not cover {100 * self.mass:.3g} % of the inputs' distribution: {'; '.join(self.reasons)}. "
            "The surrogate can only guess there, and intervals allow for any outcome. Add runs that cover it."
        )
        return (doubt,) * (self.mass > harmless)


def find_holes(
    inputs: Matrix,
    weights: Vector,
    pool: Matrix,
    discrete: Mask,
    names: InputNames,
    *,
    drawn: bool = True,
    oblique: bool = True,
) -> list[Hole]:
    """Return the parts of the distribution that the runs leave out, given equally likely draws from it in `pool`.

    A surrogate's leave-one-out errors say nothing there. Holes are sought along each input, and along the runs' own
    principal axes, where inputs that were varied together or filtered show. Unless the runs were `drawn` from the
    distribution, all that lies beyond their range is a hole: a design's edge may be where its maker expected trouble.
    Leave out the principal axes, by `oblique`, for a whole sample that we drew: a hole there is only chance.
    """
    varying = np.flatnonzero(np.ptp(pool, axis=0) + discrete)
    size, axes, holes = effective_size(weights / weights.sum()), np.eye(inputs.shape[1]), []
    called = [repr(name) if name else str(j) for j, name in enumerate(names)]

    def add(direction: Vector, reason: str, *, all_gaps: bool = False, size: float = size) -> None:
        values = np.unique(along(inputs, direction))
        masses = _gap_masses(values, along(pool, direction))
        # Between a grid's levels it is cross-validation that judges, since it leaves out a level at a time.
        empty = masses > _widest_gap(min(size, len(values)), 2 * len(varying))
        by_chance = _widest_gap(size, 2 * len(varying), ends=True) * (
            drawn or np.count_nonzero(direction) > 1
        )
        empty[[0, -1]] = masses[[0, -1]] > by_chance
        if all_gaps or empty.any():
            holes.append(Hole(direction, values, empty | all_gaps, reason))

    for direction in switches(inputs, discrete):
        which = " and ".join(called[j] for j in np.flatnonzero(direction))
        add(direction, f"some values of input {which} were never run", all_gaps=True)
    for j in varying:
        counts = np.unique(inputs[:, j], return_counts=True)[1]
        if not discrete[j] and len(counts) < _FEWEST_LEVELS:
            add(axes[j], f"input {called[j]} was run at only {len(counts)} of its values", all_gaps=True)
        elif not discrete[j] and 2 * counts.max() >= len(inputs):
            add(
                axes[j],
                f"input {called[j]} was mostly held at one value, which hides how it acts with others",
                all_gaps=True,
            )
        else:
            add(axes[j], f"part of the range of input {called[j]} has no run")
    if oblique and len(continuous := varying[~discrete[varying]]) > 1:
        spread = pool[:, continuous].std(axis=0)
        standard = (inputs[:, continuous] - inputs[:, continuous].mean(axis=0)) / spread
        # With many inputs, the runs that choose the axes are thin along some by chance. The other half are not.
        half = np.random.default_rng(0).permutation(len(standard))[: (len(standard) + 1) // 2]
        for axis in np.linalg.svd(standard[half] - standard[half].mean(axis=0), full_matrices=False)[2]:
            add(
                axis / spread @ axes[continuous], "some combinations of the inputs have no run", size=size / 2
            )
    return holes


def _is_laid_out(column: Vector, pool: Vector) -> bool:
    """Say whether a continuous input's values repeat as a design's do, and not as rounded random ones."""
    counts = np.unique(column, return_counts=True)[1]
    if not is_categorical(column) or is_categorical(pool):
        return False
    return bool(2 * counts.max() >= len(column) or counts.var() < _EVEN_COUNTS * counts.mean())


def is_sample(inputs: Matrix, weights: Vector, pool: Matrix) -> bool:
    """Say whether weighted runs may have been drawn from the distribution that gave `pool`.

    This is Neyman's smooth test on the ranks of each input and of each pair, and a search for the marks of a grid.
    """
    if any(map(_is_laid_out, inputs.T, pool.T)):
        return False
    size = min(effective_size(weights), _MOST_COMPARED)
    ordered = np.sort(pool, axis=0)
    dim = len(ordered.T)

    def features(rows: Matrix) -> Matrix:
        ranks = [
            np.searchsorted(known, column, "left") + np.searchsorted(known, column, "right")
            for known, column in zip(ordered.T, rows.T, strict=True)
        ]
        centred, (i, j) = np.array(ranks) / len(pool) - 1, np.triu_indices(dim, 1)
        return np.vstack([*(special.eval_legendre(k, centred) for k in range(1, 5)), centred[i] * centred[j]])

    expected = features(pool)
    excess = np.abs(features(inputs) @ weights - expected.mean(axis=1))
    # Bernstein's inequality holds however skewed a feature is, as that of a rare level is.
    exponents = (
        size * excess**2 / (2 * expected.var(axis=1) + 2 * np.ptp(expected, axis=1) * excess / 3 + 1e-12)
    )
    gaps = [
        _gap_masses(np.unique(column), known).max() for column, known in zip(inputs.T, pool.T, strict=True)
    ]
    return bool(exponents.max() < np.log(2 * len(excess) / _MISMATCH) and max(gaps) < _widest_gap(size, dim))
