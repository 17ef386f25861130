"""The components' frames: Gaussian mixtures grown by splitting, fitted by EM on all folds at once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector, row_blocks
from snpcvx.density.component import Component
from snpcvx.estimation.training import Training

PRIOR_SAMPLES = 0.5
"""A cluster's covariance is drawn towards its parent's as if by this many samples."""


@dataclass(frozen=True, eq=False)
class Frames:
    """J clusters for each fit: ``(fits, J)`` sample counts, and their means, covariances and priors."""

    counts: Array
    means: Array
    covariances: Array
    priors: Array

    @property
    def weights(self) -> Array:
        return mixing_weights(self.counts)

    def components(self, fit: int) -> list[Component]:
        scales = predictive_scale(self.covariances[fit], self.counts[fit])
        return [Component.gaussian(mean, scale) for mean, scale in zip(self.means[fit], scales, strict=True)]


def mixing_weights(counts: Array) -> Array:
    return (counts + 0.1) / (counts + 0.1).sum(axis=-1, keepdims=True)


def predictive_scale(covariances: Array, counts: Array) -> Array:
    """Return Cholesky factors, widened because new samples scatter more about a fit than its own do."""
    widening = 1 + (covariances.shape[-1] + 1) / (counts + 1)
    return np.linalg.cholesky(covariances * widening[..., None, None])


def monomials(points: Matrix) -> Matrix:
    """Return 1, u and the products ``u_i u_j``, in which both steps of EM are matrix products."""
    i, j = np.triu_indices(points.shape[1])
    return np.vstack([np.ones(len(points)), points.T, points.T[i] * points.T[j]])


def from_sums(sums: Array, priors: Array, floor: Matrix) -> Frames:
    """Return the frames that weighted sums of `monomials` give: the M-step."""
    dim = len(floor)
    i, j = np.triu_indices(dim)
    counts = sums[..., 0] + 1e-9
    means = sums[..., 1 : dim + 1] / counts[..., None]
    second = np.empty(priors.shape)
    second[..., i, j] = second[..., j, i] = sums[..., dim + 1 :] / counts[..., None]
    rounding = 1e-13 * np.trace(second, axis1=-2, axis2=-1)[..., None, None] + 1e-24
    scatter = second - means[..., :, None] * means[..., None, :] + floor + rounding * np.eye(dim)
    # A cluster that is well measured and far tighter than its parent owes that parent little.
    mismatch = np.trace(np.linalg.solve(scatter, priors), axis1=-2, axis2=-1)
    limit = np.where(counts > 4 * (dim + 1), 10 * dim / np.maximum(mismatch, 1e-300), np.inf)
    pull = np.minimum(PRIOR_SAMPLES, limit)
    return Frames(
        counts, means, scatter + (pull / (counts + pull))[..., None, None] * (priors - scatter), priors
    )


def log_joint(frames: Frames, *, predictive: bool = False) -> Array:
    """Return the coefficients of `monomials` in each cluster's log of weight times density, less a constant."""
    covariances, means = frames.covariances, frames.means
    if predictive:
        scales = predictive_scale(covariances, frames.counts)
        covariances = scales @ scales.mT
    i, j = np.triu_indices(means.shape[-1])
    precisions = np.linalg.inv(covariances)
    linear = (precisions @ means[..., None])[..., 0]
    constant = (
        np.log(frames.weights) - (np.linalg.slogdet(covariances)[1] + (linear * means).sum(axis=-1)) / 2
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


def _iterate(frames: Frames, training: Training, terms: Matrix, steps: int) -> Frames:
    for _ in range(steps):
        coefficients = log_joint(frames)
        sums = np.zeros(coefficients.shape)
        for block in row_blocks(terms.shape[1], min(frames.counts.size, 256), 1 << 16):
            shares = responsibilities(coefficients, terms[:, block], training.weights[:, block])
            sums += (shares.reshape(frames.counts.size, -1) @ terms[:, block].T).reshape(sums.shape)
        frames = from_sums(sums, frames.priors, training.floor)
    return frames


def _split(frames: Frames, how_many: int, to_columns: Matrix) -> Frames:
    """Halve the heaviest and longest clusters along their longest axis."""
    lengths, axes = np.linalg.eigh(to_columns @ frames.covariances @ to_columns.T)
    too_small = frames.counts < 2 * (len(to_columns) + 1)
    urgency = np.log(frames.counts) + np.log(lengths[..., -1]) / 3 - 1000 * too_small
    chosen = np.arange(len(urgency))[:, None], np.argsort(-urgency, axis=1)[:, :how_many]
    # Written as covariance times a direction, the step stays inside the ellipsoid however thin that is.
    direction: Vector = axes[chosen][..., -1] @ to_columns
    step = (frames.covariances[chosen] @ direction[..., None])[..., 0]
    step *= 0.8 / np.sqrt((step * direction).sum(axis=-1, keepdims=True))
    counts, means, covariances, priors = (
        array.copy() for array in (frames.counts, frames.means, frames.covariances, frames.priors)
    )
    counts[chosen] /= 2
    covariances[chosen] -= step[..., :, None] * step[..., None, :]
    priors[chosen] = covariances[chosen]
    means[chosen] -= step
    grown = Frames(*(np.hstack([array, array[chosen]]) for array in (counts, means, covariances, priors)))
    return replace(grown, means=np.hstack([means, means[chosen] + 2 * step]))


def grow(training: Training, sizes: Iterable[int], steps: int | None = None) -> Iterator[Frames]:
    """Yield fitted mixtures of the given, increasing, numbers of clusters, with `steps` of EM after each split."""
    terms, dim = monomials(training.points), training.dim
    priors = np.broadcast_to(np.eye(dim), (len(training.weights), 1, dim, dim))
    sums = (training.weights @ terms.T)[:, None]
    frames = from_sums(sums, from_sums(sums, priors, training.floor).covariances, training.floor)
    for size in sizes:
        while (have := frames.counts.shape[1]) < size:
            frames = _split(frames, min(size - have, -(-have // 2)), training.to_columns)
            frames = _iterate(frames, training, terms, steps or int(np.clip(80 // have, 12, 30)))
        yield frames
