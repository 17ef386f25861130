"""A run's outputs as one row of the store: the single numbers, and then the paths."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector
from snpcvx.campaign.outputs import Output, Readings, Series, Unreadable
from snpcvx.simulation.outcomes import Returned
from snpcvx.simulation.paths import PathRows

_MOST_OWN_TIMES, _EVEN_TIMES = 200, 101
"""Without `times`, paths are taken at the first run's own; or if those are too many, at so many even ones."""
ROOM = 5
"""And later paths may last so many times as long as the first, as flights to an impact do."""
_PRINTED = 1e-6
"""A path still reaches a time that lies beyond its own by this share of their span, as rounding may leave it."""


def failure(reason: str) -> Returned:
    return Returned(np.full((1, 1), np.nan), None, reason=reason)


def times_of(readings: Readings, room: int = 1) -> Vector | None:
    """Return times for paths like one run's, which go on at their mean pace to `room` times their number."""
    if not (series := [each for each in readings.values() if isinstance(each, tuple)]):
        return None
    if len(own := np.unique(series[0][0])) < 2:
        raise Unreadable("its path has only one time")
    own = own if len(own) <= _MOST_OWN_TIMES else np.linspace(own[0], own[-1], _EVEN_TIMES)
    return np.append(own, own[-1] + np.diff(own).mean() * np.arange(1, (room - 1) * len(own) + 1))


def _resampled(name: str, series: Series, times: Vector) -> Vector:
    """Return a path at the campaign's times, by straight lines between its own, with NaN after its end."""
    # NaN from some time on is an end, as it is for `propagate_paths`.
    own, values = (each[: len(np.trim_zeros(~np.isnan(series[1]), "b")) or 1] for each in series)
    play = _PRINTED * (times[-1] - times[0])
    if own[0] > times[0] + play:
        raise Unreadable(f"the path of {name!r} starts at time {own[0]:g}, after {times[0]:g}")
    if not np.isfinite(values).all():
        raise Unreadable(f"the path of {name!r} has a value that is missing or not a finite number")
    return np.where(times <= own[-1] + play, np.interp(times, own, values), np.nan)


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
        states = {name: _resampled(name, readings[name], self.times) for name in self.states}  # type: ignore[arg-type]
        paths = self._rows(states, 1, False)
        assert isinstance(paths, Returned) and paths.names is not None
        return Returned(np.hstack([numbers, paths.values]), (*self.numbers, *paths.names))

    def paths(self, rows: Matrix) -> Array:
        return self._rows.paths(rows[:, len(self.numbers) :])
