"""Clusters for many draws, which are cut smaller wherever a thin cloud bends.

A Gaussian on a bent piece must be as thick as the bend is deep. Halving its longest axis may not help, since the
bend may run along another, so each axis is tried and the likelihood chooses.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from snpcvx._arrays import Matrix, Vector
from snpcvx.estimation.folds import Folds
from snpcvx.estimation.gaussian_mixture import (
    GaussianMixtures,
    from_sums,
    grow,
    halved,
    iterate,
    log_joint,
    monomials,
    next_splits,
    too_small,
)

_STEPS, _LATE_STEPS = 6, 2
"""Steps of EM after the early splits and the last one, and after those between, which later steps revise anyway."""
_STEPS_AFTER_A_CUT, _STEPS_AFTER_ALL_CUTS = 1, 3
"""Steps of EM. A cut's halves start from their own draws, so more gain only hundredths of a nat."""
_TRIAL_SHARE = 0.18
"""Bends are sought at this share of the usual size. Fewer clusters take a skewed cloud for a bent one."""
_BENT = 0.25
"""The mean gain of the best cuts, in nats, from which a cloud is bent. Flat tiles of a straight one show 0.1 to 0.2,
which their series then gain without a cut."""
_MOST_GROWTH = 2.5
"""A bent cloud gets up to so many times the usual clusters. Every later question costs in proportion."""
_CROWDING = 4 / 3
"""And so many times as many as its draws could otherwise bear, since a cut there gains more than its noise costs."""
_TRIED_AXES = 6
"""Only so many of the longest axes are tried, which bounds the time in many dimensions."""
_GAUSSIAN_GAIN = -np.log(2) - np.log(1 - 2 / np.pi) / 2
"""What the measure of a cut's gain gives for a Gaussian, whose halves are not Gaussian."""
_SLIGHT_GAIN, _WORTH_OF_LENGTH = 0.05, 0.1
"""Gains below the first are ignored, and cutting the longest axis counts as the second, as it smooths the marginals."""
_COUNT_POWER, _LENGTH_POWER = 0.7, 0.1
"""Clusters are cut in order of gain times these powers of their count and longest variance, which favour the tails."""


@dataclass(frozen=True, eq=False)
class _Cuts:
    """For each of J clusters: the ``(J, 2)`` halves of its best cut, its greatest gain, and its rank's score."""

    halves: GaussianMixtures
    gains: Vector
    urgency: Vector

    @classmethod
    def of(cls, clusters: GaussianMixtures, folds: Folds, terms: Matrix) -> "_Cuts":
        covariances, dim = clusters.covariances[0], folds.dim
        owner = (terms.T @ log_joint(clusters)[0].T).argmax(axis=1)
        lengths, axes = np.linalg.eigh(folds.to_columns @ covariances @ folds.to_columns.T)
        lengths, across = lengths[:, -_TRIED_AXES:], axes.mT[:, -_TRIED_AXES:] @ folds.to_columns
        size, tried = lengths.shape
        upper = np.einsum("nad,nd->na", across[owner], folds.points - clusters.means[0, owner]) > 0
        half = 2 * (tried * owner[:, None] + np.arange(tried)) + upper
        membership = sparse.csc_array(
            (np.repeat(folds.weights[0], tried), half.ravel(), tried * np.arange(len(owner) + 1)),
            shape=(2 * tried * size, len(owner)),
        )
        sums = (membership @ terms.T).reshape(size, tried, 2, -1)
        priors = np.broadcast_to(covariances[:, None, None], (size, tried, 2, dim, dim))
        halves, whole = (
            from_sums(sums, priors, folds.floor),
            from_sums(sums[:, 0].sum(1), covariances, folds.floor),
        )
        shares = halves.counts / halves.counts.sum(axis=-1, keepdims=True)
        gains = (shares * (np.log(shares) - np.linalg.slogdet(halves.covariances)[1] / 2)).sum(axis=-1)
        # A second Gaussian gains half a nat for each of its parameters by chance.
        chance = dim * (dim + 3) / 4 / np.maximum(whole.counts, 1)
        gains += (np.linalg.slogdet(whole.covariances)[1] / 2 - chance - _GAUSSIAN_GAIN)[:, None]
        merits = np.maximum(gains - _SLIGHT_GAIN, 0) + _WORTH_OF_LENGTH * np.sqrt(
            np.abs(lengths) / lengths[:, -1:]
        )
        best = np.arange(size), merits.argmax(axis=1)
        urgency = merits[best] * whole.counts**_COUNT_POWER * lengths[:, -1] ** _LENGTH_POWER
        return cls(
            GaussianMixtures(halves.counts[best], halves.means[best], *[halves.covariances[best]] * 2),
            gains.max(axis=1).clip(0),
            urgency * ~too_small(clusters)[0],
        )

    def made(self, clusters: GaussianMixtures, how_many: int) -> GaussianMixtures:
        """Replace the most urgent clusters by their halves."""
        cut, kept = np.split(np.argsort(-self.urgency), [how_many])
        return GaussianMixtures(
            *(
                np.concatenate([old[0, kept], *new[cut].swapaxes(0, 1)])[None]
                for old, new in zip(clusters.arrays, self.halves.arrays, strict=True)
            )
        )


def clusters_along(folds: Folds, usual: int, affordable: int) -> GaussianMixtures:
    """Return the `usual` number of clusters, if the draws can afford them, or more if the cloud bends."""
    terms, usual = monomials(folds.points), min(usual, affordable)
    clusters = next(grow(folds, [int(np.ceil(_TRIAL_SHARE * usual))], _STEPS))
    cuts = _Cuts.of(clusters, folds, terms) if folds.dim > 1 else None
    if cuts is None or clusters.weights[0] @ cuts.gains < _BENT:
        while len(clusters) < usual:
            clusters = halved(clusters, next_splits(len(clusters), usual), folds.to_columns)
            clusters = iterate(clusters, folds, terms, _LATE_STEPS if len(clusters) < usual else _STEPS)
        return clusters
    most = int(min(_MOST_GROWTH * usual, _CROWDING * affordable))
    while len(clusters) < (size := most if clusters.weights[0] @ cuts.gains >= _BENT else usual):
        clusters = cuts.made(clusters, next_splits(len(clusters), size))
        clusters = iterate(clusters, folds, terms, _STEPS_AFTER_A_CUT)
        if len(clusters) == most:
            break
        cuts = _Cuts.of(clusters, folds, terms)
    # A cluster is drawn towards its prior, which would keep it as thick as it was before its neighbours settled.
    return iterate(replace(clusters, priors=clusters.covariances), folds, terms, _STEPS_AFTER_ALL_CUTS)
