"""A density for many cheap draws, as from a surrogate or a filter, where there is nothing to cross-validate.

The draws are so many that a column ends where they do, and clusters are split to follow that edge before they get
their series. `confining` instead mends a finished fit to few samples, whose ends are uncertain.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Matrix, Vector, gram_factor
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.density.component import Component, inverse_scale, triangulate
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Samples, as_samples, effective_size, sample_frame
from snpcvx.estimation.confining import Walls
from snpcvx.estimation.draw_piles import group_by_piles
from snpcvx.estimation.embedding import Embedding
from snpcvx.estimation.folds import Folds, prepare
from snpcvx.estimation.gaussian_mixture import (
    GaussianMixtures,
    from_sums,
    grow,
    log_joint,
    monomials,
    responsibilities,
)
from snpcvx.estimation.peaks import peaks
from snpcvx.estimation.selection import guarded
from snpcvx.estimation.snp_mixture import SnpMixtureFitter
from snpcvx.hermite.indices import count

_MOST_COEFFICIENTS = 40
"""In each component. With many components, longer series cost more in every later question than they gain."""
_OVERLAP = 0.1
"""The share of a cluster's longest variance that thickens it. More gives smoother seams, and a looser density."""
_GAUSSIAN_WITHIN = 3e-3
"""Hermite moments below this are within the error of 16,384 Sobol draws of a Gaussian."""
_KOLMOGOROV = 1.6
"""Over root n, the gap between distribution functions that 1 % of random samples exceed. Sobol draws stay inside."""
_DRAWS_A_CLUSTER = 8
"""For each of d + 1. A group with few effective draws gets fewer clusters, which would otherwise fit its noise."""
_FLAT = 1e-6
"""The least deviation of a group that has no density of its own, as a share of that of all the draws."""
_SPILL = 5e-4
"""Clusters are split until no more mass than this lies past an end of a column; their series then cut it further."""
_SPILL_ROUNDS, _SPILL_STEPS = 12, 3
"""Each round halves the clusters at an edge, and takes these steps of EM. Twelve reach into a chi-square's pole."""
_SPILL_CLUSTERS, _MOST_SPILL_CLUSTERS = 64, 192
"""The clusters that the edges may add for each column that spills, and in all, which bounds the time. Edges meet in
corners, so with three of them even these only halve what 64 leave."""
_LEAST_ROOM = 2.0
"""Where splitting was not enough, components are narrowed until the end is so many deviations away. On chi-square,
exponential and uniform columns, 1.5 changes little, and 2.5 leaves a gap at the edge that is worse than the spill."""


@dataclass(frozen=True, eq=False)
class DrawGroup:
    """Draws of one pile or peak: their share of the mass, and weights that sum to 1.

    `points`, and `own_frame` which is their mean and scale, have only the columns that `embedding` leaves free.
    """

    mass: float
    points: Matrix
    weights: Vector
    own_frame: tuple[Vector, Matrix]
    embedding: Embedding | None = None

    @property
    def frame(self) -> tuple[Vector, Matrix]:
        """The mean and scale in all the columns."""
        if self.embedding is None:
            return self.own_frame
        return self.embedding.lifted(_gaussian(self.own_frame)).moments


def _gaussian(frame: tuple[Vector, Matrix]) -> Mixture:
    return Mixture.of([1.0], [Component.gaussian(*frame)])


def fit_draws(samples: Samples, components: int, order: int = 4) -> Density:
    """Fit a guarded mixture that keeps to the draws' piles, peaks and range. Gaussian draws give their Gaussian.

    The groups share the `components`, with at least one each, and sharp edges get more.
    """
    with blas_threads(1):
        folds = prepare(samples, np.random.default_rng(0), validate=False)
        groups = list(grouped(samples.points, samples.weights, sample_frame(samples)[1]))
        shares = np.sqrt([group.mass for group in groups])
        ends = _ends(samples.points)
        parts = [
            fit_group(group, int(np.ceil(components * share)), order, _GAUSSIAN_WITHIN, ends)
            for group, share in zip(groups, shares / shares.sum(), strict=True)
        ]
    mixture = Mixture.joined([group.mass for group in groups], parts)
    if len(mixture) == 1:
        return Density(mixture, samples.names)
    # Draws on a pile merge into one row, but each still rules out strays as much as any other.
    folds = replace(folds, weights=folds.weights * max(effective_size(samples.weights) / folds.size, 1))
    whitened = mixture.moved(inverse_scale(folds.scale), np.zeros(folds.dim), folds.origin)
    return folds.in_user_frame(guarded(whitened, folds), samples.names)


