"""What `propagate_paths` and `analyse_paths` return."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Array, Vector, as_finite, as_fraction, frozen
from snpcvx._errors import InputError, SnpWarning, check_choice
from snpcvx.density import Region
from snpcvx.density.regions import check_region
from snpcvx.density.samples import Dimension, Names, dimensions
from snpcvx.estimation.answers import FAILED, FAILED_QUANTILE, certainty, probability_of, quantile_of
from snpcvx.estimation.intervals import Probability, Verdict
from snpcvx.propagation.paths.emulator import Emulator
from snpcvx.propagation.paths.readings import ENTERED, Approach, Depths, State
from snpcvx.propagation.paths.snapshot import Snapshot, snapshot
from snpcvx.propagation.paths.summary import method_of
from snpcvx.propagation.result import Propagation
from snpcvx.simulation import Runs

if TYPE_CHECKING:
    import pandas as pd

_SAME_TIME = 1e-4
"""A time that is asked for is a reported one if it is within this share of the gaps beside that."""
_FEWEST_STEPPING_OVER = 3
"""Paths that step over a region are warned of from so many, if they also outnumber those seen in it."""


@dataclass(frozen=True, eq=False, repr=False)
class Tube:
    """The distribution of a model's paths, at the times that they report. Nothing is known between those.

    Each question goes to the cheap paths if the form that rolls them out earns trust for it, by its error on paths
    that it was not fitted to. The interval then includes that error. Otherwise the interval is that of counting.
    """

    _emulator: Emulator
    _columns: tuple[int, ...]

    @property
    def times(self) -> Vector:
        """The reported times."""
        return self._emulator.times

    @cached_property
    def paths(self) -> Array:
        """The ``(n, times, states)`` paths of the runs: NaN after an end, and throughout if the run failed.

        Some runs were placed on purpose, so count paths with ``runs.weights``.
        """
        return frozen(self._emulator.real.paths[:, :, list(self._columns)])

    @cached_property
    def runs(self) -> Runs:
        """Every run of the model, with the last state of its path as its outputs."""
        return self._emulator.runs.marginal(self._columns)

    @property
    def names(self) -> Names:
        """The names of the states, if the model gave any."""
        return self.runs.names

    @cached_property
    def method(self) -> str:
        """A sentence that starts with ``surrogate`` or ``direct``, and says why."""
        return method_of(self._emulator, self._columns)

    @property
    def errors(self) -> dict[str, float]:
        """For each form tried, its mean error on held-out paths, as a share of the states' spread.

        Each single error counts up to 1 here, and in full in `method`.
        """
        return dict(self._emulator.errors)

    def marginal(self, outputs: Dimension | Sequence[Dimension]) -> Tube:
        """Return the tube of some of the states alone, given by position or name, in the order wanted.

        Its regions have one dimension for each, as a sphere about a position needs. Nothing is fitted again.
        """
        if not (chosen := dimensions(outputs, self.names, len(self._columns))):
            raise InputError("A marginal needs at least one output.")
        return replace(self, _columns=tuple(self._columns[j] for j in chosen))

    def at(self, time: float) -> Propagation:
        """Return the distribution of the states at one of the reported times.

        Parameters
        ----------
        time : float
            One of `times`.

        Returns
        -------
        Propagation
            With its `probability`, `quantile`, `marginal`, `density` and `sensitivity`. A path that has ended counts
            as a failed run there. So values and the density are those of the paths still going, and so are the
            intervals under ``failed="ignore"``.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy.stats import norm
        >>> import snpcvx as snp
        >>> times = np.linspace(0, 1, 5)
        >>> tube = snp.propagate_paths(lambda x: x * np.exp(-times), norm(), 20, times=times)
        >>> round(tube.at(1.0).quantile(0.8413).value, 2)  # One deviation, decayed.
        0.37
        """
        if not self._goes_on(k := self._position(time)):
            last = self.times[self._emulator.real.lengths.max() - 1]
            raise InputError(f"Every path has ended by time {time:g}. Ask for a time up to {last:g}.")
        return snapshot(self._emulator, State(k + 1, self._columns), self.names)

    def probability(
        self,
        region: Region,
        level: float = 0.95,
        *,
        start: float | None = None,
        end: float | None = None,
        failed: str = "either",
    ) -> Probability:
        """Return the probability that a path is in a region at any of the reported times, with an interval.

        A path that enters and leaves between two reported times is not seen. One that has ended is in no region.

        Parameters
        ----------
        region : Region
            One coordinate a state.
        level : float
            The confidence with which the interval holds the truth.
        start, end : float, optional
            Only the times from `start` to `end` count, both included.
        failed : {"either", "ignore", "inside", "outside"}
            What a failed run means, as for `Runs.probability`.

        Returns
        -------
        Probability
            The `value`, and the limits `low` and `high`. An `SnpWarning` gives any reason to doubt them.

        Examples
        --------
        >>> import numpy as np
        >>> from scipy.stats import norm
        >>> import snpcvx as snp
        >>> times = np.linspace(0, np.pi, 11)
        >>> tube = snp.propagate_paths(lambda x: x * np.sin(times), norm(), 30, times=times)
        >>> round(tube.probability(snp.Box([1], [None])).value, 2)
        0.16
        """
        level = as_fraction(level, "The level")
        depths, window, doubts = self._entering(region, start, end, failed)
        if (certain := certainty(region)) == 0 and not self.runs.failed.any():
            return Probability(0.0, 0.0, 0.0, level)
        if certain and (self._emulator.real.lengths == len(self.times)).all():
            return Probability(1.0, 1.0, 1.0, level)
        whole = snapshot(self._emulator, Approach(window.stop, depths), None)
        found = probability_of(whole, ENTERED, level, failed)
        _warn([*found.doubts, *doubts])
        return Probability(*found[:3], level)

    def first_entry(
        self,
        region: Region,
        level: float = 0.95,
        *,
        start: float | None = None,
        end: float | None = None,
        failed: str = "either",
    ) -> pd.DataFrame:
        """Return the distribution of the first reported time at which a path is in a region.

        The parameters are those of `probability`, which is the more accurate for a rare entry.

        Returns
        -------
        pandas.DataFrame
            A row for each `time`. `value` is the probability of having entered by then, and lies between `low` and
            `high`. The last row's falls short of 1 by the chance of never entering.

        Examples
        --------
        >>> from scipy.stats import uniform
        >>> import snpcvx as snp
        >>> times = [0, 1, 2, 4]
        >>> tube = snp.propagate_paths(lambda speed: speed * times, uniform(0, 2), 30, times=times)
        >>> tube.first_entry(snp.Box([1], [None]))["value"].round(2).tolist()
        [0.0, 0.5, 0.75, 0.87]
        """
        import pandas as pd

        level = as_fraction(level, "The level")
        depths, window, doubts = self._entering(region, start, end, failed)
        parts = (snapshot(self._emulator, Approach(k + 1, depths), None, brief=True) for k in window)
        found = [probability_of(each, ENTERED, level, failed) for each in parts]
        # Before the first run has entered, every row is an extrapolation, which its limits show.
        _warn([*found[-1].doubts, *doubts])
        value, low, high = np.array([each[:3] for each in found]).T
        value = np.maximum.accumulate(value)
        columns = {"value": value, "low": low, "high": np.maximum(high, value)}
        return pd.DataFrame({"time": self.times[window]} | columns)

    def quantiles(
        self,
        levels: ArrayLike,
        level: float = 0.95,
        *,
        times: ArrayLike | None = None,
        failed: str = "either",
    ) -> pd.DataFrame:
        """Return quantiles of each state at each time, with intervals.

        Each takes some milliseconds, so for long paths choose `times`, or take a `marginal`.

        Parameters
        ----------
        levels : array_like
            The quantiles' probabilities, each strictly between 0 and 1.
        level : float
            The confidence with which each interval holds its own quantile.
        times : array_like, optional
            Some of the reported times; by default, all.
        failed : {"either", "ignore", "below", "above"}
            What a failed run means, and a path that has ended, as for `Runs.quantile`.

        Returns
        -------
        pandas.DataFrame
            The `value`, `low` and `high` for each `time`, `output` and `level`, which is the quantile's. An output
            without a name is given by its position. They are NaN once every path has ended.

        Examples
        --------
        >>> from scipy.stats import uniform
        >>> import snpcvx as snp
        >>> times = [1, 2, 4]
        >>> tube = snp.propagate_paths(lambda speed: speed * times, uniform(0, 2), 30, times=times)
        >>> tube.quantiles([0.25])["value"].round(2).tolist()
        [0.5, 1.0, 2.0]
        """
        import pandas as pd

        level, wanted = as_fraction(level, "The level"), _as_levels(levels)
        check_choice("failed", failed, FAILED_QUANTILE)
        asked = self.times if times is None else as_finite(times, "times", (None,))
        rows, doubted = [], list[tuple[float, str]]()
        for k in map(self._position, asked):
            for j, output in enumerate(self.names or range(len(self._columns))):
                part = self._brief(k, j)
                for q in wanted:
                    found = quantile_of(part, q, level, failed) if part else Verdict(np.nan, np.nan, np.nan)
                    rows.append((self.times[k], output, q, *found[:3]))
                    doubted += [(self.times[k], doubt) for doubt in found.doubts[:1]]
        if doubted:
            time, doubt = doubted[0]
            if (
                failed == "either"
                and (self._emulator.real.lengths[~self.runs.failed[None]] < len(self.times)).any()
            ):
                doubt += (
                    " Paths that have ended count as failed runs; pass failed='ignore' for those still going."
                )
            _warn(
                [
                    f"{len(doubted):,} of {len(rows):,} quantiles are in doubt, the first at time {time:g}. {doubt}"
                ]
            )
        return pd.DataFrame(rows, columns=["time", "output", "level", "value", "low", "high"])

    def _goes_on(self, k: int) -> bool:
        return bool(self._emulator.runs.weights @ (self._emulator.real.lengths[0] > k))

    def _brief(self, k: int, output: int) -> Snapshot | None:
        reading = State(k + 1, (self._columns[output],))
        return snapshot(self._emulator, reading, None, brief=True) if self._goes_on(k) else None

    @cached_property
    def _play(self) -> Vector:
        gaps = np.diff(self.times)
        return _SAME_TIME * np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))

    def _position(self, time: float) -> int:
        time = float(as_finite(time, "The time", ()))
        nearest = np.argsort(np.abs(self.times - time))[:2]
        if abs(self.times[nearest[0]] - time) > self._play[nearest[0]]:
            first, second = np.sort(self.times[nearest])
            raise InputError(
                f"The paths do not report time {time:.10g}. The nearest that they do are {first:.10g} and "
                f"{second:.10g}. Ask for one of those, or add this time to the model's."
            )
        return int(nearest[0])

    def _window(self, start: float | None, end: float | None) -> range:
        low, high = (
            limit if given is None or given == limit else float(as_finite(given, name, ()))
            for name, given, limit in (("start", start, -np.inf), ("end", end, np.inf))
        )
        inside = np.flatnonzero((self.times >= low - self._play) & (self.times <= high + self._play))
        if not inside.size:
            raise InputError(
                f"No reported time lies from {low:g} to {high:g}; they run from {self.times[0]:g} to "
                f"{self.times[-1]:g}. Widen the window."
            )
        return range(inside[0], inside[-1] + 1)

    def _entering(
        self, region: Region, start: float | None, end: float | None, failed: str
    ) -> tuple[Depths, range, list[str]]:
        """Check a question about entry. Return the depths, the window, and a doubt if the times are too far apart."""
        check_choice("failed", failed, FAILED)
        if isinstance(region, Region) and region.dim != len(self._columns):
            raise InputError(
                f"The region is {region.dim}-D, but the paths have {len(self._columns)} states. Take a marginal "
                "first, or give infinite limits to the states that do not matter."
            )
        check_region(region, len(self._columns), self.names)
        real, window = self._emulator.real, self._window(start, end)
        depths = Depths(region, self._columns, window.start, self._emulator)
        seen = Approach(window.stop, depths)(real)[0, :, 0] >= 0
        over = np.count_nonzero(depths.stepped_over(real, window.stop) & ~seen)
        doubt = (
            f"{seen.sum():,} runs are in the region at a reported time, and {over:,} more seem to cross it between "
            "two of those, which is not counted. Report the paths at closer times."
        )
        return depths, window, [doubt] * bool(over >= max(_FEWEST_STEPPING_OVER, seen.sum()))

    def __repr__(self) -> str:
        return f"Tube({len(self.paths)} runs at {len(self.times)} times; {self.method})"


def _as_levels(levels: ArrayLike) -> list[float]:
    given = as_finite(levels, "The quantiles' levels", (None,))
    return [as_fraction(q, "A quantile's level, such as 0.99 for 99 %,") for q in given.tolist()]


def bands_of(tube: Tube, output: int, levels: ArrayLike) -> Array:
    """Return one state's ``(times, levels)`` quantiles among the paths still going, without intervals, for a plot."""
    wanted = np.array(_as_levels(levels))
    parts = (tube._brief(k, output) for k in range(len(tube.times)))  # noqa: SLF001
    return np.array([part.values(wanted) if part else np.full(len(wanted), np.nan) for part in parts])


def _warn(doubts: Iterable[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, SnpWarning, stacklevel=3)
