"""A measured value and its noise, on the line or on a circle."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from snpcvx._arrays import Array, Indices, Matrix, Vector, as_floats
from snpcvx._errors import InputError
from snpcvx.density.component import LOG_2PI, inverse_scale, times
from snpcvx.estimation.peaks import linked_labels, rows_by_label

REACH = 7.0
"""Whole turns are counted out to so many deviations, past which a Gaussian has 3e-12 of its mass."""
_UNIFORM = 1.1
"""Noise whose deviation is this many periods is uniform on the circle to ten digits, as is any wider noise."""
_MOST_TURNS = 10_000
_FARTHEST = 1e150
"""A steep function of a guard's draws is cut off here, so that its square is finite."""
_PAIRS, _HALVINGS = 32, 30
"""A jump is sought between so many pairs of states, and is real if it outlasts shrinking their gap by 1e9."""
_FAR_SIDE, _FAR_MASS = 0.4, 0.01
"""A wrap matters if this mass is near half the range or more from the measurement, where the way round competes."""
_WHOLE_RANGE = (0.99, 1.25)
"""A wrap's jump over the range of the values: it spans them all, and the belief comes near it on both sides."""


def as_periods(period: Any, size: int) -> Vector:
    """Return one period a measurement, which is 0 where there is none."""
    if period is None:
        return np.zeros(size)
    given = np.array(period, dtype=object)
    if given.shape not in ((), (size,)):
        raise InputError(f"Give one period, or one period or None for each of the {size} measured values.")
    given = np.broadcast_to(given, size)
    periods = as_floats([1.0 if each is None else each for each in given], "The period")
    if not np.all(np.isfinite(periods) & (periods > 0)) or any(isinstance(each, bool) for each in given):
        raise InputError(
            "A period must be a positive number, such as 2 * np.pi or 360, or None for no period."
        )
    return periods * [each is not None for each in given]


