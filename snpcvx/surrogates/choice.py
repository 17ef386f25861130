"""Choosing a surrogate by cross-validation, and sizing its error away from the runs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from snpcvx._arrays import Matrix, Vector
from snpcvx.density import Region
from snpcvx.density.regions import signed_distance
from snpcvx.surrogates.families import (
    Expansion,
    Tuning,
    kernel_fits,
    polynomials,
    tune_processes,
    untuned_processes,
)

TRUSTED_ERROR = 0.15
"""A surrogate earns trust if its mean cross-validated error is below this share of every output's spread."""

_MOST_RUNS = 2_000
_NEIGHBOURS = 3


@dataclass(frozen=True, eq=False)
class InputPoints:
    """Inputs of a model, with the standard normals that they came from, if those are known."""

    inputs: Matrix
    normals: Matrix | None = None

    def __getitem__(self, rows: slice | np.ndarray) -> "InputPoints":
        return InputPoints(self.inputs[rows], None if self.normals is None else self.normals[rows])


@dataclass(frozen=True, eq=False)
class _Standardised:
    """The inputs that vary, in deviations from their mean; or, with no columns given, the standard normals."""

    columns: np.ndarray | None = None
    mean: Vector | float = 0.0
    spread: Vector | float = 1.0

    def __call__(self, points: InputPoints) -> Matrix:
        if self.columns is None:
            assert points.normals is not None
            return points.normals
        return (points.inputs[:, self.columns] - self.mean) / self.spread


def _views(points: InputPoints) -> list[_Standardised]:
    """A model may be smoother in its own inputs than in the normals, as it is for uniform ones."""
    varying = np.flatnonzero(np.ptp(points.inputs, axis=0))
    own = _Standardised(
        varying, points.inputs[:, varying].mean(axis=0), points.inputs[:, varying].std(axis=0)
    )
    if points.normals is None:
        return [own]
    affine = np.column_stack([np.ones(len(points.normals)), points.normals])
    misfit = own(points) - affine @ np.linalg.lstsq(affine, own(points))[0]
    return [_Standardised(), own] if varying.size and np.abs(misfit).max() > 1e-4 else [_Standardised()]


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A cheap stand-in for a model.

    `error` is the mean size of its leave-one-out residuals over the output's mean deviation, in the worst output.
    """

    expansion: Expansion
    view: Callable[[InputPoints], Matrix]
    features: Matrix
    outputs: Matrix
    weights: Vector
    offset: Vector
    spread: Vector
    error: float
    scores: dict[str, float]
    tunings: list[Tuning]

    def __call__(self, points: InputPoints) -> Matrix:
        return self.offset + self.spread * self.expansion(self.view(points))

    def locate(self, points: InputPoints) -> Matrix:
        """Return coordinates in which distance measures how much the surrogate must guess."""
        return self.view(points) @ self._metric

    @cached_property
    def _metric(self) -> Matrix:
        # A direction that seems not to matter still gets some length, since that too was only estimated.
        left, lengths, _ = np.linalg.svd(self.expansion.metric)
        return left * np.maximum(lengths / lengths[0], 0.1)

    @cached_property
    def _tree(self) -> tuple[KDTree, Vector]:
        tree = KDTree(self.features @ self._metric)
        return tree, np.maximum(tree.query(tree.data, 2)[0][:, 1], 1e-12)

    def _nearby_errors(self, points: InputPoints) -> tuple[np.ndarray, np.ndarray]:
        """Return the runs nearest to the points, and the ``(3, n, outputs)`` errors that theirs suggest there.

        A run's residual arose at the distance of its own neighbour. It grows beyond that distance and, if the
        surrogate passes through the runs, shrinks within it.
        """
        tree, spacing = self._tree
        distances, nearest = tree.query(self.locate(points), _NEIGHBOURS)
        ratio = distances[:, :1] / np.maximum(spacing[nearest], spacing[nearest].mean(axis=1, keepdims=True))
        factor = np.clip(ratio, np.sqrt(self.expansion.smoothing), 10.0)
        return nearest, (factor[..., None] * self.expansion.residuals[nearest] * self.spread).transpose(
            1, 0, 2
        )

    @property
    def deflation(self) -> float:
        """A typical error over a leave-one-out residual: a new point has a run at about half the distance."""
        return float(np.sqrt(0.25 + 0.75 * self.expansion.smoothing))

    def scatter(self, points: InputPoints, picks: np.ndarray) -> Matrix:
        """Return for each point the residual of a run near it; `picks` holds random whole numbers."""
        neighbours = min(16, len(self.features))
        nearest = self._tree[0].query(self.locate(points), neighbours)[1]
        residuals = self.expansion.residuals[nearest[np.arange(len(picks)), picks % neighbours]]
        return residuals * (self.spread * self.deflation)

    def saturate(self, points: InputPoints, predicted: Matrix) -> Matrix:
        """Hold predictions to the limits at which the model's outputs pile up; a smooth fit ripples about them."""
        limits = [
            (j, sign, limit) for j, column in enumerate(self.outputs.T) for sign, limit in piles(column)
        ]
        if not limits:
            return predicted
        nearest, nearby = self._nearby_errors(points)
        errors, result = np.abs(nearby).max(axis=0), predicted.copy()
        for j, sign, limit in limits:
            beside = self.outputs[nearest, j] == limit
            within = sign * (limit - predicted[:, j]) <= 2 * errors[:, j] * beside.any(axis=1)
            result[
                within | (beside.all(axis=1) & (np.abs(limit - predicted[:, j]) < 0.02 * self.spread[j])), j
            ] = limit
        return result

    def doubt(self, points: InputPoints, outputs: Matrix, region: Region) -> tuple[Vector, Vector]:
        """Return the signed distance of predicted outputs from a region's boundary, and its possible error."""
        margin = np.clip(signed_distance(region, outputs), -1e300, 1e300)
        moved = [
            np.clip(signed_distance(region, outputs + sign * error), -1e300, 1e300) - margin
            for error in self._nearby_errors(points)[1]
            for sign in (1, -1)
        ]
        return margin, np.abs(moved).max(axis=0)


