"""A fitted surrogate: its predictions, and how wrong each may be."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, squared_distances
from snpcvx.density import Region
from snpcvx.density.regions import signed_distance
from snpcvx.surrogates.families import Expansion, Tuning
from snpcvx.surrogates.nearest import nearest_of, nearest_rows
from snpcvx.surrogates.points import InputPoints, View
from snpcvx.surrogates.shapes import Shape

_NEIGHBOURS = 3
"""A prediction's error is judged by so many runs. One may be right by luck; many would bring in distant errors."""
_NOISE_NEIGHBOURS = 16
"""A random model's scatter is drawn from so many runs, which lets its size change with the inputs."""
_ERROR_NEIGHBOURS = 5
"""Or from so many, if the residuals are mostly the fit's own error, whose size changes faster."""
_LEAST_LENGTH = 0.1
"""A direction that seems not to matter keeps this share of its length, since that too was only estimated."""
_MOST_GROWTH = 10.0
"""An error grows with the distance from the runs up to this factor, beyond which their spacing says nothing."""
_ROUNDING_ERROR = 10.0
"""A prediction rounded to a flag's values may be off by this many times the rounding. A fit climbs a step in an S,
which is nearly flat well into the gap between the runs on either side."""
_AVERAGES, _EXACT = 0.5, 1e-6
"""A fit with this smoothing, and more than this error, leaves over scatter that the model has and it lacks."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """Predicted outputs, with the ``(m, n, outputs)`` errors that the nearest runs suggest, on the smooth scale.

    `nearest` is each point's nearest run, and `piled` holds the outputs with those put on a pile that may be there.
    """

    shape: Shape
    smooth: Matrix
    outputs: Matrix
    errors: Array
    nearest: Indices
    piled: Matrix | None

    @property
    def likely_errors(self) -> Array:
        """The errors that the nearest runs suggest, in the outputs' own units and within their limits."""
        moved = np.array([self.shape.clip(self.smooth + error) for error in self.errors[:_NEIGHBOURS]])
        return moved - self.shape.clip(self.smooth)

    def joined(self, other: "Forecast", order: Indices) -> "Forecast":
        """Return the rows of both forecasts of one surrogate, in the given order."""

        def both(name: str, axis: int = 0) -> np.ndarray:
            return np.concatenate([getattr(self, name), getattr(other, name)], axis).take(order, axis)

        piled = None if self.piled is None else both("piled")
        return Forecast(
            self.shape, both("smooth"), both("outputs"), both("errors", 1), both("nearest"), piled
        )

    def margins(self, region: Region, size: float = 1.0) -> tuple[Vector, Matrix]:
        """Return each point's signed distance from a region's boundary, and a row of them for each of the ways in
        which `size` errors may move it."""
        if size not in self._moved:
            self._moved.clear()
            self._moved[size] = [
                np.where(error != 0, self.shape.realistic(self.smooth + sign * size * error), self.outputs)
                for error in self.errors
                for sign in (1, -1)
            ] + ([] if self.piled is None else [self.piled])
        with np.errstate(over="ignore"):
            margins = np.clip(
                [signed_distance(region, each) for each in (self.outputs, *self._moved[size])], -1e300, 1e300
            )
        return margins[0], margins[1:]

    @cached_property
    def _moved(self) -> dict[float, list[Matrix]]:
        """A quantile asks about many regions at one size of error."""
        return {}


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A cheap stand-in for a model, fitted to runs with these `features` and `weights`.

    Attributes
    ----------
    expansion, offset, spread
        The fit is ``offset + spread * expansion(view(points))``, on the smooth scale of `shape`.
    residuals
        On that scale, what each run's outputs exceed their prediction by when that run is left out.
    slack
        The share of each run's residual that remains when it is kept.
    scores
        The `error` of each family that was tried.
    whole, aside
        If `expansion` leaves out some wild runs: the surrogate of all the runs, which predicts near those; and
        which they are.
    """

    expansion: Expansion
    view: View
    shape: Shape
    features: Matrix
    weights: Vector
    offset: Vector
    spread: Vector
    residuals: Matrix
    slack: Vector
    tunings: list[Tuning]
    scores: dict[str, float] = field(default_factory=dict)
    whole: "Surrogate | None" = None
    aside: Mask | None = None

    @property
    def outputs(self) -> Matrix:
        return self.shape.outputs

    @property
    def name(self) -> str:
        return self.expansion.name + " for the logarithm" * bool(self.shape.signs.any())

    @cached_property
    def held_out(self) -> Matrix:
        """Each run's outputs, as predicted without it."""
        return self.shape.realistic(self.shape.to_smooth(self.outputs) - self.residuals)

    @cached_property
    def misses(self) -> Matrix:
        """How far those are from the truth, as a share of each output's mean deviation."""
        return np.abs(self.held_out - self.outputs) / mean_and_deviation(self.outputs, self.weights)[1]

    @cached_property
    def error(self) -> float:
        """The mean of `misses`, in the worst output."""
        return float((self.weights @ self.misses).max())

    @cached_property
    def rank_error(self) -> float:
        """The same on the scale of ranks, where a few far runs count no more than others do."""
        errors = []
        for column, predicted in zip(self.outputs.T, self.held_out.T, strict=True):
            values, group = np.unique(column, return_inverse=True)
            mass = np.bincount(group, self.weights)
            ranks = np.cumsum(mass) - mass / 2
            missed = self.weights @ np.abs(np.interp(predicted, values, ranks) - ranks[group])
            errors.append(missed / mean_and_deviation(ranks[group, None], self.weights)[1][0])
        return float(max(errors))

    def smooth(self, points: InputPoints) -> Matrix:
        return self.offset + self.spread * self.expansion(self.view(points))

    def __call__(self, points: InputPoints) -> Matrix:
        """Return the fit itself, free of limits, lattices and wild runs."""
        return self.shape.from_smooth(self.smooth(points))

    def locate(self, points: InputPoints) -> Matrix:
        """Return coordinates in which distance measures how much the surrogate must guess."""
        return self.view(points) @ self._metric

    @cached_property
    def _metric(self) -> Matrix:
        left, lengths, _ = np.linalg.svd(self.expansion.metric)
        return left * np.maximum(lengths / lengths[0], _LEAST_LENGTH)

    @cached_property
    def _located(self) -> Matrix:
        return self.features @ self._metric

    @cached_property
    def _tree(self) -> tuple[KDTree, Vector]:
        tree = KDTree(self._located)
        return tree, np.maximum(tree.query(tree.data, 2)[0][:, 1], 1e-12)

    def nearest_among(self, chosen: Mask, runs: Mask) -> Indices:
        """Return those of the `chosen` runs that are the nearest of them to one of `runs`."""
        located, rows = self._located, np.flatnonzero(chosen)
        return np.unique(rows[KDTree(located[rows]).query(located[runs])[1]])

    @property
    def deflation(self) -> float:
        """A typical error over a leave-one-out residual: a new point has a run at about half the distance."""
        return float(np.sqrt(0.25 + 0.75 * self.expansion.smoothing))

    def _nearby_run(self, nearest: Indices, picks: np.ndarray) -> Indices:
        """Pick one of the runs about each of the runs `nearest`."""
        return np.asarray(self._about[nearest, picks % self._about.shape[1]])

    @cached_property
    def _about(self) -> Indices:
        wanted = _NOISE_NEIGHBOURS if self.expansion.smoothing >= _AVERAGES else _ERROR_NEIGHBOURS
        size = min(wanted, len(self.features))
        return np.argpartition(squared_distances(self._located, self._located), size - 1)[:, :size]

    def scatter(self, points: InputPoints, picks: np.ndarray) -> Matrix:
        """Return for each point the residual of a run near it; `picks` holds random whole numbers."""
        nearest = nearest_of(self._located, self.locate(points), 1)[:, 0]
        return self.residuals[self._nearby_run(nearest, picks)] * self.deflation

    def _nearby_errors(self, points: InputPoints) -> tuple[Indices, Array]:
        """Return the runs nearest to each point, and the ``(4, n, outputs)`` errors that theirs suggest there.

        A run's residual arose at the distance of its own neighbour. It grows beyond that distance and, if the
        surrogate passes through the run, shrinks within it. The nearest runs may all lie on a point's easy side, as
        at the edge of the bulk, so one across from them is heard too, less the farther it is.
        """
        tree, spacing = self._tree
        distances, nearest = nearest_rows(tree, located := self.locate(points), _NEIGHBOURS)
        # NumPy is several times quicker with the long axis last, and with `take` than with an index.
        runs, closest = nearest.T.copy(), distances[:, 0]
        ratio = closest / np.maximum(apart := spacing[runs], apart.mean(axis=0))
        factor = np.clip(ratio, np.sqrt(self.slack)[runs], _MOST_GROWTH)
        across = nearest_rows(tree, 2 * located - tree.data.take(runs, axis=0).mean(axis=0), 1)[1][:, 0]
        gaps = located - tree.data.take(across, axis=0)
        to_across = np.maximum(np.sqrt(np.einsum("nd,nd->n", gaps, gaps)), 1e-300)
        factors = np.vstack([factor, np.square(closest / to_across) * np.minimum(ratio[0], 1.0)])
        return nearest, factors[..., None] * self._beyond_rounding.take(np.vstack([runs, across]), axis=0)

    @cached_property
    def _beyond_rounding(self) -> Matrix:
        """The residuals, less what a lattice's rounding explains where the fit averages that away."""
        rounding = np.clip(self.residuals, -self.shape.half_steps, self.shape.half_steps)
        return self.residuals - rounding * (1 - np.sqrt(1 - self.slack[:, None]))

    @cached_property
    def _noise(self) -> Matrix:
        """The residuals, scaled to the variance of a random model's noise. Rounding adds its own part later."""
        noise = self.residuals * np.sqrt(self.slack[:, None])
        share = np.square(self.shape.half_steps).mean(axis=0) / 3 / (np.square(noise).mean(axis=0) + 1e-300)
        return noise * np.sqrt(np.maximum(1 - share, 0.0))

    @cached_property
    def leaves_noise(self) -> bool:
        """Whether the fit averages away scatter that the model has."""
        return self.expansion.smoothing >= _AVERAGES and self.error > _EXACT

    def forecast(self, points: InputPoints, picks: np.ndarray | None = None) -> Forecast:
        """Predict outputs like the model's. With `picks`, as for `scatter`, a random model's noise is put back."""
        return self.forecast_from(self.smooth(points), points, picks)

    def forecast_from(self, smooth: Matrix, points: InputPoints, picks: np.ndarray | None) -> Forecast:
        """As `forecast`, given the fit's values at the points."""
        shape, (nearest, errors) = self.shape, self._nearby_errors(points)
        if self.whole is not None and self.aside is not None:
            near = np.flatnonzero(self.aside[nearest].any(axis=1))
            # Beside a jump that fit can overshoot between runs that it predicts well, so the truth may be either's.
            gap = np.zeros(smooth.shape)
            gap[near] = self.whole.smooth(points[near]) - smooth[near]
            smooth, errors = smooth + gap, np.vstack([errors, gap[None] / 2])
        if picks is not None and self.leaves_noise:
            # What seems to be noise may yet be the fit's own error.
            noise = self._noise[self._nearby_run(nearest[:, 0], picks)]
            smooth, errors = smooth + noise, np.vstack([errors, noise[None]])
        outputs, piled = shape.realistic(smooth), None
        if shape.flags.any():
            # Between two runs on different steps the fit only guesses where the step is, however well it predicts them.
            rounding = np.where(
                shape.flags, shape.to_smooth(shape.clip(smooth)) - shape.to_smooth(outputs), 0.0
            )
            errors = np.vstack([errors, _ROUNDING_ERROR * rounding[None]])
        if shape.plateaus.any():
            outputs, piled, sure = _on_piles(shape, outputs, np.abs(errors).max(axis=0), nearest)
            errors = errors * ~sure
        if errors.shape[2] == 1:
            errors = np.abs(errors).max(axis=0, keepdims=True)
        return Forecast(shape, smooth, outputs, errors, nearest[:, 0], piled)


