"""Gaussian mixtures grown by splitting, fitted by EM on all folds at once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, row_blocks
from snpcvx.density.component import Component
from snpcvx.estimation.folds import Folds

PRIOR_SAMPLES = 0.5
"""A cluster's covariance is drawn towards its parent's as if by this many samples."""
_EMPTY_COUNT = 0.1
"""Added to each cluster's count, so that one which has lost its samples keeps a weight and can regain some."""
_WELL_MEASURED = 4
"""From this many samples for each of d + 1, a cluster's own scatter is believed where its parent's is far wider."""
_MOST_INFLATION = 10
"""The parent then adds at most as much as this many samples of the cluster's own spread would."""
_SPLITTABLE = 2
"""A cluster is split last if it has fewer samples than this for each of d + 1, as its halves would be flat."""
_LENGTH_ROOT = 3
"""Clusters are split in order of count times this root of their longest variance. Lower roots favour the tails."""
_SPLIT_STEP = 0.8
"""The halves start this many deviations from the centre, where the means of a Gaussian's two halves lie."""
_EM_WORK, _FEWEST_STEPS, _MOST_STEPS = 80, 12, 30
"""EM takes about 80 / J steps after splitting J clusters: the early splits decide most, and cost least."""


@dataclass(frozen=True, eq=False)
class GaussianMixtures:
    """J clusters for each fit: ``(fits, J)`` sample counts, and their means, covariances and priors."""

    counts: Array
    means: Array
    covariances: Array
    priors: Array

    def __len__(self) -> int:
        return self.counts.shape[1]

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.counts, self.means, self.covariances, self.priors

    @property
    def weights(self) -> Array:
        return mixing_weights(self.counts)

    def components(self, fit: int) -> list[Component]:
        scales = predictive_scale(self.covariances[fit], self.counts[fit])
        return [Component.gaussian(mean, scale) for mean, scale in zip(self.means[fit], scales, strict=True)]


def mixing_weights(counts: Array) -> Array:
    return (counts + _EMPTY_COUNT) / (counts + _EMPTY_COUNT).sum(axis=-1, keepdims=True)


def predictive_scale(covariances: Array, counts: Array) -> Array:
    """Return Cholesky factors, widened because new samples scatter more about a fit than its own do."""
    widening = 1 + (covariances.shape[-1] + 1) / (counts + 1)
    return np.linalg.cholesky(covariances * widening[..., None, None])


@cache
def _products(dim: int) -> tuple[Indices, ...]:
    return np.triu_indices(dim)


def monomials(points: Matrix) -> Matrix:
    """Return 1, u and the products ``u_i u_j``, in which both steps of EM are matrix products."""
    i, j = _products(points.shape[1])
    return np.vstack([np.ones(len(points)), points.T, points.T[i] * points.T[j]])


def from_sums(sums: Array, priors: Array, floor: Matrix) -> GaussianMixtures:
    """Return the mixtures that weighted sums of `monomials` give: the M-step."""
    dim = len(floor)
    i, j = _products(dim)
    counts = sums[..., 0] + 1e-9
    means = sums[..., 1 : dim + 1] / counts[..., None]
    second = np.empty(priors.shape)
    second[..., i, j] = second[..., j, i] = sums[..., dim + 1 :] / counts[..., None]
    rounding = 1e-13 * np.trace(second, axis1=-2, axis2=-1)[..., None, None] + 1e-24
    scatter = second - means[..., :, None] * means[..., None, :] + floor + rounding * np.eye(dim)
    # A cluster that is well measured and far tighter than its parent owes that parent little.
    mismatch = np.trace(np.linalg.solve(scatter, priors), axis1=-2, axis2=-1)
    limit = np.where(
        counts > _WELL_MEASURED * (dim + 1), _MOST_INFLATION * dim / np.maximum(mismatch, 1e-300), np.inf
    )
    pull = np.minimum(PRIOR_SAMPLES, limit)
    return GaussianMixtures(
        counts, means, scatter + (pull / (counts + pull))[..., None, None] * (priors - scatter), priors
    )


