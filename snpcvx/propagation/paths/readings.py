"""Numbers read off a path. Each is a function of the inputs, and so can be questioned like any model's outputs."""

from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from snpcvx._arrays import Array, Mask, Matrix
from snpcvx.density import HalfSpace, Region
from snpcvx.density.regions import narrowed, signed_distance
from snpcvx.propagation.learning import TRUSTED_ERROR
from snpcvx.propagation.paths.emulator import Bundle, Emulator
from snpcvx.surrogates.paths.examples import NARROWEST, deviations_of

ENTERED = HalfSpace([-1.0], 0.0)
"""The values of an `Approach` at which the path has been in the region."""
_BETWEEN = np.linspace(0, 1, 9)[1:-1]
"""The places at which the straight line between two reported states is tried for entry."""


@dataclass(frozen=True, eq=False)
class State:
    """Some `columns` of the state at the last of the first `stop` times."""

    stop: int
    columns: tuple[int, ...]

    def __call__(self, bundle: Bundle) -> Array:
        """Return ``(1, n, columns)`` values."""
        return bundle.paths[None, :, self.stop - 1, list(self.columns)]

    def exists(self, bundle: Bundle) -> Mask:
        """Say, for each row of the bundle's lengths, which paths have such a value."""
        return bundle.lengths >= self.stop

    def of(self, columns: list[int]) -> "State":
        return replace(self, columns=tuple(self.columns[j] for j in columns))


class Depths:
    """How deep paths have been in a region of some `columns`, at each time from `first` on. Outside, it is negative."""

    def __init__(self, region: Region, columns: tuple[int, ...], first: int, emulator: Emulator) -> None:
        limited, self._region = narrowed(region)
        self._columns, self.first = [columns[j] for j in limited], first
        self._emulator, real = emulator, emulator.real
        self._known: WeakKeyDictionary[Bundle, Matrix] = WeakKeyDictionary()
        every = np.concatenate([self._at(path[np.isfinite(path[:, 0])]) for path in real.paths])
        self.farthest = -2 * float(np.abs(every).max()) or -1.0
        """The depth of a path that has ended before `first`, which lies below that of every run."""

    def _at(self, states: Array) -> Array:
        points = states[..., self._columns].reshape(-1, len(self._columns))
        with np.errstate(invalid="ignore", over="ignore"):
            depths = np.nan_to_num(signed_distance(self._region, points), posinf=1.0, neginf=-1.0)
            # A point on the boundary may lie on either side.
            depths[(depths == 0) & ~self._region.contains(points)] = -np.finfo(float).tiny
        return depths.reshape(states.shape[:-1])

    def each_time(self, paths: Array) -> Matrix:
        """Return the depths of a few paths from `first` on, with NaN where they have ended."""
        later = paths[:, self.first :]
        return np.where(np.isfinite(later[..., 0]), self._at(later), np.nan)

    def so_far(self, bundle: Bundle) -> Matrix:
        """Return each path's greatest depth up to each time, with a row for each time."""
        if bundle not in self._known:
            depths = np.empty((bundle.paths.shape[1] - self.first, len(bundle.paths)))
            for row, states in zip(depths, bundle.paths.swapaxes(0, 1)[self.first :], strict=True):
                row[:] = self._at(states)
            self._known[bundle] = np.maximum.accumulate(depths, out=depths)
        return self._known[bundle]

    @cached_property
    def _unpredictable(self) -> Mask:
        """The times from `first` on at which the depth is not predicted well enough to trust."""
        tests = self._emulator.tests
        real = self.each_time(self._emulator.real.paths[tests.rows])
        going = tests.weights @ np.isfinite(real)
        missed = tests.weights @ np.nan_to_num(np.abs(self.each_time(tests.paths.paths) - real))
        spread = deviations_of(real[..., None])[:, 0]
        allowed = TRUSTED_ERROR * np.maximum(spread, NARROWEST * spread.max())
        return np.asarray((missed > going * allowed) & (spread > 0))

    def unforeseen(self, stop: int) -> Mask | None:
        """Say which runs are in the region at unpredictable times alone; or None, if there are none before `stop`."""
        if not (rough := self._unpredictable[: stop - self.first]).any():
            return None
        inside = self._inside[:, : len(rough)]
        return np.asarray(inside[:, rough].any(axis=1) & ~inside[:, ~rough].any(axis=1))

    @cached_property
    def _inside(self) -> Mask:
        return self.each_time(self._emulator.real.paths) >= 0

    def stepped_over(self, real: Bundle, stop: int) -> Mask:
        """Say which paths would enter the region on a straight line between two of their times before `stop`."""
        before, after = real.paths[:, self.first : stop - 1], real.paths[:, self.first + 1 : stop]
        inside = [self._at(before + share * (after - before)) >= 0 for share in _BETWEEN]
        return np.asarray((np.any(inside, axis=0) & np.isfinite(after[..., 0])).any(axis=1))


@dataclass(frozen=True, eq=False)
class Approach:
    """A path's greatest depth in a region, over the times before `stop`."""

    stop: int
    depths: Depths

    def __call__(self, bundle: Bundle) -> Array:
        """Return ``(n, 1)`` values for each row of the bundle's lengths."""
        last = np.minimum(bundle.lengths, self.stop) - 1 - self.depths.first
        found = self.depths.so_far(bundle)[last.clip(0), np.arange(last.shape[1])]
        return np.where(last < 0, self.depths.farthest, found)[..., None]

    def exists(self, bundle: Bundle) -> Mask:
        return bundle.lengths > 0


Reading = State | Approach
