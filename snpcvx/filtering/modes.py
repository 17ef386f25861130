"""A belief as separate modes, each of which is drawn from and refitted in its own frame.

One fit to all the draws would spend its components on the heavy modes, and round the narrow ones off.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, row_blocks
from snpcvx.density.component import inverse_scale, times
from snpcvx.density.mixture import Mixture
from snpcvx.estimation.guards import broad_gaussians
from snpcvx.estimation.peaks import linked_labels
from snpcvx.filtering.matching import Moments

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
_EVENING = 0.7
"""A component gets draws in proportion to this power of its weight. Below 1, light ones keep their shape."""


@dataclass(frozen=True, eq=False)
class Mode:
    """A part of a belief, and its share of the mass. `moments` are the mixture's, if they are already known."""

    mass: float
    mixture: Mixture
    moments: Moments | None = None


def centres_and_roots(mixture: Mixture) -> tuple[Matrix, Array]:
    """Return each component's mean and a square root of its covariance."""
    means, roots = np.empty((len(mixture), mixture.dim)), np.empty((len(mixture), mixture.dim, mixture.dim))
    for rows, parts in mixture.stacks:
        means[rows], roots[rows] = parts.mean, parts.scale
        if parts.order:
            mean, covariance = parts.whitened_moments
            means[rows] += times(parts.scale, mean)
            roots[rows] = parts.scale @ np.linalg.cholesky(covariance)
    return means, roots


def mode_labels(mixture: Mixture) -> Indices:
    """Number the modes, which are chains of touching components, and give the guards -1."""
    means, roots = centres_and_roots(mixture)
    inverse = inverse_scale(mixture.moments[1])
    means, roots = (means - mixture.moments[0]) @ inverse.T, inverse @ roots
    covariances = roots @ roots.mT
    covariances += 1e-14 * np.trace(covariances, axis1=1, axis2=2)[:, None, None] * np.eye(mixture.dim)
    touching = np.empty((len(mixture), len(mixture)), dtype=bool)
    for block in row_blocks(len(mixture), covariances.size):
        gaps = means - means[block, None]
        solved = np.linalg.solve(covariances + covariances[block, None], gaps[..., None])[..., 0]
        touching[block] = (gaps * solved).sum(axis=-1) < _TOUCHING**2
    heights = np.log(mixture.weights) - np.linalg.slogdet(roots)[1]
    below = heights - heights[:, None]
    light = mixture.weights <= GUARD_MASS
    guard = light & (touching & (below > _FAINT) & ~light).any(axis=1)
    labels = linked_labels(touching & (np.abs(below) <= _FAINT) & ~guard & ~guard[:, None])
    return np.where(guard, -1, labels)


def _part(mixture: Mixture, chosen: Mask) -> Mode:
    return Mode(float(mixture.weights[chosen].sum()), mixture.part(chosen))


def split(mixture: Mixture) -> tuple[list[Mode], Mode | None]:
    """Return the modes, and the guards if there are any."""
    labels = mode_labels(mixture)
    parts = {label: _part(mixture, labels == label) for label in sorted(set(labels.tolist()))}
    guards = parts.pop(-1, None)
    return [mode for mode in parts.values() if mode.mass >= LIGHTEST], guards


def joined(modes: Sequence[Mode]) -> Mixture:
    if len(modes) == 1:
        return modes[0].mixture
    return Mixture.joined([mode.mass for mode in modes], [mode.mixture for mode in modes])


def with_guards(mixture: Mixture, moments: Moments | None = None) -> Mixture:
    """Add the guards, except to a plain Gaussian."""
    if len(mixture) == 1 and not mixture.order:
        return mixture
    guards = broad_gaussians(*(moments or mixture.moments))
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
    points, weights, counts = np.empty(normals.shape), np.empty(n), np.diff(edges)
    for rows, parts in mixture.stacks:
        # Each component's draws are padded to the most that any has, so that all are moved at once.
        real = np.arange(max(counts[rows].max(), 1)) < counts[rows, None]
        places = edges[rows, None] + np.arange(real.shape[1])
        moved, ratios = parts.importance_draws(normals.T.take(places, axis=1, mode="clip"))
        ratios *= real
        ratios *= (mixture.weights[rows] / np.maximum(ratios.sum(axis=1), 1e-300))[:, None]
        points[places[real]], weights[places[real]] = moved[real], ratios[real]
    return points, weights / weights.sum()
