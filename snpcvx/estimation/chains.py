"""Rows that depend on their neighbours, as in a Markov chain, and how many of them make one independent row."""

import numpy as np
from scipy import fft, special

from snpcvx._arrays import Matrix, Vector

_LONGEST = 2**18
"""The rows looked at. A chain that has not forgotten its start by then is seen to be hopeless within them."""
_FALSE_ALARM = 1e-3
"""The chance that independent rows are taken for a chain. A correlation too weak to pass it changes little."""
_SHORTNESS = 8
"""A correlation time t from n rows falls short by about 4 t / n, and is noisy besides. This allows for both."""


def _autocorrelation(series: Vector) -> Vector:
    centred, size = series - series.mean(), fft.next_fast_len(2 * len(series), real=True)
    sums = fft.irfft(np.square(np.abs(fft.rfft(centred, size))), size)[: len(series)]
    return np.asarray(sums / sums[0])


def correlation_time(series: Vector) -> float:
    """Return how many rows are worth one independent row, by Geyer's initial positive sequence."""
    series = series[:_LONGEST]
    if series.min() == series.max():
        return 1.0
    pairs = _autocorrelation(series)[: len(series) // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = max(2 * float(pairs[np.logical_and.accumulate(pairs > 0)].sum()) - 1, 1.0)
    return min(time * (1 + _SHORTNESS * time / len(series)), len(series))


def _is_monotone(column: Vector) -> bool:
    steps = np.diff(column)
    return bool((steps >= 0).all() or (steps <= 0).all())


def chain_time(rows: Matrix) -> float:
    """Return the longest correlation time among the columns, or 1 if neighbouring rows seem independent."""
    from scipy.stats import rankdata

    time = 1.0
    for column in rows[:_LONGEST].T:
        if _is_monotone(column):
            continue
        # Ranks keep a heavy tail from hiding the correlation, or from faking one.
        ranks = rankdata(column)
        if _autocorrelation(ranks)[1] * np.sqrt(len(ranks)) > -special.ndtri(_FALSE_ALARM / rows.shape[1]):
            time = max(time, correlation_time(ranks))
    return time


def is_sorted(rows: Matrix) -> bool:
    """Say whether the rows were sorted by some column, so that their order says nothing of how they were made.

    A chain's own counter does not count, and neither does a label that changes only now and then.
    """
    for column in rows[:_LONGEST].T:
        steps = np.diff(column)
        if steps.size and _is_monotone(column) and np.ptp(steps) and 2 * np.count_nonzero(steps) > len(steps):
            return True
    return False
