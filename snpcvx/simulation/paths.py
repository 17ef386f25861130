"""Models that return paths. Each path is run and stored as one row of outputs, like those of any other model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Array, Indices, Matrix, Vector, as_finite, as_floats
from snpcvx._errors import InputError
from snpcvx._text import described
from snpcvx.density.samples import Names, column_labels
from snpcvx.simulation.outcomes import Outcome, Returned, Unusable

_LENGTH = "times reported"


def as_times(times: ArrayLike) -> Vector:
    values = as_finite(times, "times", (None,))
    if len(values) < 2:
        raise InputError(f"A path needs at least 2 times, not {len(values)}. For one time, use propagate.")
    if (bad := np.flatnonzero(np.diff(values) <= 0)).size:
        raise InputError(
            f"The times must increase, but {values[bad[0] + 1]:g}, at position {bad[0] + 1}, follows "
            f"{values[bad[0]]:g}. Sort them and leave out repeats; for a backward run, give the time elapsed."
        )
    return values


class _Misshapen(InputError):
    """Paths of the wrong shape, which no later run will mend."""


def _one_path(given: Any, count: int) -> Matrix:
    """Return one run's ``(count, states)`` path. It may have been cut short."""
    path = as_floats(np.nan if given is None else given, "A path")
    if not path.size or (path.ndim == 0 and np.isnan(path)):
        return np.full((count, 1), np.nan)
    if path.ndim not in (1, 2) or len(path) > count or (len(path) < count and path.shape[1:] == (count,)):
        raise _Misshapen(
            f"A path has shape {path.shape}, and there are {count:,} times. Give it a row for each time, and a "
            "column for each state. The y of solve_ivp needs transposing. If this path ends early, fill it up with NaN."
        )
    return np.pad(path.reshape(len(path), -1), ((0, count - len(path)), (0, 0)), constant_values=np.nan)


def _stacked(given: Any, runs: int, count: int) -> Array:
    """Return ``(runs, count, states)`` paths, from an array of them or a list of paths of any lengths."""
    if isinstance(given, list | tuple) and len(given) == runs:
        paths = [_one_path(each, count) for each in given]
        widths = {path.shape[1] for path in paths if np.isfinite(path).any()} or {1}
        if len(widths) > 1:
            raise _Misshapen(
                f"Some paths have {min(widths)} columns and others {max(widths)}. Give each a column for each state."
            )
        blank = np.full((count, *widths), np.nan)
        return np.array([path if np.isfinite(path).any() else blank for path in paths])
    array = as_floats(given, "The paths")
    if array.ndim not in (2, 3) or array.shape[:2] != (runs, count) or not array.size:
        raise _Misshapen(
            f"The paths have shape {array.shape}, but {runs:,} runs at {count:,} times need ({runs}, {count}, "
            "states). Fill a path with NaN after its end. For a model of one run at a time, pass vectorized=False."
        )
    return array.reshape(runs, count, -1)


def lengths_of(paths: Array) -> Indices:
    """Return the number of times that each path reports."""
    return np.isfinite(paths[:, :, 0]).sum(axis=1)


def as_paths(given: Any, runs: int, count: int) -> tuple[Array, Names]:
    """Return the paths of some runs, and the names of their states. Those of a dict are its keys.

    A path ends at the first time at which a state is NaN, and is NaN from there. One that goes on after such a gap,
    or that overflows, is broken, and is NaN throughout.
    """
    names: list[Any] | None = None
    if isinstance(given, Mapping) and given:
        parts, names = [_stacked(each, runs, count) for each in given.values()], []
        for key, part in zip(given, parts, strict=True):
            names += [key] if part.shape[2] == 1 else [f"{key}[{j}]" for j in range(part.shape[2])]
        paths = np.concatenate(parts, axis=2)
    else:
        paths = _stacked(given, runs, count)
        labelled = (column_labels(each) for each in given) if isinstance(given, list | tuple) else ()
        names = next(filter(None, labelled), None)
    if names is not None and len(set(map(str, names))) < len(names):
        raise _Misshapen(f"The states need distinct names, not {names}.")
    finite = np.isfinite(paths).all(axis=2)
    whole = (finite[:, 1:] <= finite[:, :-1]).all(axis=1, keepdims=True)
    whole &= ~np.isinf(paths).any(axis=(1, 2))[:, None]
    return np.where((finite & whole)[..., None], paths, np.nan), names and tuple(map(str, names))  # type: ignore[return-value]


@dataclass(frozen=True)
class PathRows:
    """Turns paths into rows and back. A row holds each state at every time, and then the path's length.

    Its columns are named after the times, so that a store made at other times is told from this one.
    """

    times: tuple[float, ...]

    def _labels(self, states: Any) -> tuple[str, ...]:
        return (*(f"{state} at {time!r}" for state in states for time in self.times), _LENGTH)

    def __call__(self, given: Any, runs: int, vectorized: bool) -> Outcome:
        keyed = isinstance(given, Mapping)
        if not vectorized:
            given = {key: [each] for key, each in given.items()} if keyed else [given]
        try:
            paths, names = as_paths(given, runs, len(self.times))
        except _Misshapen as error:
            raise InputError(str(error)) from None
        except Exception as error:
            return Unusable(described(error), error)
        lengths = lengths_of(paths)
        # A stored run must be finite, so a path stays at its last state.
        last = np.minimum(np.arange(len(self.times)), lengths[:, None] - 1)
        filled = np.take_along_axis(paths, last[..., None], axis=1).swapaxes(1, 2).reshape(runs, -1)
        return Returned(
            np.column_stack([filled, lengths]), self._labels(names or range(paths.shape[2])), keyed
        )

    def states(self, labels: Names) -> Names:
        """Return the names of the states in rows with these labels, or None if they have none."""
        states = tuple(label.rpartition(" at ")[0] for label in (labels or ())[: -1 : len(self.times)])
        if labels != self._labels(states):
            raise InputError(
                "The store holds runs that are not paths at these times. Give each model and each set of times a "
                "store of its own."
            )
        return None if states == tuple(map(str, range(len(states)))) else states

    def paths(self, rows: Matrix) -> Array:
        """Return the paths in some rows, of which at least one is finite."""
        paths = rows[:, :-1].reshape(len(rows), -1, len(self.times)).swapaxes(1, 2)
        return np.where((np.arange(len(self.times)) < rows[:, -1:])[..., None], paths, np.nan)
