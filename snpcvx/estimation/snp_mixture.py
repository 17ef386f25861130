"""EM for mixtures of SNP components, whose coefficient step is the weighted convex problem."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from snpcvx._arrays import Array, Indices, Matrix, Vector, row_blocks
from snpcvx.density.component import LOG_2PI, Component
from snpcvx.density.mixture import Mixture
from snpcvx.estimation.folds import Folds
from snpcvx.estimation.gaussian_mixture import (
    GaussianMixtures,
    from_sums,
    log_joint,
    mixing_weights,
    monomials,
    predictive_scale,
    responsibilities,
)
from snpcvx.hermite.basis import basis
from snpcvx.hermite.design import Design, StackedDesign
from snpcvx.hermite.indices import count
from snpcvx.solvers import newton
from snpcvx.solvers.signed import SignedProblem, degree_ridge

FARTHEST = 1e3
"""Whitened points are clipped here. A farther one's series would overflow, and its density is negligible either way."""
_STACK_ENTRIES = 400_000


@dataclass(frozen=True, eq=False)
class SnpMixtures:
    """One mixture for each fit; `log_density` is ``(fits, n)``, at the points held out too."""

    order: int
    weights: Array
    means: Array
    scales: Array
    series: Array
    log_density: Matrix

    def mixture(self, fit: int) -> Mixture:
        parts = zip(self.means[fit], self.scales[fit], self.series[fit], strict=True)
        return Mixture.of(
            self.weights[fit], [Component(mean, scale, self.order, c[:, None]) for mean, scale, c in parts]
        )


class SnpMixtureFitter:
    """Gives polynomials to the clusters of some fits, all in one sweep.

    The work runs over the pairs of a cluster and a point that has a share in it, sorted by cluster.
    """

    def __init__(self, folds: Folds, clusters: GaussianMixtures, fits: Sequence[int]) -> None:
        self.folds, self.priors = folds, clusters.priors[list(fits)]
        self.terms = monomials(folds.points)
        self.shape = self.priors.shape[:2]
        n, pairs = len(folds.points), []
        for place, (coefficients, weights) in enumerate(
            zip(log_joint(clusters)[fits], folds.weights[fits], strict=True)
        ):
            shares = responsibilities(coefficients, self.terms, np.ones(n))
            cluster, row = np.nonzero(shares > np.where(weights > 0, 2e-3, 1e-7))
            pairs.append(
                (cluster + place * len(shares), row, row + place * n, weights[row], shares[cluster, row])
            )
        self.cluster, self.row, self.slot, self.weight, self.start = map(
            np.concatenate, zip(*pairs, strict=True)
        )
        self.fitted = np.flatnonzero(self.weight)
        self.sizes = np.bincount(self.cluster[self.fitted], minlength=np.prod(self.shape))

    def fit(self, order: int, penalty: float, sweeps: int) -> SnpMixtures:
        """Alternate Gaussians, coefficients and shares. `penalty` is divided by each cluster's sample count."""
        folds, cluster = self.folds, self.cluster
        dim, n, total = folds.dim, len(folds.points), len(self.sizes)
        series = np.tile(np.eye(1, count(dim, order)), (total, 1))
        shares = self.start * self.weight
        starts = np.searchsorted(cluster, np.arange(total + 1))
        for _ in range(sweeps):
            sums = sparse.csr_array((shares, self.row, starts), shape=(total, n)) @ self.terms.T
            clusters = from_sums(sums.reshape(*self.shape, -1), self.priors, folds.floor)
            scales = predictive_scale(clusters.covariances, clusters.counts)
            z = self._whiten(
                clusters.means.reshape(total, dim), np.linalg.inv(scales).reshape(total, dim, dim)
            )
            near = np.clip(z, -FARTHEST, FARTHEST)
            for members, pairs, copies in self._stacks(series.shape[1], clusters.counts.ravel()):
                series[members] = best_series(
                    near[:, pairs], shares[pairs] / copies, order, penalty, series[members]
                )
            heights = np.log(clusters.weights) - np.linalg.slogdet(scales)[1] - dim * LOG_2PI / 2
            joint = heights.ravel()[cluster] - np.einsum("dn,dn->n", z, z) / 2
            for block in row_blocks(len(joint), series.shape[1]):
                values = np.einsum("mn,nm->n", basis(near[:, block], order), series[cluster[block]])
                joint[block] += np.log(values**2 + 1e-300)
            top = np.full(self.shape[0] * n, -1e300)
            np.maximum.at(top, self.slot, joint)
            joint = np.exp(joint - top[self.slot])
            mass = np.maximum(np.bincount(self.slot, joint, len(top)), 1.0)
            shares = self.weight * joint / mass[self.slot]
        log_density = (top + np.log(mass)).reshape(-1, n)
        weights = mixing_weights(clusters.counts)
        return SnpMixtures(
            order, weights, clusters.means, scales, series.reshape(*self.shape, -1), log_density
        )

    def _whiten(self, means: Matrix, inverses: Array) -> Matrix:
        z = np.empty((self.folds.dim, len(self.row)))
        for block in row_blocks(len(self.row), self.folds.dim**2):
            owner = self.cluster[block]
            centred = self.folds.points[self.row[block]] - means[owner]
            z[:, block] = np.einsum("nij,nj->in", inverses[owner], centred)
        return z

    def _stacks(self, coefficients: int, counts: Vector) -> Iterator[tuple[Indices, Indices, Indices]]:
        """Group clusters of like size, repeating pairs to equal lengths. Yield them, the pairs, and their copies."""
        firsts = np.cumsum(self.sizes) - self.sizes
        waiting = np.flatnonzero(counts > 1)
        waiting = waiting[np.argsort(-self.sizes[waiting], kind="stable")]
        while len(waiting):
            length = self.sizes[waiting[0]]
            room = max(_STACK_ENTRIES // (coefficients * max(length, coefficients)), 1)
            taken = min(room, np.count_nonzero(self.sizes[waiting] >= 0.6 * length - 20))
            members, waiting = waiting[:taken], waiting[taken:]
            sizes = self.sizes[members, None]
            places = np.arange(length) % sizes
            yield (
                members,
                self.fitted[firsts[members, None] + places],
                length // sizes + (places < length % sizes),
            )


def best_series(z: Array, shares: Matrix, order: int, penalty: float, start: Matrix) -> Matrix:
    """Return the unit coefficients that maximise each cluster's penalised likelihood on its positive sign pattern."""
    one = 0 if len(start) == 1 else slice(None)
    design = Design(z[:, 0], order) if len(start) == 1 else StackedDesign(z, order)
    counts = shares[one].sum(axis=-1, keepdims=True)
    signed = SignedProblem(design, shares[one] / counts, 1.0, degree_ridge(design, penalty / counts))
    c = newton.minimise(
        signed, start[one], tolerance=1e-3 * len(start) / max(np.sqrt(counts.mean() / 30), 1)
    ).coefficients
    return start if c is None else c / np.linalg.norm(c, axis=-1, keepdims=True)
