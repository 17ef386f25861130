"""A run's outputs as one row of the store: the single numbers, the paths, and their troughs and peaks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector
from snpcvx.campaign.outputs import Output, Readings, Unreadable
from snpcvx.campaign.resampling import resampled
from snpcvx.simulation.outcomes import Returned
from snpcvx.simulation.paths import PathRows

_PARTS = ("", "trough of ", "peak of ")


def failure(reason: str) -> Returned:
    return Returned(np.full((1, 1), np.nan), None, reason=reason)


@dataclass(frozen=True, eq=False)
class Layout:
    """`open_ended` says that the `times` were meant to outlast every path."""

    outputs: tuple[Output, ...]
    times: Vector | None
    open_ended: bool = False

    @cached_property
    def numbers(self) -> list[str]:
        return [each.name for each in self.outputs if not each.time]

    @cached_property
    def states(self) -> list[str]:
        return [each.name for each in self.outputs if each.time]

    @cached_property
    def _rows(self) -> PathRows:
        assert self.times is not None
        return PathRows(tuple(self.times.tolist()))

    @property
    def summary(self) -> dict[str, int]:
        """The columns that stand for a run, by name: its numbers or, if it has none, its paths' last values."""
        if self.numbers or self.times is None:
            return {name: j for j, name in enumerate(self.numbers)}
        return {name: (j + 1) * len(self.times) - 1 for j, name in enumerate(self.states)}

    def row(self, readings: Readings) -> Returned:
        if readings.keys() != {each.name for each in self.outputs}:
            raise Unreadable(f"it gave the outputs {', '.join(readings)}, unlike the first run")
        numbers = np.array([[readings[name] for name in self.numbers]])
        if not self.states or self.times is None:
            return Returned(numbers, tuple(self.numbers))
        parts = resampled(
            {name: each for name in self.states if isinstance(each := readings[name], tuple)}, self.times
        )
        names = [f"{kind}{name}" for kind in _PARTS for name in self.states]
        paths = self._rows(dict(zip(names, parts, strict=True)), 1, False)
        assert isinstance(paths, Returned) and paths.names is not None
        return Returned(np.hstack([numbers, paths.values]), (*self.numbers, *paths.names))

    def paths(self, rows: Matrix) -> Array:
        """Return the paths, their troughs and their peaks, each as ``(runs, times, states)``."""
        return np.array(np.split(self._rows.paths(rows[:, len(self.numbers) :]), len(_PARTS), axis=2))
