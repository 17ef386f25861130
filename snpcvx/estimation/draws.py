"""A density for many cheap draws, as from a surrogate or a filter, where there is nothing to cross-validate.

The draws are so many that a column ends where they do, and clusters are split to follow that edge before they get
their series. `confining` instead mends a finished fit to few samples, whose ends are uncertain.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Matrix, row_blocks
from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.density.component import Component, inverse_scale
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Samples, effective_size
from snpcvx.estimation.bends import clusters_along
from snpcvx.estimation.confining import Walls
from snpcvx.estimation.draw_groups import DRAWS_A_CLUSTER, PENALTY, DrawGroup, Draws
from snpcvx.estimation.folds import Folds, prepare
from snpcvx.estimation.gaussian_mixture import (
    GaussianMixtures,
    from_sums,
    log_joint,
    monomials,
    responsibilities,
)
from snpcvx.estimation.selection import guarded
from snpcvx.estimation.snp_mixture import SnpMixtureFitter

_ERROR_SHARE = 0.5
"""No component is thinner than this share of the variance of its draws' errors. Those are judged by runs left out,
which overstates them; on thin clouds from 30 to 100 runs, 0.3 to 1 scored best on fresh true outputs."""
_GAUSSIAN_WITHIN = 3e-3
"""Hermite moments below this are within the error of 16,384 Sobol draws of a Gaussian."""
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


def fit_draws(samples: Samples, components: int, order: int = 4, errors: Array | None = None) -> Density:
    """Fit a guarded mixture that keeps to the draws' piles, peaks and range. Gaussian draws give their Gaussian.

    The groups share the `components`, with at least one each, and bends and sharp edges get more. `errors`,
    ``(m, n, d)``, are some ways in which each draw may be off; the fit is nowhere much thinner than those.
    """
    with blas_threads(1):
        folds = prepare(samples, np.random.default_rng(0), validate=False)
        draws = Draws(samples.points, samples.weights, lambda: folds.scale)
        groups = [peak for pile in draws.piles for peak in draws.peaks_of(pile)]
        shares = np.sqrt([group.mass for group in groups])
        ends = _ends(samples.points)
        parts = [
            group.lifted(
                _fitted(group, int(np.ceil(components * share)), order, _own_ends(group, ends), errors)
            )
            for group, share in zip(groups, shares / shares.sum(), strict=True)
        ]
    mixture = Mixture.joined([group.mass for group in groups], parts)
    if len(mixture) == 1:
        return Density(mixture, samples.names)
    # Draws on a pile merge into one row, but each still rules out strays as much as any other.
    folds = replace(folds, weights=folds.weights * max(effective_size(samples.weights) / folds.size, 1))
    whitened = mixture.moved(inverse_scale(folds.scale), np.zeros(folds.dim), folds.origin)
    return folds.in_user_frame(guarded(whitened, folds), samples.names)


def _ends(points: Matrix) -> Matrix:
    """Return the least and the greatest values of the columns, which a fit should keep within."""
    return np.array([points.min(axis=0), points.max(axis=0)])


def _own_ends(group: DrawGroup, ends: Matrix) -> Matrix:
    """Return the ends of a group's free columns."""
    if (embedding := group.embedding) is None:
        return ends
    # The limits of a column that follows the free ones are limits of those too, which the group's draws show.
    followed = np.delete(embedding.slopes, embedding.free, axis=0)
    reach = np.abs(followed) @ np.ptp(group.points, axis=0)
    bound = (reach > np.delete(embedding.widths, embedding.free)).any()
    return _ends(group.points) if bound else ends[:, embedding.free]


def _fitted(group: DrawGroup, components: int, order: int, ends: Matrix, errors: Array | None) -> Mixture:
    """Fit the free columns of one group."""
    if group.is_gaussian(_GAUSSIAN_WITHIN):
        return group.gaussian
    folds, allowed = group.folds, _SPILL / np.sqrt(group.mass)
    clusters = _kept_within(clusters_along(folds, components, group.affordable), folds, ends, allowed)
    fitted = SnpMixtureFitter(folds, clusters, [0]).fit(group.series_order(order), PENALTY, sweeps=1)
    if errors is not None and folds.dim > 1:
        fitted = replace(fitted, scales=_no_thinner(fitted.scales, _mean_squares(errors, clusters, group)))
    return _drawn_in(fitted.mixture(0).moved(folds.scale, folds.origin), Walls(*ends), allowed)


def _mean_squares(errors: Array, clusters: GaussianMixtures, group: DrawGroup) -> Array:
    """Return the mean outer product of the errors of each cluster's draws, in the frame of the clusters."""
    folds, coefficients = group.folds, log_joint(clusters)[0]
    inverse, free = (
        inverse_scale(folds.scale),
        slice(None) if group.embedding is None else group.embedding.free,
    )
    sums, masses = np.zeros((len(clusters), folds.dim**2)), np.full((len(clusters), 1), 1e-300)
    for block in row_blocks(len(group.points), len(clusters) + folds.dim**2, 1 << 16):
        terms = monomials((group.points[block] - folds.origin) @ inverse.T)
        shares = responsibilities(coefficients, terms, group.weights[block])
        own = (errors[:, group.rows[block]][..., free] @ inverse.T).swapaxes(0, 1)
        sums += shares @ (own.mT @ own).reshape(len(own), -1)
        masses += len(errors) * shares.sum(axis=1, keepdims=True)
    return (sums / masses).reshape(-1, folds.dim, folds.dim)


def _no_thinner(scales: Array, errors: Array) -> Array:
    """Stretch each frame along the directions in which it is thinner than its share of the covariance `errors`."""
    inverses = np.linalg.inv(scales)
    ratios, axes = np.linalg.eigh(_ERROR_SHARE * inverses @ errors @ inverses.mT)
    return scales + scales @ (axes * (np.sqrt(np.maximum(ratios, 1)) - 1)[..., None, :]) @ axes.mT


def _column_variances(covariances: Array, folds: Folds) -> Array:
    return np.einsum("ia,...ab,ib->...i", folds.scale, covariances, folds.scale)


def _clearances(clusters: GaussianMixtures, folds: Folds, ends: Matrix) -> Array:
    """Return the distance of each cluster's mean from the lower and upper end of each column, ``(2, J, d)``."""
    means = folds.origin + clusters.means[0] @ folds.scale.T
    return np.array([means - ends[0], ends[1] - means])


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
        worst = spills.max(axis=1) * (clusters.counts[0] > DRAWS_A_CLUSTER * (folds.dim + 1))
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
