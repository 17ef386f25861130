"""The cross-validated search over the number of components, the order and the penalty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from snpcvx._arrays import Vector
from snpcvx.density.component import LOG_2PI, log_sum
from snpcvx.density.mixture import Mixture
from snpcvx.estimation.folds import Folds
from snpcvx.estimation.gaussian_mixture import GaussianMixtures, grow, log_joint, monomials
from snpcvx.estimation.guards import guard
from snpcvx.estimation.snp_mixture import SnpMixtureFitter
from snpcvx.hermite.indices import count

SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64)
ORDERS = (2, 3, 4, 6, 8, 10)
PENALTIES = (0.3, 1.5, 8.0, 40.0)
_MOST_COEFFICIENTS = 300
"""A component's solve grows with the cube of this."""
_COEFFICIENTS_A_SAMPLE = 3
"""The penalty keeps a series with more coefficients than samples in check, but beyond this ratio it gains nothing."""
_FITTED_SHARE = 0.8
"""The share of the samples that is left when a fold is held out. It must give each cluster d + 1 of them."""
_COST_OF_A_CLUSTER, _LEAST_GAIN = 2e-4, 1e-3
"""The nats that one more cluster, and one step in order or penalty, must gain for the search to go on."""
_PATIENCE, _ALWAYS_TRIED = 2, 6
"""The search stops after so many sizes without gain, but not before this size: symmetric modes hide from few."""
_HALO = 2.5
"""How much wider the copy is that gives every cluster heavier tails."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """One model: its settings, its log-density at the held-out points, and how to fit it to all the points."""

    components: int
    order: int
    penalty: float
    width: float
    held_out: Vector
    score: float
    refit: Callable[[], Mixture]


def guarded(mixture: Mixture, folds: Folds) -> Mixture:
    """Add the guards against strays to a mixture in u, as they are added to every candidate's score."""
    guards, share = guard(folds)
    return Mixture.joined([1 - share, share], [mixture, guards])


class Search:
    """Scores candidates on the held-out folds and remembers them all.

    `stored_dim` is the dimension that the series will be stored in, which also counts any columns on piles.
    """

    def __init__(self, folds: Folds, stored_dim: int) -> None:
        self.folds, self._stored_dim = folds, stored_dim
        rows = np.concatenate(folds.held_out)
        self.weights = folds.weights[-1, rows] / folds.weights[-1, rows].sum()
        guards, self._guard_share = guard(folds)
        # A point far beyond even the widest guard would swamp the comparison with its rounding errors.
        self._strays = np.maximum(guards.logpdf(folds.points[rows]), -1e3) + np.log(self._guard_share)
        self._terms = [monomials(folds.points[fold]) for fold in folds.held_out]
        self._clusters: dict[int, GaussianMixtures] = {}
        self._fitters: dict[int, SnpMixtureFitter] = {}
        self.tried: dict[tuple[int, int, float, float], Candidate] = {}

    def _record(
        self, key: tuple[int, int, float, float], by_fold: list[Vector], refit: Callable[[], Mixture]
    ) -> Candidate:
        held_out = np.logaddexp(np.concatenate(by_fold) + np.log1p(-self._guard_share), self._strays)
        self.tried[key] = Candidate(*key, held_out, float(self.weights @ held_out), refit)
        return self.tried[key]

    def gaussians(self, size: int, width: float = 1.0) -> Candidate:
        clusters = replace(self._clusters[size], covariances=self._clusters[size].covariances * width**2)
        coefficients = log_joint(clusters, predictive=True)
        constant = self.folds.dim * LOG_2PI / 2
        by_fold = [
            log_sum(fit @ terms) - constant for fit, terms in zip(coefficients, self._terms, strict=False)
        ]
        return self._record(
            (size, 0, 0.0, width), by_fold, lambda: Mixture.of(clusters.weights[-1], clusters.components(-1))
        )

    def halo(self, size: int) -> Candidate:
        """Score a widened mixture, which in a blend gives every cluster heavier tails."""
        return self.gaussians(size, _HALO)

    def series(self, size: int, order: int, penalty: float) -> Candidate:
        if (key := (size, order, penalty, 1.0)) in self.tried:
            return self.tried[key]
        folds, clusters = self.folds, self._clusters[size]
        if size not in self._fitters:
            self._fitters[size] = SnpMixtureFitter(folds, clusters, list(range(len(folds.held_out))))
        scored = self._fitters[size].fit(order, penalty, sweeps=1).log_density
        by_fold = [values[rows] for values, rows in zip(scored, folds.held_out, strict=True)]
        sweeps = 2 if size > 1 else 1
        return self._record(
            key,
            by_fold,
            lambda: SnpMixtureFitter(folds, clusters, [-1]).fit(order, penalty, sweeps).mixture(0),
        )

    def climb_sizes(self, sizes: Sequence[int] | None) -> list[Candidate]:
        """Score Gaussian mixtures of the given sizes, or of growing sizes until they stop gaining."""
        most = max(_FITTED_SHARE * self.folds.size / (self.folds.dim + 1), 1)
        ladder = sizes or [size for size in SIZES if size <= most]
        found: list[Candidate] = []
        for size, clusters in zip(ladder, grow(self.folds, ladder), strict=True):
            self._clusters[size] = clusters
            found.append(self.gaussians(size))
            since_best = (
                len(found)
                - 1
                - int(np.argmax([each.score - _COST_OF_A_CLUSTER * each.components for each in found]))
            )
            if not sizes and since_best >= _PATIENCE and size >= _ALWAYS_TRIED:
                break
        return found

    def climb_series(
        self, size: int, orders: Sequence[int] | None, penalties: Sequence[float] | None
    ) -> None:
        """Try every given order and penalty; where none are given, step along the defaults while that gains."""
        dim, each = self.folds.dim, self.folds.size / size
        affordable = [
            k
            for k in ORDERS
            if count(self._stored_dim, k) <= _MOST_COEFFICIENTS
            and count(dim, k) <= _COEFFICIENTS_A_SAMPLE * each
        ]
        if orders is None and not affordable:
            return
        axes = (orders or affordable, penalties or PENALTIES)

        def score(at: Sequence[int]) -> float:
            return self.series(size, int(axes[0][at[0]]), axes[1][at[1]]).score

        starts = [
            range(len(axes[0])) if orders else [min(2, len(affordable) - 1)],
            range(len(axes[1])) if penalties else [1],
        ]
        for at in ([i, j] for i in starts[0] for j in starts[1]):
            best = score(at)
            for axis in (axis for axis, pinned in ((1, penalties), (0, orders)) if not pinned):
                for step in (1, -1):
                    moved = False
                    while 0 <= at[axis] + step < len(axes[axis]):
                        trial = [place + step * (k == axis) for k, place in enumerate(at)]
                        if (value := score(trial)) < best + _LEAST_GAIN:
                            break
                        at, best, moved = trial, value, True
                    if moved:
                        break
