"""Fitting a belief to weighted draws. A filter does so at every step, so the fit is brief."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from snpcvx._arrays import Array, Indices, Matrix, Vector, frozen
from snpcvx._threads import blas_threads
from snpcvx.density.component import Component
from snpcvx.density.mixture import Mixture, Stack
from snpcvx.estimation.draw_groups import PENALTY, DrawGroup, Draws
from snpcvx.estimation.folds import Folds
from snpcvx.estimation.gaussian_mixture import (
    GaussianMixtures,
    from_sums,
    halved,
    iterate,
    log_joint,
    monomials,
    predictive_scale,
    responsibilities,
)
from snpcvx.estimation.peaks import MOST_GROUPS, hides_peaks, linked_labels
from snpcvx.estimation.snp_mixture import FARTHEST, best_series
from snpcvx.filtering.matching import matched_mixture
from snpcvx.filtering.modes import LIGHTEST, Mode
from snpcvx.hermite.indices import count

_GAUSSIAN_WITHIN = 0.04
"""Hermite moments below this are within the error of a step's draws of a Gaussian."""
_STEPS, _FEW_STEPS = (2, 6), (1, 3)
"""Steps of EM after each doubling of the clusters and after the last: for a cloud with long tails, whose light
clusters take them to find their place, and for any other."""
_LONG_TAILS = 1.0
"""A cloud has long tails if the kurtosis of some whitened axis is this far from a Gaussian's."""
_OVERLAP = 0.02
"""The share of a cluster's longest variance that thickens it while the draws are shared out, so that neighbours
overlap and touch. On the Lorenz system 0.1 already loosens the belief."""
_SERIES_DRAWS = 2.5
"""A series is fitted to this many times an even share of the draws. Half as many lose 0.006 nats a Lorenz step."""
_APART = 0.01
"""Components that share less than this part of the lighter one's draws may belong to different peaks."""
_GOLDEN = (5**0.5 - 1) / 2
"""Its multiples are the most evenly spread stand-ins for uniform random numbers."""


def _clusters(folds: Folds, terms: Matrix, size: int, steps: tuple[int, int]) -> GaussianMixtures:
    covariance = (np.eye(folds.dim) + folds.floor)[None, None]
    mean = folds.weights @ folds.points / folds.size
    clusters = GaussianMixtures(np.full((1, 1), folds.size), mean[None], covariance, covariance)
    while (have := len(clusters)) < size:
        clusters = halved(clusters, min(have, size - have), folds.to_columns)
        clusters = iterate(clusters, folds, terms, steps[len(clusters) == size])
    return clusters


def _thickened(clusters: GaussianMixtures, to_columns: Matrix) -> GaussianMixtures:
    longest = np.linalg.eigvalsh(to_columns @ clusters.covariances @ to_columns.T)[..., -1, None, None]
    from_columns = np.linalg.inv(to_columns)
    return replace(
        clusters, covariances=clusters.covariances + _OVERLAP * longest * (from_columns @ from_columns.T)
    )


def _thinned(shares: Matrix) -> tuple[Indices, Matrix]:
    """Keep equally many draws for each cluster, by priority sampling. Return them and their unbiased shares."""
    size, n = shares.shape
    kept = int(_SERIES_DRAWS * n / size)
    if kept >= n:
        return np.tile(np.arange(n), (size, 1)), shares
    multiples = np.arange(1, n + 1) * _GOLDEN
    priorities, owner = shares / (multiples - np.floor(multiples)), np.arange(size)[:, None]
    order = np.argpartition(priorities, n - kept - 1)
    rows = order[:, n - kept :]
    return rows, np.maximum(shares[owner, rows], priorities[owner, order[:, n - kept - 1, None]])


def _series(folds: Folds, shares: Matrix, means: Matrix, scales: Array, order: int) -> Matrix:
    series = np.tile(np.eye(1, count(folds.dim, order)), (len(means), 1))
    if order and (fitted := np.flatnonzero(shares.sum(axis=1) > 1)).size:
        rows, kept = _thinned(shares[fitted])
        z = np.linalg.inv(scales[fitted]) @ (
            folds.points.T.take(rows, axis=1).swapaxes(0, 1) - means[fitted, :, None]
        )
        series[fitted] = best_series(
            np.clip(z, -FARTHEST, FARTHEST).swapaxes(0, 1), kept, order, PENALTY, series[fitted]
        )
    return series


