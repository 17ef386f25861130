"""Finding piles among a user's samples: values, such as a limit or a flag, that hold a share of them exactly.

Rows may be repeated or rounded, so a pile must stand out from the other values. `draw_piles` needs no such test, and
`ties` only lists equal values, without deciding how to fit them.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from snpcvx._arrays import Indices, Mask, Matrix, Vector
from snpcvx.density.samples import Samples
from snpcvx.estimation.folds import grid_step, repeat_counts

_LEAST_COUNT, _LEAST_SHARE = 3, 0.01
"""Smoothing a smaller pile misplaces little. From root N samples on it would halve the effective size, so it counts."""
_STANDS_OUT, _CHANCE = 3.0, 0.01
"""A pile holds this many times what other values do, and more than their scatter gives but by this chance."""
_HEAVY_END = 0.1
"""Smoothing spills a ninth of a grid's end level over the edge. From this share on, that is above 1 % of the mass."""
_FEW_LEVELS, _SAMPLES_A_LEVEL = 10, 5
"""So few values, half of which occur so often, are the levels of a setting and not repeated draws."""
_MOST_GROUPS = 64
"""Each combination of piles is fitted alone, so this bounds the time and the number of components."""


def _outstanding(counts: Vector, least: float) -> Mask:
    """Mark the counts that are too large to be the repeats of a bootstrap or a chain, or whole-number weights."""
    ranked = np.sort(counts)[::-1]
    for k in np.flatnonzero((ranked[:-1] >= least) & (ranked[:-1] >= _STANDS_OUT * ranked[1:]))[::-1]:
        # Weights can have a heavy tail, so the others are given a Pareto one, by Hill's estimate.
        upper = ranked[k + 1 : (k + len(ranked)) // 2 + 2]
        tail = (np.log(upper / upper[-1]).sum() + np.log(2)) / len(upper)
        if np.log(ranked[k] / upper[-1]) > tail * np.log(len(upper) / _CHANCE):
            return counts >= ranked[k]
    return np.zeros(len(counts), dtype=bool)


def _on_a_grid(counts: Vector, least: float) -> Mask:
    """Mark the levels that tower over their neighbours, or all of them if the others stop too abruptly to smooth."""
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    towering = counts >= np.maximum(_STANDS_OUT * (beside + np.sqrt(beside) + 1), least)
    others = counts[~towering]
    end = max(others[0], others[-1])
    # A count is uncertain by its root, and among few samples any level could reach the share by chance.
    return counts >= least if end - np.sqrt(end) >= _HEAVY_END * others.sum() else towering


def _pile_values(column: Vector, counts: Vector, distinct: Callable[[], Indices]) -> Vector:
    values, level = np.unique(column, return_inverse=True)
    held, total = np.bincount(level, counts).astype(float), counts.sum()
    least = max(_LEAST_COUNT, min(_LEAST_SHARE * total, np.sqrt(total)))
    if held.max() < least:
        return values[:0]
    if grid_step(values):
        return values[_on_a_grid(held, least)]
    if len(values) <= _FEW_LEVELS and np.median(held) >= _SAMPLES_A_LEVEL:
        return values[held >= least]
    # Rows that differ elsewhere and agree here are no repeats, whatever their weights.
    agreeing = np.bincount(level[distinct()]).astype(float)
    return values[_outstanding(held, least) | (_outstanding(agreeing, _LEAST_COUNT) & (held >= least))]


def find_piles(samples: Samples) -> tuple[Mask, Indices]:
    """Return which entries lie on a pile, ``(n, d)``, and for each row its group: the rows on the same piles."""
    points: Matrix = samples.points
    piled, groups = np.zeros(points.shape, dtype=bool), np.zeros(len(points), dtype=np.intp)
    counts = repeat_counts(samples)
    if counts is None:
        counts = np.ones(len(points))
    # Sorting whole rows is slow, and most samples never need it.
    distinct = cache(lambda: np.unique(points, axis=0, return_index=True)[1])
    for j, column in enumerate(points.T):
        piled[:, j] = np.isin(column, _pile_values(column, counts, distinct))

    # Columns with few, large piles come first: they gain most from the groups that they cost.
    columns: list[int] = np.flatnonzero(piled.any(axis=0)).tolist()
    levels = {
        j: np.unique(np.where(piled[:, j], points[:, j], np.inf), return_inverse=True)[1] for j in columns
    }
    for j in sorted(columns, key=lambda j: -(counts @ piled[:, j]) / levels[j].max()):
        finer = np.unique(groups * (levels[j].max() + 1) + levels[j], return_inverse=True)[1]
        if finer.max() < _MOST_GROUPS or not groups.any():
            groups = finer
        else:
            piled[:, j] = False
    return piled, groups