@dataclass(frozen=True, eq=False)
class Reading:
    """``y = prediction + noise``, up to whole periods in the entries that have one."""

    y: Vector
    noise: Matrix
    periods: Vector

    @classmethod
    def of(cls, y: Vector, noise: Matrix, periods: Vector) -> "Reading":
        shrink = np.where(periods > 0, np.minimum(_UNIFORM * periods / np.sqrt(np.diag(noise)), 1), 1)
        return cls(y, noise * shrink * shrink[:, None], periods)

    def wrapped(self, differences: Matrix) -> Matrix:
        """Return differences the short way round."""
        if not self.periods.any():
            return differences
        periods = np.where(self.periods > 0, self.periods, 1)
        return np.where(self.periods > 0, (differences + periods / 2) % periods - periods / 2, differences)

    def turns(self, covariance: Matrix) -> list[int]:
        """Return how many whole periods either way an innovation of this covariance can reach."""
        reach = REACH * np.sqrt(np.diag(covariance)) / np.where(self.periods > 0, self.periods, np.inf)
        return [int(each + 0.5) for each in reach]

    @cached_property
    def _blocks(self) -> list[tuple[Indices, Matrix, Matrix]]:
        """For each set of entries with correlated noise: their places, the noise's factor, and their shifts."""
        turns = np.array(self.turns(self.noise))
        blocks: list[tuple[Indices, Matrix, Matrix]] = []
        for rows in rows_by_label(linked_labels(self.noise != 0)):
            if np.prod(2.0 * turns[rows] + 1) > _MOST_TURNS:
                raise InputError(
                    "Too many periodic measurements have noise that is both correlated and wide beside their "
                    "periods. Check that noise_cov is in the period's units, or give only its diagonal."
                )
            factor = np.linalg.cholesky(self.noise[np.ix_(rows, rows)])
            blocks.append((rows, factor, whole_turns(turns[rows].tolist()) * self.periods[rows]))
        return blocks

    def log_likelihood(self, predicted: Matrix) -> Vector:
        """Return the log-density of `y` given each row. On a circle, the noise is a wrapped Gaussian."""
        residuals, total = self.wrapped(self.y - predicted), np.zeros(len(predicted))
        for rows, factor, shifts in self._blocks:
            inverse, logs = inverse_scale(factor), np.full(len(predicted), -np.inf)
            for shift in shifts:
                with np.errstate(over="ignore"):
                    squares = np.square((residuals[:, rows] + shift) @ inverse.T).sum(axis=1)
                logs = np.logaddexp(logs, -np.minimum(squares, _FARTHEST**2) / 2)
            total += logs - np.log(np.diag(factor)).sum() - len(rows) * LOG_2PI / 2
        return total

    def moments(self, predicted: Matrix, weights: Vector) -> tuple[Vector, Matrix]:
        """Return the mean and covariance of predictions, taken about their mean direction on a circle."""
        weights, rate = weights / weights.sum(), 2 * np.pi / np.where(self.periods > 0, self.periods, np.inf)
        centre = np.angle(weights @ np.exp(1j * rate * predicted)) * self.periods / (2 * np.pi)
        offsets = self.wrapped(predicted - centre)
        mean = weights @ offsets
        offsets = np.clip(offsets - mean, -_FARTHEST, _FARTHEST)
        return centre + mean, offsets.T * weights @ offsets

    def surprises(self, means: Array, spreads: Array) -> tuple[Array, Array]:
        """Return the deviations from predictions to `y`, and the log-densities of Gaussian ones there.

        Any leading axes run over the predictions.
        """
        factors = np.linalg.cholesky((spreads + self.noise) * (1 + 1e-14 * np.eye(len(self.y))))
        with np.errstate(over="ignore", invalid="ignore"):
            whitened = times(inverse_scale(factors), self.wrapped(self.y - means))
            distances = np.fmin(np.hypot.reduce(whitened, axis=-1, initial=0.0), np.inf)
            log_volumes = np.log(np.linalg.diagonal(factors)).sum(axis=-1)
            return distances, -(distances**2 + len(self.y) * LOG_2PI) / 2 - log_volumes

    def surprise(self, mean: Vector, spread: Matrix) -> tuple[float, float]:
        distance, log_density = self.surprises(mean, spread)
        return float(distance), float(log_density)


def whole_turns(most: list[int]) -> Matrix:
    """Return every choice of whole numbers within these bounds either way, one a row."""
    return np.array(list(product(*(range(-each, each + 1) for each in most))), dtype=float)


def wrap_size(
    measure: Callable[[Matrix], Vector], points: Matrix, weights: Vector, values: Vector, y: float
) -> float | None:
    """Return the jump by which a function wraps among these weighted states, if it does and that bears on `y`.

    A wrap is a true discontinuity from one end of the values' range to the other. Halving the way from a high
    state to a low one, and keeping the half that changes more, tells it from a steep slope or a gap.
    """
    if len(np.unique(values)) < len(values) / 2:  # A step between levels, as from a switch or a counter.
        return None
    order, span = np.argsort(values), np.ptp(values)
    if weights @ (np.abs(values - y) > _FAR_SIDE * span) < _FAR_MASS:
        return None
    low, high = order[:_PAIRS], order[-_PAIRS:]
    apart = (points[low, None] - points[high]) / points.std(axis=0)
    pairs = np.array([low, high[np.square(apart).sum(axis=2).argmin(axis=1)]])
    states, ends = points[pairs], values[pairs]
    for _ in range(_HALVINGS):
        middle = states.mean(axis=0)
        found = measure(middle)
        found = np.where(np.isfinite(found), found, ends[0])
        replaced = np.abs(ends - found).argmin(axis=0), np.arange(len(middle))
        states[replaced], ends[replaced] = middle, found
        jumps = np.abs(ends[1] - ends[0])
        if jumps.max() < span / 4:
            return None
    wraps = jumps[(jumps > _WHOLE_RANGE[0] * span) & (jumps < _WHOLE_RANGE[1] * span)]
    return float(np.median(wraps)) if wraps.size else None