def grouped(points: Matrix, weights: Vector, scale: Matrix) -> Iterator[DrawGroup]:
    """Yield the piles and peaks of draws whose weights sum to 1. `scale` is that of all the draws."""
    points, weights = points[weights > 0], weights[weights > 0]
    points, widths, on_piles = group_by_piles(points, weights)
    for rows in on_piles:
        pile = _group(points[rows], weights[rows], widths[rows[0]], scale)
        mean, root = pile.own_frame
        found = peaks((pile.points - mean) @ inverse_scale(root).T, pile.weights)
        if len(found) == 1:
            yield pile
            continue
        for peak in found:
            yield _group(points[rows[peak]], weights[rows[peak]], widths[rows[0]], scale)


def _group(points: Matrix, weights: Vector, widths: Vector, scale: Matrix) -> DrawGroup:
    mass = float(weights.sum())
    weights = weights / mass
    mean = points[0] + weights @ (points - points[0])
    if widths.all():
        return DrawGroup(mass, mean[None], np.ones(1), (mean, np.diag(widths)))
    if not widths.any():
        with suppress(InputError):
            return DrawGroup(mass, points, weights, sample_frame(as_samples(points, weights)))
    if len(points) > len(widths):
        narrow = np.where(widths > 0, widths, _FLAT * np.linalg.norm(scale, axis=1))
        embedding = Embedding.of(points, weights, np.flatnonzero(widths == 0), narrow).reduced(
            points, weights
        )
        own = points[:, embedding.free]
        with suppress(InputError):
            return DrawGroup(mass, own, weights, sample_frame(as_samples(own, weights)), embedding)
    centred = (points - mean) * np.sqrt(weights[:, None])
    root = gram_factor(np.vstack([centred, np.diag(widths), _FLAT * scale.T]))
    return DrawGroup(mass, mean[None], np.ones(1), (mean, triangulate(root.T)[0]))


def fit_group(
    group: DrawGroup, components: int, order: int, gaussian_within: float, ends: Matrix | None = None
) -> Mixture:
    """Fit one group in its own frame, with an order that is lowered in many dimensions.

    The result is a Gaussian if the draws look like one and their Hermite moments are below `gaussian_within`.
    `ends` are the least and greatest values of the columns, which the fit should keep within.
    """
    dim = len(group.frame[0])
    order = max(k for k in range(order + 1) if count(dim, k) <= _MOST_COEFFICIENTS)
    if (embedding := group.embedding) is None:
        return _fit_free(group, components, order, gaussian_within, ends)
    if ends is not None:
        # The limits of a column that follows the free ones are limits of those too, which the group's draws show.
        followed = np.delete(embedding.slopes, embedding.free, axis=0)
        reach = np.abs(followed) @ np.ptp(group.points, axis=0)
        bound = (reach > np.delete(embedding.widths, embedding.free)).any()
        ends = _ends(group.points) if bound else ends[:, embedding.free]
    return embedding.lifted(_fit_free(group, components, order, gaussian_within, ends))


def _ends(points: Matrix) -> Matrix:
    return np.array([points.min(axis=0), points.max(axis=0)])


def _fit_free(
    group: DrawGroup, components: int, order: int, gaussian_within: float, ends: Matrix | None
) -> Mixture:
    gaussian, dim = _gaussian(group.own_frame), group.points.shape[1]
    affordable = int(effective_size(group.weights) / (_DRAWS_A_CLUSTER * (dim + 1)))
    if not affordable:
        return gaussian
    folds = prepare(as_samples(group.points, group.weights), np.random.default_rng(0), validate=False)
    if np.abs(np.concatenate(folds.hermite_moments())).max() < gaussian_within and _looks_gaussian(group):
        return gaussian
    clusters = next(grow(folds, [min(components, affordable)], steps=6))
    allowed = _SPILL / np.sqrt(group.mass)
    if ends is not None:
        clusters = _kept_within(clusters, folds, ends, allowed)
    # Thin clusters share out the points along sharp borders, where their densities would dip and bias the
    # probabilities. Thickening them for the share-out alone makes neighbours overlap.
    to_columns = folds.to_columns
    longest = np.linalg.eigvalsh(to_columns @ clusters.covariances @ to_columns.T)[..., -1, None, None]
    from_columns = np.linalg.inv(to_columns)
    thickening = _OVERLAP * longest * (from_columns @ from_columns.T)
    if ends is not None:
        thickening = thickening * _room(clusters, thickening, folds, ends)[..., None, None]
    clusters = replace(clusters, covariances=clusters.covariances + thickening)
    fitted = SnpMixtureFitter(folds, clusters, [0]).fit(order if order > 2 else 0, 0.5, sweeps=1)
    mixture = fitted.mixture(0).moved(folds.scale, folds.origin)
    return mixture if ends is None else _drawn_in(mixture, Walls(*ends), allowed)


