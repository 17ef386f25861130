"""Rows that depend on their neighbours, as in a Markov chain, and how many of them make one independent row."""

import numpy as np
from scipy import fft, special

from snpcvx._arrays import Indices, Matrix, Vector

_LONGEST = 2**18
"""The rows looked at. A chain that has not forgotten its start by then is seen to be hopeless within them."""
_FALSE_ALARM = 1e-3
"""The chance that independent rows are taken for a chain. A correlation too weak to pass it changes little."""
_AVOIDANCE = 1.8
"""Among n lags, noise seldom reaches this many of its deviations times the root of log n."""
_STRETCHES = 8
"""The rows are cut into so many stretches. Fewer average more of a Sobol pattern away, but show a chain less surely."""
_MOST_CHAINS = 2_000
"""Rows are searched for up to so many interleaved chains, as an ensemble sampler writes them."""
_WANDERING = 1.5
"""Rows four apart differ this much more in squares than neighbours do, once neighbours correlate by over 0.35."""
_SHORTNESS = 8
"""A correlation time t from n rows falls short by about 4 t / n, and is noisy besides. This allows for both."""


def _autocorrelation(series: Vector) -> Vector:
    centred, size = series - series.mean(), fft.next_fast_len(2 * len(series), real=True)
    sums = fft.irfft(np.square(np.abs(fft.rfft(centred, size))), size)[: len(series)]
    return np.asarray(sums / sums[0])


def _stride(correlations: Vector, tests: int) -> int:
    """Return the lag at which rows resemble each other most, or 0 if none does by more than chance.

    It is 1 in a chain, and the number of chains where several are interleaved.
    """
    scores = correlations[1 : min(len(correlations) // 4, _MOST_CHAINS) + 2] * np.sqrt(len(correlations))
    if scores[0] > -special.ndtri(_FALSE_ALARM / tests) and 2 * scores[0] > scores.max():
        return 1
    return (
        int(scores.argmax()) + 1 if scores.max() > -special.ndtri(_FALSE_ALARM / tests / len(scores)) else 0
    )


def _clumps(series: Vector, correlations: Vector, stride: int) -> bool:
    """Say whether the rows are less even than chance, as a chain's are.

    Sobol points also resemble each other at some lags. But they avoid each other at others, by more than the noise
    that a chain's resemblance would leave there, and the means of their long stretches scatter little.
    """
    strided = correlations[::stride]
    resemblance = np.square(strided[np.logical_and.accumulate(strided > 0)]).sum()
    noise = np.sqrt((2 * resemblance - 1) / len(series))  # Bartlett's formula.
    if correlations[: len(series) // 2].min() < -_AVOIDANCE * noise * np.sqrt(np.log(len(series))):
        return False
    length = stride * max(len(series) // stride // _STRETCHES, 1)
    means = series[: len(series) // length * length].reshape(-1, length).mean(axis=1)
    return bool(length * np.square(means - series.mean()).mean() > series.var())


def _time(correlations: Vector, stride: int) -> float:
    """Return how many rows are worth one independent row, by Geyer's initial positive sequence."""
    strided, n = correlations[::stride], len(correlations)
    pairs = strided[: len(strided) // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = max(2 * float(pairs[np.logical_and.accumulate(pairs > 0)].sum()) - 1, 1.0)
    return min(time * (1 + _SHORTNESS * time / len(strided)), n)


def correlation_time(series: Vector) -> float:
    """Return how many rows of a series, which is known to come from a chain, are worth one independent row."""
    series = series[:_LONGEST]
    if series.min() == series.max():
        return 1.0
    return _time(correlations := _autocorrelation(series), _stride(correlations, 1) or 1)


def _is_monotone(column: Vector) -> bool:
    steps = np.diff(column)
    return bool((steps >= 0).all() or (steps <= 0).all())


def first_copies(rows: Matrix) -> Indices:
    """Return the rows that are left if copies that follow each other are merged.

    They are not merged if a row also recurs elsewhere, as whole numbers do.
    """
    starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
    merge = len(starts) < len(rows) and len(np.unique(rows[starts], axis=0)) == len(starts)
    return starts if merge else np.arange(len(rows))


def chain_time(rows: Matrix) -> float:
    """Return the longest correlation time among the columns, or 1 if neighbouring rows seem independent."""
    from scipy.stats import rankdata

    time, rows = 1.0, rows[:_LONGEST]
    # Copies alone do not make a chain: they may stand for a weight.
    if len(starts := first_copies(rows)) < len(rows) and chain_time(rows[starts]) == 1:
        return time
    for column in rows.T:
        if _is_monotone(column):
            continue
        # Ranks keep a heavy tail from hiding the correlation, or from faking one.
        ranks = rankdata(column)
        # A series may also remember only how wide it swings, as gusts do.
        for series in (ranks, np.abs(ranks - ranks.mean())):
            if not np.ptp(series):
                continue
            stride = _stride(correlations := _autocorrelation(series), 2 * rows.shape[1])
            if stride and _clumps(series, correlations, stride):
                time = max(time, _time(correlations, stride))
    return time


def _wanders(column: Vector) -> bool:
    """Say whether rows differ more the farther apart they are, as a chain's do and noise about a trend does not."""
    from scipy.stats import rankdata

    if _is_monotone(column):
        return False
    ranks = rankdata(column)
    near, far = (np.square(ranks[lag:] - ranks[:-lag]).sum() for lag in (1, 4))
    return bool(far > _WANDERING * near)


def is_sorted(rows: Matrix) -> bool:
    """Say whether the rows were sorted by some column, so that their order says nothing of how they were made.

    A chain's own counter or clock does not count, and neither does a label that changes only now and then.
    """
    columns = rows[:_LONGEST].T
    for column in columns:
        steps = np.diff(column)
        if steps.size and _is_monotone(column) and np.ptp(steps) and 2 * np.count_nonzero(steps) > len(steps):
            return not any(map(_wanders, columns))
    return False