def log_joint(clusters: GaussianMixtures, *, predictive: bool = False) -> Array:
    """Return the coefficients of `monomials` in each cluster's log of weight times density, less a constant."""
    covariances, means = clusters.covariances, clusters.means
    if predictive:
        scales = predictive_scale(covariances, clusters.counts)
        covariances = scales @ scales.mT
    i, j = _products(means.shape[-1])
    precisions = np.linalg.inv(covariances)
    linear = (precisions @ means[..., None])[..., 0]
    constant = (
        np.log(clusters.weights) - (np.linalg.slogdet(covariances)[1] + (linear * means).sum(axis=-1)) / 2
    )
    return np.concatenate(
        [constant[..., None], linear, precisions[..., i, j] * np.where(i == j, -0.5, -1)], -1
    )


def responsibilities(coefficients: Array, terms: Matrix, weights: Array) -> Array:
    """Share each point's weight among the clusters: the E-step."""
    shares = (coefficients.reshape(-1, len(terms)) @ terms).reshape(*coefficients.shape[:-1], -1)
    shares -= shares.max(axis=-2, keepdims=True)
    np.exp(np.maximum(shares, -60, out=shares), out=shares)
    shares *= (weights / shares.sum(axis=-2))[..., None, :]
    return shares


def iterate(clusters: GaussianMixtures, folds: Folds, terms: Matrix, steps: int) -> GaussianMixtures:
    """Take steps of EM. `terms` are the points' `monomials`."""
    for _ in range(steps):
        coefficients = log_joint(clusters)
        sums = np.zeros(coefficients.shape)
        for block in row_blocks(terms.shape[1], min(clusters.counts.size, 256), 1 << 16):
            shares = responsibilities(coefficients, terms[:, block], folds.weights[:, block])
            sums += (shares.reshape(clusters.counts.size, -1) @ terms[:, block].T).reshape(sums.shape)
        clusters = from_sums(sums, clusters.priors, folds.floor)
    return clusters


def too_small(clusters: GaussianMixtures) -> Mask:
    """Say which clusters would have flat halves."""
    return clusters.counts < _SPLITTABLE * (clusters.means.shape[-1] + 1)


def next_splits(have: int, size: int) -> int:
    """Return how many clusters to split in one round on the way to `size`: at most half, so that the order counts."""
    return min(size - have, -(-have // 2))


def halved(clusters: GaussianMixtures, how_many: int, to_columns: Matrix) -> GaussianMixtures:
    """Halve the heaviest and longest clusters along their longest axis."""
    lengths, axes = np.linalg.eigh(to_columns @ clusters.covariances @ to_columns.T)
    urgency = np.log(clusters.counts) + np.log(lengths[..., -1]) / _LENGTH_ROOT - 1000 * too_small(clusters)
    chosen = np.arange(len(urgency))[:, None], np.argsort(-urgency, axis=1)[:, :how_many]
    # Written as covariance times a direction, the step stays inside the ellipsoid however thin that is.
    direction: Vector = axes[chosen][..., -1] @ to_columns
    step = (clusters.covariances[chosen] @ direction[..., None])[..., 0]
    step *= _SPLIT_STEP / np.sqrt((step * direction).sum(axis=-1, keepdims=True))
    counts, means, covariances, priors = (
        np.concatenate([each, each[chosen]], axis=1) for each in clusters.arrays
    )
    added = slice(None), slice(len(clusters), None)
    counts[chosen] = counts[added] = counts[added] / 2
    narrowed = covariances[added] - step[..., :, None] * step[..., None, :]
    covariances[chosen] = covariances[added] = priors[chosen] = priors[added] = narrowed
    means[chosen] -= step
    means[added] = means[chosen] + 2 * step
    return GaussianMixtures(counts, means, covariances, priors)


def grow(folds: Folds, sizes: Iterable[int], steps: int | None = None) -> Iterator[GaussianMixtures]:
    """Yield fitted mixtures of the given, increasing, numbers of clusters, with `steps` of EM after each split."""
    terms, dim = monomials(folds.points), folds.dim
    priors = np.broadcast_to(np.eye(dim), (len(folds.weights), 1, dim, dim))
    sums = (folds.weights @ terms.T)[:, None]
    clusters = from_sums(sums, from_sums(sums, priors, folds.floor).covariances, folds.floor)
    for size in sizes:
        while (have := len(clusters)) < size:
            clusters = halved(clusters, next_splits(have, size), folds.to_columns)
            usual = int(np.clip(_EM_WORK // have, _FEWEST_STEPS, _MOST_STEPS))
            clusters = iterate(clusters, folds, terms, steps or usual)
        yield clusters