def piles(column: Vector) -> list[tuple[int, float]]:
    """Return the extremes, -1 for the lower and 1 for the upper, that three or more runs reach exactly."""
    return [
        (sign, end) for sign, end in ((-1, column.min()), (1, column.max())) if np.sum(column == end) >= 3
    ]


def _error(residuals: Matrix, weights: Vector) -> float:
    """Return the mean size of the residuals in the worst output.

    A large budget meets the rare run that leaves the cloud, which alone can exceed the allowance. If the fit is
    good without the worst 2 % of the runs, it is judged without them; the intervals still see their residuals.
    """
    sizes = weights[:, None] * np.abs(residuals)
    whole = float(sizes.sum(axis=0).max())
    if whole <= TRUSTED_ERROR or len(sizes) < 200:
        return whole
    trimmed = float(np.sort(sizes, axis=0)[: -(len(sizes) // 50)].sum(axis=0).max())
    return trimmed if trimmed < TRUSTED_ERROR / 3 else whole


def _emphasis(outputs: Matrix, weights: Vector) -> Matrix:
    """Return the map under which errors are compared: it magnifies the cloud's thin directions, within reason."""
    variances, axes = np.linalg.eigh(outputs.T * weights @ outputs)
    return axes / np.sqrt(np.maximum(variances, 1e-2 * max(variances[-1], 1e-300)))


def choose_surrogate(
    points: InputPoints,
    outputs: Matrix,
    weights: Vector,
    earlier: Surrogate | None = None,
    *,
    quick: bool = False,
) -> Surrogate | None:
    """Return the surrogate with the least leave-one-out error, or None if the runs are too few for any.

    Runs of weight 0 were placed on purpose. They count for half in the choice, and not at all in `error`. The
    kernels' settings are taken from an `earlier` surrogate, if one is given. `quick` does not tune them,
    and with many runs leaves them out.
    """
    good = np.flatnonzero(np.isfinite(outputs).all(axis=1))
    # Interpolation is singular at a repeated input, and leaving one copy out would test nothing.
    _, first, group = np.unique(points.inputs[good], axis=0, return_index=True, return_inverse=True)
    order = np.argsort(first)
    points, outputs = points[good[first[order]]], outputs[good[first[order]]]
    weights = np.asarray(np.bincount(group.ravel(), weights[good])[order], dtype=float)
    if len(outputs) > _MOST_RUNS:
        # The runs placed on purpose are the most valuable; the first of the others are the most evenly spread.
        placed = np.flatnonzero(weights == 0)[-_MOST_RUNS // 2 :]
        rows = np.union1d(placed, np.flatnonzero(weights)[: _MOST_RUNS - len(placed)])
        points, outputs, weights = points[rows], outputs[rows], weights[rows]
    if np.count_nonzero(weights) < 8:
        return None
    weights = weights / weights.sum()
    offset = weights @ outputs
    spread = weights @ np.abs(outputs - offset)
    spread = np.where(spread > 1e-14 * np.abs(offset), spread, 1.0)
    scaled = (outputs - offset) / spread
    emphasis = _emphasis(scaled, weights)
    importance = weights + (weights == 0) / max(np.count_nonzero(weights == 0), 1)

    views = _views(points)
    tunings = earlier.tunings if earlier and len(earlier.tunings) == len(views) else []
    tunings = tunings or [
        untuned_processes(view(points).shape[1]) if quick else tune_processes(view(points), scaled)
        for view in views
    ]
    fits = [
        (expansion, view)
        for view, tuning in zip(views, tunings, strict=True)
        for expansion in (
            *polynomials(view(points), scaled),
            *(() if quick and len(scaled) > 400 else kernel_fits(view(points), scaled, tuning)),
        )
    ]
    if not fits:
        return None
    losses = [importance @ np.linalg.norm(expansion.residuals @ emphasis, axis=1) for expansion, _ in fits]
    errors = [_error(expansion.residuals, weights) for expansion, _ in fits]
    # Among fits that are exact to rounding, the first is the simplest and extrapolates best.
    ranking = np.argsort(np.maximum(losses, 1e-9), kind="stable")
    scores: dict[str, float] = {}
    for index in ranking:
        scores.setdefault(fits[index][0].name, errors[index])
    expansion, view = fits[ranking[0]]
    return Surrogate(
        expansion, view, view(points), outputs, weights, offset, spread, errors[ranking[0]], scores, tunings
    )
