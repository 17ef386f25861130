"""The probability of a region under a peer's surrogate, by importance sampling fitted by cross-entropy.

It shares no sampler with `propagate`, so that a change to that leaves the peers' errors as they were.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector
from snpcvx.simulation.samplers import sobol_normals, widening

Margin = Callable[[Matrix], Vector]
"""From rows of standard normals to a signed distance, which is not negative in the region."""

_DRAWS = 2**12
"""The draws of one step. Their best tenth still places a mean in 100 dimensions."""
_ELITE = 0.1
"""The share of the draws that a step moves towards; the usual value."""
_STEPS = 12
"""Each step gains about a factor of 10, so these reach beyond 1e-12."""
_WIDE_VARIANCE_RATIO = 5.0
"""The mean squared weight of the wide normal. In two dimensions, 8 % of its draws lie beyond 7 deviations."""
_WIDE_SHARE = 0.125
"""The share of the draws left to the wide normal, which bounds the weights and keeps lesser branches in sight."""
_MOST_CENTRES, _CENTRE_COORDINATES = 8, 40
"""Centres follow separate branches. Noise in their coordinates spreads the weights, so many inputs get fewer."""
_SPLIT_GAIN = 2.0
"""The factor by which several centres must lower the weights' mean square, since one suits Sobol points better."""
_LEAST_SPREAD = 0.6
"""The least deviation across a centre's direction. A narrower normal would leave the tails to the wide one."""
_REPEATS = 8
"""The independent estimates whose scatter gives the sampling error."""
_SIZES = (2**12, 2**13, 2**14, 2**15)
"""The draws that each stage adds to each estimate, until the error is small enough."""
_LEAST_ERROR = 2e-3
"""A relative sampling error that is always small enough: a fifth of the 1 % below which methods count as level."""
_ERROR_SHARE = 0.1
"""A sampling error below this share of the peer's own error changes its root mean square by under 1 %."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of normals, each with deviation `along` in the direction of its centre and `across` in the others."""

    shares: Vector
    centres: Matrix
    along: Vector
    across: Vector

    @classmethod
    def wide(cls, rank: int) -> "Proposal":
        width = np.array([widening(rank, _WIDE_VARIANCE_RATIO)])
        return cls(np.ones(1), np.zeros((1, rank)), width, width)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Matrix, Vector]:
        """Return about `count` points, and weights whose sum over a region estimates its probability."""
        rank, counts = self.centres.shape[1], np.ceil(count * self.shares).astype(int)
        directions = _directions(self.centres)
        parts = []
        for k, size in enumerate(counts):
            steps = sobol_normals(rank, int(size), generator)
            steps *= np.r_[self.along[k], np.full(rank - 1, self.across[k])]
            # A reflection lays Sobol's first and most even coordinate across the region's boundary.
            mirror = directions[k] + np.copysign(np.eye(rank)[0], directions[k, 0])
            parts.append(self.centres[k] + steps - np.outer(steps @ mirror, 2 * mirror / (mirror @ mirror)))
        points = np.vstack(parts)
        return points, self.ratios(points, counts)

    def ratios(self, points: Matrix, amounts: Vector) -> Vector:
        """Return the standard normal density over the sum of the normals' densities, each times its amount."""
        rank, directions = points.shape[1], _directions(self.centres)
        squares, reach = np.square(points).sum(axis=1, keepdims=True), points @ directions.T
        distances = np.square((reach - np.linalg.norm(self.centres, axis=1)) / self.along)
        distances += (squares - reach**2) / self.across**2
        logs = np.log(amounts / self.along) - (rank - 1) * np.log(self.across) + (squares - distances) / 2
        return np.exp(-special.logsumexp(logs, axis=1))


def _directions(centres: Matrix) -> Matrix:
    lengths = np.linalg.norm(centres, axis=1, keepdims=True)
    return np.where(lengths > 0, centres, np.eye(centres.shape[1])[0]) / np.where(lengths > 0, lengths, 1)


def refitted(points: Matrix, weights: Vector, margins: Vector) -> Proposal:
    """Return a proposal for the weighted points in the region, or for those nearest to it if it holds too few."""
    from sklearn.cluster import KMeans

    elite = margins >= min(0.0, float(np.quantile(margins, 1 - _ELITE)))
    points, weights = points[elite], np.maximum(weights[elite] / weights[elite].sum(), np.finfo(float).eps)
    single = _around(points, weights, np.zeros(len(points)))
    if (count := min(_CENTRE_COORDINATES // points.shape[1], _MOST_CENTRES)) < 2:
        return single
    labels = KMeans(count, n_init=1, max_iter=10, random_state=0).fit_predict(points, sample_weight=weights)
    split = _around(points, weights, labels)
    squares = [weights @ each.ratios(points, each.shares) for each in (single, split)]
    return split if squares[0] > _SPLIT_GAIN * squares[1] else single


def _around(points: Matrix, weights: Vector, labels: Vector) -> Proposal:
    """Return the wide normal, and one for the points of each label."""
    rank = points.shape[1]
    members = (labels == np.unique(labels)[:, None]) * weights
    masses = members.sum(axis=1)
    centres = members @ points / masses[:, None]
    aside = np.square(points).sum(axis=1) - np.square(_directions(centres) @ points.T)
    variances = (members * aside).sum(axis=1) / masses / max(rank - 1, 1)
    wide = Proposal.wide(rank)
    return Proposal(
        np.r_[_WIDE_SHARE, (1 - _WIDE_SHARE) * masses / masses.sum()],
        np.vstack([wide.centres, centres]),
        np.r_[wide.along, np.ones(len(centres))],
        np.r_[wide.across, np.sqrt(np.maximum(variances, _LEAST_SPREAD**2))],
    )


def _adapted(margin: Margin, rank: int, generator: np.random.Generator) -> Proposal:
    """Move a proposal towards the region, until two steps have had a tenth of their draws in it."""
    proposal, arrivals = Proposal.wide(rank), 0
    for _ in range(_STEPS):
        points, weights = proposal.draw(_DRAWS, generator)
        proposal = refitted(points, weights, margins := margin(points))
        if (arrivals := arrivals + int((margins >= 0).mean() >= _ELITE)) == 2:
            break
    return proposal


def cheap_probability(
    margin: Margin, rank: int, generator: np.random.Generator, reference: float
) -> tuple[float, float]:
    """Return the probability that `margin` is not negative, and the standard error of its sampling.

    The true probability, `reference`, only says when more draws would no longer change the peer's error.
    """
    proposal = _adapted(margin, rank, generator)
    sums = np.zeros(_REPEATS)
    for stage, size in enumerate(_SIZES, 1):
        draws = (proposal.draw(size, generator) for _ in range(_REPEATS))
        sums += [size * weights[margin(points) >= 0].sum() for points, weights in draws]
        values = sums / sum(_SIZES[:stage])
        value, error = float(values.mean()), float(values.std(ddof=1) / np.sqrt(_REPEATS))
        if error <= max(_LEAST_ERROR * value, _ERROR_SHARE * abs(value - reference)):
            break
    return min(value, 1.0), error
