"""Runs that report their paths, and how far a prediction of those is off."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector
from snpcvx.simulation.paths import lengths_of
from snpcvx.surrogates.points import InputPoints

FOLDS = 5
"""Whole paths are held out in so many parts. More would overstate the errors less, and each costs a whole fit."""
ROUNDING = 1e-14
"""A spread below this share of a quantity's size is the rounding of a constant."""
_REACH = 0.5
"""A step is believed this share of the runs' whole range beyond it, which is five deviations of 100 Gaussian runs."""
NARROWEST = 1e-3
"""A state's spread counts as at least this share of its greatest, lest paths that merge be judged by their rounding."""


def deviations_of(paths: Array) -> Matrix:
    """Return each state's mean distance from its mean, at each time, among the paths still going.

    One that is the same in all of them but for rounding has none.
    """
    counts = np.maximum(np.isfinite(paths).sum(axis=0), 1)
    offsets = paths - paths[lengths_of(paths).argmax()]
    deviations = np.nansum(np.abs(offsets - np.nansum(offsets, axis=0) / counts), axis=0) / counts
    return np.where(deviations > ROUNDING * np.nansum(np.abs(paths), axis=0) / counts, deviations, 0.0)


@dataclass(frozen=True, eq=False)
class PathExamples:
    """Runs with distinct inputs, and their ``(n, times, states)`` paths, which are NaN once they have ended.

    `pool` and `gridded` are as for `choose_surrogate`.
    """

    points: InputPoints
    paths: Array
    times: Vector
    pool: InputPoints
    gridded: Mask | None = None

    def until(self, stop: int) -> "PathExamples":
        return replace(self, paths=self.paths[:, :stop], times=self.times[:stop])

    @cached_property
    def lengths(self) -> Indices:
        return lengths_of(self.paths)

    @cached_property
    def folds(self) -> Mask:
        """For each fold, the runs that it holds out."""
        return np.random.default_rng(0).permutation(len(self.paths)) % FOLDS == np.arange(FOLDS)[:, None]

    @cached_property
    def scales(self) -> Matrix:
        """The unit of each state's error at each time; infinite for a state that is the same in every run."""
        deviations = deviations_of(self.paths)
        greatest = deviations.max(axis=0)
        return np.where(greatest > 0, np.maximum(deviations, NARROWEST * greatest), np.inf)

    def misses(self, predicted: Array, rows: Mask | slice = slice(None)) -> Vector:
        """Return every error, as a share of its state's spread. A path that chaos has lost errs by no more than 1."""
        errors = np.abs(predicted - self.paths[rows]) / self.scales
        return np.minimum(errors[~np.isnan(errors)], 1.0)

    @cached_property
    def reach(self) -> tuple[Vector, Vector]:
        """The least and greatest states at which a learnt step is still believed."""
        # The step that ends a path must be believed too, though it is never reported.
        rows = np.flatnonzero((self.lengths > 1) & (self.lengths < len(self.times)))
        last, before = (self.paths[rows, self.lengths[rows] - k] for k in (1, 2))
        seen = np.vstack([self.paths.reshape(-1, self.paths.shape[2]), 2 * last - before])
        low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
        room = _REACH * (high - low) + np.abs([low, high]).max(axis=0) * np.sqrt(ROUNDING)
        return low - room, high + room


@dataclass(frozen=True, eq=False)
class PathFit:
    """One form, fitted to all the runs.

    ``predict(points, stop)`` gives paths over the first `stop` times, none of which ends. `held_out` holds each
    run's own, as predicted without that run.
    """

    name: str
    predict: Callable[[InputPoints, int], Array]
    held_out: Array