def _on_piles(shape: Shape, outputs: Matrix, errors: Matrix, nearest: Indices) -> tuple[Matrix, Matrix, Mask]:
    """Return the outputs with those put on a pile that seem to be there, and that may be; and which surely are.

    A smooth fit ripples about a pile, so a prediction beside any run on one may be there too. It seems to be if the
    nearest run is, and either another neighbour is or the pile lies within its error.
    """
    on, values = shape.plateaus[nearest.T], shape.outputs[nearest.T]
    beside, pile = on.any(axis=0), np.take_along_axis(values, on.argmax(axis=0)[None], axis=0)[0]
    close = np.abs(shape.to_smooth(outputs) - shape.to_smooth(pile)) <= errors
    same = values == pile
    seems, sure = on[0] & (close | same[1:].any(axis=0)), on[0] & close & same.all(axis=0)
    return np.where(seems, pile, outputs), np.where(beside, pile, outputs), sure


def mean_and_deviation(outputs: Matrix, weights: Vector) -> tuple[Vector, Vector]:
    """Return each column's mean, and its mean distance from that; for a constant column, 1."""
    mean = weights @ outputs
    deviation = weights @ np.abs(outputs - mean)
    return mean, np.where(deviation > 1e-14 * np.abs(mean), deviation, 1.0)
