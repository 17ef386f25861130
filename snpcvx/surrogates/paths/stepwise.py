"""A step for each time. It need hold only where the runs are at that time, and so follows forcing and narrow tubes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx.surrogates.choice import mean_miss
from snpcvx.surrogates.families import Expansion, isotropic_processes, polynomials
from snpcvx.surrogates.paths.stepping import Layout, Learner, Step, units_of
from snpcvx.surrogates.radial import spread_out

_PROCESSES = ((1, 1e-6), (2, 1e-10), (2, 1e-5), (4, 1e-11), (4, 1e-7), (10, 1e-12), (10, 1e-5))
"""Lengths, in radii of the runs at that time, and nuggets. A short step is smooth, so most of the lengths are long."""
_MOST_RUNS, _FEWEST_RUNS = 200, 5
"""A step is fitted to at most so many runs, spread out. With too few still going, the step before it stands in."""
_MOST_SEARCHES = 100
"""Beyond this many times, a step takes the kind of fit that was chosen a few steps earlier."""
_REACH = 2.0
"""Features are held within so many times the runs' reach. Gaussian draws go about twice as far as 100 runs do."""

_Family = Callable[[Matrix, Matrix], Iterator[Expansion]]


@dataclass(frozen=True, eq=False)
class _Local:
    """The states' rates of change at one time."""

    expansion: Expansion
    mean: Vector
    units: Vector
    reach: Vector
    sizes: Vector

    def __call__(self, features: Matrix) -> Matrix:
        return self.sizes * self.expansion(
            ((features - self.mean) / self.units).clip(-self.reach, self.reach)
        )


def _advance(rates: list[_Local], layout: Layout, k: int, features: Matrix) -> Matrix:
    times, states = layout.examples.times, features[:, : layout.examples.paths.shape[2]]
    if not rates:
        return states
    return states + (times[k + 1] - times[k]) * rates[min(k - layout.lags, len(rates) - 1)](features)


def _fit(layout: Layout, families: list[_Family], runs: Mask) -> Step:
    steps = layout.steps
    # States keep their proportions at every time: magnifying a thin direction would magnify the roll-out's errors.
    overall = units_of(np.vstack([layout.pairs(k)[1] for k in steps[:: -(-len(steps) // _MOST_SEARCHES)]]))
    moving, fits, chosen = slice(len(overall) - len(layout.carried)), list[_Local](), families
    for number, k in enumerate(steps):
        rows, features, rates = layout.pairs(k)
        features, rates = features[runs[rows]], rates[runs[rows]]
        if len(features) < _FEWEST_RUNS:
            break
        mean, units = features.mean(axis=0), overall.copy()
        units[moving] *= np.sqrt(((features - mean) / units)[:, moving].var(axis=0).mean()) or 1.0
        features, sizes = (features - mean) / units, np.where(np.isinf(sizes := units_of(rates)), 1.0, sizes)
        if len(features) > _MOST_RUNS:
            kept = spread_out(features, _MOST_RUNS)
            features, rates = features[kept], rates[kept]
        if number % -(-len(steps) // _MOST_SEARCHES) == 0:
            chosen = families
        tried = [(fit, family) for family in chosen for fit in family(features, rates / sizes)]
        if not tried:
            break
        best, family = min(tried, key=lambda each: mean_miss(each[0].residuals, np.ones(len(rates))))
        fits.append(_Local(best, mean, units, _REACH * np.abs(features).max(axis=0), sizes))
        chosen = [family]
    return partial(_advance, fits, layout)


def stepwise_learners(layout: Layout) -> Iterator[Learner]:
    """A polynomial may fit every step best and yet make the roll-out unstable, so they are also left out."""
    processes: list[_Family] = [partial(isotropic_processes, grid=[each]) for each in _PROCESSES]
    for families in (processes, [*processes, polynomials]):
        yield Learner("a step for each time", layout, partial(_fit, layout, families))
