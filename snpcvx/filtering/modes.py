"""A belief as separate modes, each of which is drawn from and refitted in its own frame.

One fit to all the draws would spend its components on the heavy modes, and round the narrow ones off.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx._threads import blas_threads
from snpcvx.density.component import Component, inverse_scale
from snpcvx.density.mixture import Mixture
from snpcvx.estimation.draws import fit_group, grouped
from snpcvx.estimation.guards import broad_gaussians
from snpcvx.estimation.peaks import MOST_GROUPS, rows_by_label
from snpcvx.filtering.matching import matched_mixture

LIGHTEST = 1e-12
"""A mode with less mass than this is forgotten."""
_GUARD_MASSES = (1e-4, 3e-7, 3e-12)
"""The masses of the broad Gaussians that let the filter recover from a surprise. Those of a fit shrink with its
number of samples; these stand for a wrong model, which more draws do not rule out."""
GUARD_MASS = 3e-4
"""The most mass at which a faint component still counts as a guard. Each refit replaces those, lest they pile up."""
_TOUCHING = 3.0
"""Components touch within so many deviations of their difference. The tiles of a flat density are 2.5 apart."""
_FAINT = np.log(100)
"""A component whose peak is so many nats below that of one it touches is no part of that one's mode."""
_GAUSSIAN_WITHIN = 0.04
"""Hermite moments below this are within the error of a step's draws of a Gaussian."""
_EVENING = 0.7
"""A component gets draws in proportion to this power of its weight. Below 1, light ones keep their shape."""


@dataclass(frozen=True, eq=False)
class Mode:
    """A part of a belief, and its share of the mass."""

    mass: float
    mixture: Mixture


def centre_and_root(part: Component) -> tuple[Vector, Matrix]:
    """Return a component's mean and a square root of its covariance."""
    mean, covariance = part.whitened_moments
    return part.mean + part.scale @ mean, part.scale @ np.linalg.cholesky(covariance)


def mode_labels(mixture: Mixture) -> Indices:
    """Number the modes, which are chains of touching components, and give the guards -1."""
    inverse = inverse_scale(mixture.moments[1])
    means, roots = map(np.array, zip(*map(centre_and_root, mixture.components), strict=True))
    means, roots = (means - mixture.moments[0]) @ inverse.T, inverse @ roots
    covariances = roots @ roots.mT
    covariances += 1e-14 * np.trace(covariances, axis1=1, axis2=2)[:, None, None] * np.eye(mixture.dim)
    touching = np.empty((len(mixture), len(mixture)), dtype=bool)
    for row, mean, covariance in zip(touching, means, covariances, strict=True):
        solved = np.linalg.solve(covariances + covariance, (means - mean)[..., None])[..., 0]
        row[:] = ((means - mean) * solved).sum(axis=1) < _TOUCHING**2
    heights = np.log(mixture.weights) - np.linalg.slogdet(roots)[1]
    below = heights - heights[:, None]
    light = mixture.weights <= GUARD_MASS
    guard = light & (touching & (below > _FAINT) & ~light).any(axis=1)
    labels = connected_components(touching & (np.abs(below) <= _FAINT) & ~guard & ~guard[:, None])[1]
    return np.where(guard, -1, labels)


def split(mixture: Mixture) -> tuple[list[Mode], Mode | None]:
    """Return the modes, and the guards if there are any."""
    labels, modes, guards = mode_labels(mixture), [], None
    for rows in rows_by_label(labels):
        weights = mixture.weights[rows]
        mode = Mode(float(weights.sum()), Mixture.of(weights, [mixture.components[row] for row in rows]))
        if labels[rows[0]] < 0:
            guards = mode
        elif mode.mass >= LIGHTEST:
            modes.append(mode)
    return modes, guards


def joined(modes: Sequence[Mode]) -> Mixture:
    return Mixture.joined([mode.mass for mode in modes], [mode.mixture for mode in modes])


def with_guards(mixture: Mixture) -> Mixture:
    """Add the guards, except to a plain Gaussian."""
    if len(mixture) == 1 and not mixture.components[0].order:
        return mixture
    guards = broad_gaussians(*mixture.moments)
    return Mixture.of([*mixture.weights, *_GUARD_MASSES], [*mixture.components, *guards])


def draw_shares(modes: Sequence[Mode]) -> Vector:
    """Share out draws, half by mass and half evenly, so that a light mode keeps its shape."""
    masses = np.array([mode.mass for mode in modes])
    return (masses / masses.sum() + 1 / len(modes)) / 2


def weighted_draws(
    mixture: Mixture, normals: Matrix, generator: np.random.Generator
) -> tuple[Matrix, Vector]:
    """Turn standard normals into points and their weights. A light component gets more than its share of them."""
    n = len(normals)
    shares = mixture.weights**_EVENING / np.sum(mixture.weights**_EVENING)
    edges = np.minimum(np.floor(np.append(0, np.cumsum(shares)) * n + generator.random()).astype(int), n)
    edges[-1] = n
    points, weights = np.empty(normals.shape), np.empty(n)
    for (weight, part), start, end in zip(mixture, edges, edges[1:], strict=False):
        if end > start:
            points[start:end], shares = part.importance_draws(normals[start:end])
            weights[start:end] = weight * shares
    return points, weights / weights.sum()


@dataclass(frozen=True)
class Refit:
    """The size of the mixture that the heaviest mode gets."""

    components: int
    order: int

    def size(self, ratio: float) -> int:
        """Return the components for a mode with this ratio of its mass to the heaviest one's."""
        return int(np.ceil(self.components * np.sqrt(ratio)))

    def __call__(self, clouds: Sequence[tuple[Matrix, Vector]], scale: Matrix) -> list[Mode]:
        """Fit the modes in each set of weighted draws. `scale` gives a width to a mode that has none."""
        with blas_threads(1):
            found = [
                (float(weights.sum()) * group.mass, group)
                for points, weights in clouds
                if weights.any()
                for group in grouped(points, weights / weights.sum(), scale)
            ]
            found.sort(key=lambda pair: -pair[0])
            modes, heaviest = [], found[0][0]
            for rank, (mass, group) in enumerate(found):
                if mass < LIGHTEST * heaviest:
                    break
                size = self.size(mass / heaviest) if rank < MOST_GROUPS else 1
                # A fit is a little wider than its draws, which would compound over the steps.
                fitted = fit_group(group, size, self.order, _GAUSSIAN_WITHIN)
                modes.append(Mode(mass, matched_mixture(fitted, group.frame)))
        return modes