def _looks_gaussian(group: DrawGroup) -> bool:
    """Compare distribution functions along the whitened axes and the radius: low moments can hide sharp modes."""
    z = inverse_scale(group.own_frame[1]) @ (group.points - group.own_frame[0]).T
    levels = np.vstack([special.ndtr(z), special.chdtr(len(z), np.square(z).sum(axis=0))])
    order = np.argsort(levels, axis=1)
    below = np.cumsum(group.weights[order], axis=1) - group.weights[order] / 2
    gap = np.abs(below - np.take_along_axis(levels, order, axis=1)).max()
    return bool(gap < _KOLMOGOROV / np.sqrt(effective_size(group.weights)))


def _column_variances(covariances: Array, folds: Folds) -> Array:
    return np.einsum("ia,...ab,ib->...i", folds.scale, covariances, folds.scale)


def _clearances(clusters: GaussianMixtures, folds: Folds, ends: Matrix) -> Array:
    """Return the distance of each cluster's mean from the lower and upper end of each column, ``(2, J, d)``."""
    means = folds.origin + clusters.means[0] @ folds.scale.T
    return np.array([means - ends[0], ends[1] - means])


def _room(clusters: GaussianMixtures, thickening: Array, folds: Folds, ends: Matrix) -> Array:
    """Return the share of its thickening that each cluster can take without reaching past an end."""
    clearance = _clearances(clusters, folds, ends).min(axis=0)
    return np.minimum((_OVERLAP * clearance) ** 2 / _column_variances(thickening, folds), 1).min(axis=-1)


def _kept_within(clusters: GaussianMixtures, folds: Folds, ends: Matrix, allowed: float) -> GaussianMixtures:
    """Split the clusters that spill past the end of a column across that column, until little spills."""
    terms, most = monomials(folds.points), 0
    for _ in range(_SPILL_ROUNDS):
        deviations = np.sqrt(_column_variances(clusters.covariances[0], folds))
        spills = clusters.weights[0, :, None] * special.ndtr(-_clearances(clusters, folds, ends) / deviations)
        spills = (spills * (spills.sum(axis=1, keepdims=True) > allowed)).sum(axis=0)
        if not most:
            edges = int(spills.any(axis=0).sum())
            most = len(spills) + min(_SPILL_CLUSTERS * edges, _MOST_SPILL_CLUSTERS)
        worst = spills.max(axis=1) * (clusters.counts[0] > _DRAWS_A_CLUSTER * (folds.dim + 1))
        chosen = np.argsort(-worst)[: min(np.count_nonzero(worst > worst.max() / 4), most - len(worst))]
        if not chosen.size:
            break
        shares = responsibilities(log_joint(clusters), terms, folds.weights)[0]
        across = folds.scale[spills[chosen].argmax(axis=1)]
        upper = across @ folds.points.T > (across * clusters.means[0, chosen]).sum(axis=1, keepdims=True)
        shares = np.vstack([shares, shares[chosen] * upper])
        shares[chosen] *= ~upper
        # A cluster is drawn towards its prior, which would keep a small one at the edge as wide as its ancestors.
        priors = np.concatenate([clusters.covariances, clusters.covariances[:, chosen]], axis=1)
        clusters = from_sums((shares @ terms.T)[None], priors, folds.floor)
        for _ in range(_SPILL_STEPS):
            shares = responsibilities(log_joint(clusters), terms, folds.weights)
            clusters = from_sums(shares @ terms.T, priors, folds.floor)
    return clusters


def _drawn_in(mixture: Mixture, walls: Walls, allowed: float) -> Mixture:
    """Narrow the components that crowd an end past which more than `allowed` still spills."""
    spills = np.sum([weight * walls.spill(part) for weight, part in mixture], axis=0)
    leaking = np.flatnonzero(spills.max(axis=0) > allowed)

    def narrowed(part: Component) -> Component:
        alone = Mixture.of([1.0], [part])
        for column in leaking:
            mean, root = alone.moments
            along = root @ root[column]
            ratio = walls.room(mean)[:, column].min() / (_LEAST_ROOM * np.sqrt(along[column]))
            if 0 < ratio < 1:
                # The other columns follow by their regression on this one, so a thin cloud stays thin.
                matrix = np.eye(len(mean))
                matrix[:, column] -= (1 - ratio) * along / along[column]
                alone = alone.moved(matrix, mean, mean)
        return alone.components[0]

    return mixture.mapped(narrowed)
