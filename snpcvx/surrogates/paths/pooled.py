"""One step for all times. Every run gives an example of it at every time, so it can be learnt very closely."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import product

import numpy as np

from snpcvx._arrays import Indices, Mask, Matrix, Vector
from snpcvx.hermite.indices import count
from snpcvx.surrogates.choice import FEWEST_RUNS
from snpcvx.surrogates.families import Expansion, relevances
from snpcvx.surrogates.paths.stepping import Layout, Learner, Step, units_of
from snpcvx.surrogates.radial import RadialProblem, spread_out

_CENTRES, _MOST_EXAMPLES, _MOST_CANDIDATES = 500, 6_000, 30_000
"""A fit's time grows with the second times the square of the first. With 900 centres the error fell by a half at best.
The centres are sought among more examples than are fitted, so that a brief excursion gets some."""
_WIDTHS, _RIDGES = (0.35, 0.6, 1.0, 1.7), (1e-14, 1e-10, 1e-7)
"""The bells' widths, in radii of the examples, and the penalties to try. Exact data want the least penalty."""
_MOST_QUADRATIC_TERMS = 150
_REACH = 0.25
"""Features are held within this share of their range beyond the examples, where the bells stop cancelling."""
_EVEN = 1e-6
"""Gaps between times that differ by less than this share are equal."""
_TIMELESS = 0.05
"""Below this weight the time may not matter at all, and a fit without it is then about twice as close."""
_SHORT_SHARE = 0.7
"""Uneven gaps are also tried with only this share learnt, the shortest. Longer ones then take several steps."""


@dataclass(frozen=True, eq=False)
class _Pool:
    """The examples of a layout's steps up to a gap of `longest`, standardised and shuffled.

    Their last two features are the time at which the step begins, and its gap. `metric` weighs the features.
    """

    layout: Layout
    longest: float
    runs: Indices
    features: Matrix
    rates: Matrix
    mean: Vector
    units: Vector
    metric: Vector

    @classmethod
    def of(cls, layout: Layout, longest: float) -> "_Pool | None":
        times, generator = layout.examples.times, np.random.default_rng(0)
        gaps, parts = np.diff(times), []
        steps = [k for k in layout.steps if gaps[k] <= longest]
        for k in steps:
            runs, features, rates = layout.pairs(k)
            kept = generator.permutation(len(runs))[: max(_MOST_CANDIDATES // len(steps), 1)]
            parts.append((runs[kept], _timed(features[kept], times[k], gaps[k]), rates[kept]))
        if len({run for part in parts for run in part[0]}) < FEWEST_RUNS:
            return None
        order = generator.permutation(sum(len(part[0]) for part in parts))
        runs, features, rates = (np.concatenate(each)[order] for each in zip(*parts, strict=True))
        mean, units = features.mean(axis=0), units_of(features)
        if np.ptp(gaps[steps]) <= _EVEN * longest:
            units[-1] = np.inf
        features = (features - mean) / units
        metric = relevances(features, rates / units_of(rates)) * np.isfinite(units)
        if not metric.any():
            return None
        return cls(layout, longest, runs, features, rates, mean, units, metric / np.linalg.norm(metric))

    def autonomous(self) -> "_Pool | None":
        """Return the pool without the time, if that seems to matter little.

        Its states are weighed more evenly too, since the weights of a rough fit leave a close one too few bells
        along a weak state.
        """
        states, kept = slice(self.rates.shape[1]), np.arange(len(self.units)) != len(self.units) - 2
        if not 0 < self.metric[-2] < _TIMELESS:
            return None
        metric = self.metric * kept
        metric[states] = np.sqrt(metric[states] * metric[states].max())
        units = np.where(kept, self.units, np.inf)
        return replace(
            self, features=self.features * kept, units=units, metric=metric / np.linalg.norm(metric)
        )

    @cached_property
    def _centres(self) -> Indices:
        return spread_out(self.features * self.metric, min(_CENTRES, len(self.features) // 2))

    def problem(self, width: float, runs: Mask) -> RadialProblem:
        rows = np.union1d(self._centres, np.arange(min(len(self.runs), _MOST_EXAMPLES)))
        rows, metric = rows[runs[self.runs[rows]]], np.diag(self.metric / width)
        centres = self.features[self._centres] @ metric
        degree = 2 if count(len(metric), 2) <= _MOST_QUADRATIC_TERMS else 1
        return RadialProblem.of(self.features[rows], self.rates[rows], metric, centres, degree)

    def step(self, rate: Expansion) -> Step:
        low, high = self.features.min(axis=0), self.features.max(axis=0)
        return partial(self._advance, rate, (low - _REACH * (high - low), high + _REACH * (high - low)))

    def _advance(self, rate: Expansion, bounds: tuple[Vector, Vector], k: int, features: Matrix) -> Matrix:
        start, end = self.layout.examples.times[k : k + 2]
        parts, states = int(np.ceil((end - start) / self.longest)), slice(self.rates.shape[1])
        seen = _timed(features, start, gap := (end - start) / parts)
        for _ in range(parts):
            seen[:, states] += gap * rate(((seen - self.mean) / self.units).clip(*bounds))
            seen[:, -2] += gap
        return seen[:, states]


def _timed(features: Matrix, time: float, gap: float) -> Matrix:
    return np.column_stack([features, np.full((len(features), 2), [time, gap])])


class _Fitter:
    """Fits a pool at one width. The penalties are tried one after another, and share the last factorisation."""

    def __init__(self, pool: _Pool, width: float) -> None:
        self._pool, self._width = pool, width
        self._last: tuple[bytes, RadialProblem] | None = None

    def __call__(self, ridge: float, runs: Mask) -> Step:
        if self._last is None or self._last[0] != runs.tobytes():
            self._last = runs.tobytes(), self._pool.problem(self._width, runs)
        return self._pool.step(self._last[1].solved(ridge))


def pooled_learners(layout: Layout) -> Iterator[Learner]:
    gaps = np.diff(layout.examples.times)
    longest, short = gaps.max(), np.quantile(gaps, _SHORT_SHARE, method="lower") * (1 + _EVEN)
    # Differences over earlier times are known at the reported times only.
    for limit in [longest, *[short] * bool(short < longest and not layout.lags)]:
        if (timed := _Pool.of(layout, float(limit))) is None:
            continue
        for pool, width in product(
            filter(None, [timed, None if layout.lags else timed.autonomous()]), _WIDTHS
        ):
            fitter = _Fitter(pool, width)
            yield from (Learner("one pooled step", layout, partial(fitter, each)) for each in _RIDGES)
