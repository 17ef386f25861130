"""Taking a run's paths, which have times of their own, at the campaign's times."""

from collections.abc import Mapping

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx.campaign.outputs import Readings, Series, Unreadable

_MOST_OWN_TIMES, _EVEN_TIMES = 200, 101
"""Without `times`, paths are taken at the first run's own; or if those are too many, at so many even ones."""
ROOM = 5
"""And later paths may last so many times as long as the first, as flights to an impact do."""
_PRINTED = 1e-6
"""Two times are the same if they differ by this share of the whole span, as rounding may leave them."""


def times_of(readings: Readings, room: int = 1) -> Vector | None:
    """Return times for paths like one run's, which go on at their mean pace to `room` times their number."""
    if not (series := [each for each in readings.values() if isinstance(each, tuple)]):
        return None
    if len(own := max((np.unique(times) for times, _ in series), key=len)) < 2:
        raise Unreadable("its path has only one time")
    own = own if len(own) <= _MOST_OWN_TIMES else np.linspace(own[0], own[-1], _EVEN_TIMES)
    return np.append(own, own[-1] + np.diff(own).mean() * np.arange(1, (room - 1) * len(own) + 1))


def _whole(name: str, series: Series, start: float, play: float) -> Series:
    """Return a path up to its end. NaN from some time on is an end, as it is for `propagate_paths`."""
    own, values = (each[: len(np.trim_zeros(~np.isnan(series[1]), "b")) or 1] for each in series)
    if own[0] > start + play:
        raise Unreadable(f"the path of {name!r} starts at time {own[0]:g}, after {start:g}")
    if not np.isfinite(values).all():
        raise Unreadable(f"the path of {name!r} has a value that is missing or not a finite number")
    return own, values


def stops_short(own: Vector, end: float) -> bool:
    """Say whether a path with these times would have had another row by some `end`, had it gone on."""
    short, play = end - own[-1], _PRINTED * (end - own[0])
    return bool(short > play and short + play >= np.diff(own[-2:]).sum())


def _common_end(paths: Mapping[str, Series], last: float) -> float:
    """Return the time at which a run's paths end, which must be the same for all."""
    longest = max(paths, key=lambda name: paths[name][0][-1])
    end = min(paths[longest][0][-1], last)
    for name, (own, _) in paths.items():
        if stops_short(own, end):
            raise Unreadable(
                f"the path of {name!r} ends at time {own[-1]:g}, but that of {longest!r} goes on to {end:g}; give "
                "the campaign times that both reach, or make one of them a number, with take"
            )
    return float(end)


def _with_extremes(series: Series, times: Vector, play: float) -> Matrix:
    """Return a path at some times, and its troughs and its peaks: where a step has none, the path itself."""
    own, values = series
    path = np.interp(times, own, values)
    step = np.minimum(np.searchsorted(times, own), len(times) - 1)
    # Times may span many decades, and the early ones are rounded by far less.
    local = np.minimum(play, _PRINTED * np.abs(own))
    between = (step > 0) & (own > times[step - 1] + local) & (own < times[step] - local)
    before, rows = np.append(path[0], path[:-1]), [path]
    for extreme in (np.minimum, np.maximum):
        reached = (ends := extreme(before, path)).copy()
        extreme.at(reached, step[between], values[between])
        rows.append(np.where(reached != ends, reached, path))
    return np.array(rows)


def resampled(paths: Mapping[str, Series], times: Vector) -> Matrix:
    """Return a row for each path, then for each one's troughs, then for each one's peaks, up to the run's end.

    A path runs straight between its own times. If it ends between two of the campaign's, its last value counts at the
    later, since it often ends on the very event that is asked about.
    """
    play = _PRINTED * (times[-1] - times[0])
    paths = {name: _whole(name, each, times[0], play) for name, each in paths.items()}
    reached = times[: np.searchsorted(times, _common_end(paths, times[-1]) - play) + 1]
    rows = np.stack([_with_extremes(each, reached, play) for each in paths.values()], axis=1)
    return rows.reshape(-1, len(reached))