def _fitted(group: DrawGroup, size: int, order: int) -> tuple[Mixture, Matrix]:
    """Return a fit to a group's free columns, and the share of each component in each draw."""
    if group.is_gaussian(_GAUSSIAN_WITHIN):
        return group.gaussian, np.ones((1, len(group.points)))
    folds, order = group.folds, group.series_order(order)
    terms = monomials(folds.points)
    long_tails = np.abs(np.square(np.square(group.whitened)) @ group.weights - 3).max() > _LONG_TAILS
    clusters = _clusters(folds, terms, min(size, group.affordable), _STEPS if long_tails else _FEW_STEPS)
    shares = responsibilities(log_joint(_thickened(clusters, folds.to_columns)), terms, folds.weights)
    clusters = from_sums(shares @ terms.T, clusters.priors, folds.floor)
    means, scales = clusters.means[0], predictive_scale(clusters.covariances, clusters.counts)[0]
    series = _series(folds, shares[0], means, scales, order)
    parts = Component(folds.origin + means @ folds.scale.T, folds.scale @ scales, order, series[..., None])
    return Mixture(frozen(clusters.weights[0]), (Stack(np.arange(len(means)), parts),)), shares[0]


def _is_one_peak(group: DrawGroup, fit: Mixture, shares: Matrix) -> bool:
    """Say whether the components form one chain that shares draws, and hide no denser peaks."""
    counts, shared = shares.sum(axis=1), (shares / np.maximum(shares.sum(axis=0), 1e-300)) @ shares.T
    if linked_labels(shared > _APART * np.minimum(counts, counts[:, None])).any():
        return False
    log_volume = np.log(np.diag(group.own_frame[1])).sum()
    return not hides_peaks(
        group.whitened.T, group.weights, lambda rows: fit.logpdf(group.points[rows]) + log_volume
    )


@dataclass(frozen=True)
class Refit:
    """The size of the mixture that the heaviest mode gets, and whether the draws may hold new modes to search for."""

    components: int
    order: int
    seeks_peaks: bool = True

    def size(self, ratio: float) -> int:
        """Return the components for a mode with this ratio of its mass to the heaviest one's."""
        return int(np.ceil(self.components * np.sqrt(ratio)))

    def __call__(self, clouds: Sequence[tuple[Matrix, Vector]], scale: Callable[[], Matrix]) -> list[Mode]:
        """Fit the modes in each set of weighted draws. `scale` gives a width to a mode that has none."""
        found: list[tuple[DrawGroup, Mixture | None]] = []
        with blas_threads(1):
            sets = [Draws(points, weights, scale) for points, weights in clouds if weights.any()]
            piles = [(draws, pile) for draws in sets for pile in draws.piles]
            for place, size in self._sizes([pile for _, pile in piles]):
                draws, pile = piles[place]
                # The search for peaks costs several fits, so it waits for a fit that shows signs of them.
                fit, shares = _fitted(pile, size, self.order)
                peaks = (
                    draws.peaks_of(pile)
                    if self.seeks_peaks and not _is_one_peak(pile, fit, shares)
                    else [pile]
                )
                found += [(pile, fit)] if len(peaks) == 1 else [(peak, None) for peak in peaks]
            modes = []
            for place, size in self._sizes([group for group, _ in found]):
                group, known = found[place]
                fit = group.lifted(known or _fitted(group, size, self.order)[0])
                # A fit is a little wider than its draws, which would compound over the steps.
                modes.append(Mode(group.mass, matched_mixture(fit, group.frame), group.frame))
        return modes

    def _sizes(self, groups: Sequence[DrawGroup]) -> list[tuple[int, int]]:
        """Return the places of the groups that are worth keeping, heaviest first, each with its components."""
        masses = np.array([group.mass for group in groups])
        ratios = masses / masses.max()
        return [
            (place, self.size(ratios[place]) if rank < MOST_GROUPS else 1)
            for rank, place in enumerate(np.argsort(-ratios, kind="stable").tolist())
            if ratios[place] >= LIGHTEST
        ]
