"""Rolling a path out, one learnt step after another.

A long chaotic map has no good surrogate, but each short step of it has. See Luchtenburg, Brunton and Rowley,
"Long-time uncertainty propagation using generalized polynomial chaos and flow map composition".
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector
from snpcvx.surrogates.paths.examples import ROUNDING, PathExamples, PathFit
from snpcvx.surrogates.paths.principal import principal_fit
from snpcvx.surrogates.points import InputPoints

_SHOWN = 1e-6
"""An input is part of the first state if an affine function of that state gives it to this share of its spread."""

Step = Callable[[int, Matrix], Matrix]
"""From the number of a reported time, and the features there, to the states at the next."""


class Learner(NamedTuple):
    """One way to fit the steps of a `layout`, to any chosen runs."""

    name: str
    layout: "Layout"
    fit: Callable[[Mask], Step]


def unshown_inputs(examples: PathExamples) -> Indices:
    """Return the inputs that the first state does not show: parameters, and hidden parts of the state."""
    inputs, first = (standardised(each) for each in (examples.points.inputs, examples.paths[:, 0]))
    solution, _, rank, _ = np.linalg.lstsq(first, inputs, _SHOWN)
    # With as many states as runs, any input would seem to be shown.
    left = inputs - first @ solution if rank < len(inputs) - 2 else inputs
    return np.flatnonzero(np.abs(left).max(axis=0) > _SHOWN)


def units_of(columns: Matrix) -> Vector:
    """Return each column's deviation, or infinity if it is constant, so that dividing by it leaves the column out."""
    deviations = (columns - columns[0]).std(axis=0)
    return np.where(deviations > ROUNDING * np.abs(columns).mean(axis=0), deviations, np.inf)


def standardised(columns: Matrix) -> Matrix:
    return (columns - columns.mean(axis=0)) / units_of(columns)


@dataclass(frozen=True, eq=False)
class Layout:
    """What a step sees: the state, its divided differences over `lags` earlier times, and the `carried` inputs.

    The differences stand in for hidden parts of the state, as a velocity does for a second position.
    """

    examples: PathExamples
    lags: int
    carried: Indices

    def features(self, k: int, paths: Array, inputs: Matrix) -> Matrix:
        times = self.examples.times[k - self.lags : k + 1, None]
        differences, columns = paths[:, k - self.lags : k + 1], [paths[:, k]]
        for order in range(1, self.lags + 1):
            differences = np.diff(differences, axis=1) / (times[order:] - times[:-order])
            columns.append(differences[:, -1])
        return np.hstack([*columns, inputs[:, self.carried]])

    @property
    def steps(self) -> range:
        """The times from which some run takes a step that can be learnt."""
        return range(self.lags, int(self.examples.lengths.max()) - 1)

    def pairs(self, k: int) -> tuple[Indices, Matrix, Matrix]:
        """Return the runs that take the step from time `k`, their features, and their states' rates of change."""
        examples = self.examples
        rows = np.flatnonzero(examples.lengths > k + 1)
        features = self.features(k, examples.paths, examples.points.inputs)[rows]
        change = examples.paths[rows, k + 1] - examples.paths[rows, k]
        return rows, features, change / (examples.times[k + 1] - examples.times[k])

    @cached_property
    def start(self) -> PathFit:
        """The states before the first step, from the inputs."""
        return principal_fit(self.examples.until(self.lags + 1))

    def _rolled(self, step: Step, first: Array, inputs: Matrix, stop: int) -> Array:
        """A path that runs away is held at the examples' `reach`."""
        # Each time's states lie together in memory.
        paths = np.empty((stop, len(first), first.shape[2])).swapaxes(0, 1)
        paths[:, : self.lags + 1] = first[:, :stop]
        for k in range(self.lags, stop - 1):
            paths[:, k + 1] = step(k, self.features(k, paths, inputs)).clip(*self.examples.reach)
        return paths

    def roll_out(self, step: Step, points: InputPoints, stop: int) -> Array:
        return self._rolled(step, self.start.predict(points, self.lags + 1), points.inputs, stop)

    def held_out(self, step: Step, rows: Mask) -> Array:
        """Return the paths of some runs, from their inputs alone, by a step that was fitted without them."""
        examples = self.examples
        return self._rolled(
            step, self.start.held_out[rows], examples.points.inputs[rows], len(examples.times)
        )
