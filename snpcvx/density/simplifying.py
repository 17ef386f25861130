"""A mixture of fewer components, within a given Kullback-Leibler divergence of the original.

The components that are least missed are dropped a few at a time, and the others take over their mass. When that
loses too much, those left are moved and stretched to fill the gaps. One set of draws from the original steers
this, a second decides what is kept, and a third measures the loss.
"""

from dataclasses import dataclass, replace

import numpy as np

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx.density.component import Component, inverse_scale, log_sum, times
from snpcvx.density.mixture import Mixture, Stack
from snpcvx.density.sampling import spread_draws

_DRAWS = 1 << 15
"""About this many draws a set, which measure a loss of 0.01 nats to a tenth or better."""
_DROPPED = 0.2
"""The share of the components that one round tries to drop. More is quicker, and ends with more components."""
_WEIGHT_STEPS, _FRAME_STEPS = 20, 8
"""EM steps a round: cheap ones for the weights alone, and dearer ones that move the components too."""
_INERTIA = 4.0
"""A component's old moments count as this many draws a dimension, so that one with few draws cannot collapse."""
_CAUTION = 2.0
"""The loss must lie this many standard errors below the limit."""


@dataclass(frozen=True)
class _Draws:
    """Points that stand for the original, their shares of its mass, and its log-density there."""

    points: Matrix
    shares: Vector
    logs: Vector

    @classmethod
    def of(cls, mixture: Mixture, seed: int) -> "_Draws":
        points, shares = spread_draws(mixture, _DRAWS, seed)
        return cls(points, shares, mixture.logpdf(points))

    def loss(self, mixture: Mixture) -> tuple[float, float]:
        """Return the divergence of a mixture from the original, and the most that it may well be."""
        gaps = self.logs - mixture.logpdf(self.points)
        mean = float(self.shares @ gaps)
        return max(mean, 0.0), mean + _CAUTION * float(np.linalg.norm(self.shares * (gaps - mean)))


def _least_missed(logs: Matrix, shares: Vector, weights: Vector, most: int) -> Indices:
    """Choose up to `most` components to drop together, given the log of each one's term at the draws."""
    total, owner, each = log_sum(logs), logs.argmax(axis=0), np.arange(logs.shape[1])
    claims, others = np.exp(logs - total), logs.copy()
    # Where one component holds nearly all, only logarithms can tell what the others would leave.
    others[owner, each] = -np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = -np.log1p(-claims)
        lost[owner, each] = total - log_sum(others)
        costs = lost @ shares + np.log1p(-weights)
        ranks = np.argsort(costs)
        chosen, gone, cost = [ranks[0]], claims[ranks[0]], costs[ranks[0]]
        # Two components that cover for each other are each cheap to drop, but not both.
        for k in ranks[1 : 2 * most]:
            both = np.log1p(-weights[[*chosen, k]].sum()) - shares @ np.log1p(-gone - claims[k])
            if len(chosen) < most and both - cost <= costs[ranks[min(2 * most, len(ranks)) - 1]]:
                chosen, gone, cost = [*chosen, k], gone + claims[k], both
    return np.array(chosen)


def _pruned(mixture: Mixture, draws: _Draws, most: int) -> Mixture:
    logs = mixture.log_terms(draws.points)
    kept = np.delete(np.arange(len(mixture)), _least_missed(logs, draws.shares, mixture.weights, most))
    terms, gains = np.exp(logs[kept] - logs[kept].max(axis=0)), np.ones(len(kept))
    for _ in range(_WEIGHT_STEPS):
        gains *= terms @ (draws.shares / (gains @ terms)) / mixture.weights[kept]
    return Mixture.of(gains * mixture.weights[kept], [mixture.components[k] for k in kept])


def _matched(parts: Component, points: Matrix, claims: Matrix) -> Component:
    """Move and stretch each component of a stack to the mean and covariance of the draws that it claims."""
    centre, covariance = parts.whitened_moments
    mean, second = np.empty_like(centre), np.empty_like(covariance)
    for k, (part, claim) in enumerate(zip(map(parts.take, range(len(centre))), claims, strict=True)):
        near = np.flatnonzero(claim > 1e-9 * claim.max())
        z, mass = part.whiten(points[near]) - centre[k, :, None], claim[near]
        inertia = _INERTIA * parts.dim * (mass @ mass / mass.sum() if near.size else 1.0)
        mean[k] = z @ mass / (mass.sum() + inertia)
        second[k] = ((z * mass) @ z.T + inertia * covariance[k]) / (mass.sum() + inertia)
    target = second - mean[:, :, None] * mean[:, None]
    stretch = np.linalg.cholesky(target) @ inverse_scale(np.linalg.cholesky(covariance))
    shift = times(parts.scale, centre + mean - times(stretch, centre))
    return replace(parts, mean=parts.mean + shift, scale=parts.scale @ stretch)


def _refitted(mixture: Mixture, draws: _Draws) -> Mixture:
    """Take one step of EM, in which the series stay as they are."""
    logs = mixture.log_terms(draws.points)
    claims = np.exp(logs - log_sum(logs)) * draws.shares
    stacks = tuple(Stack(rows, _matched(parts, draws.points, claims[rows])) for rows, parts in mixture.stacks)
    return Mixture.of(claims.sum(axis=1), Mixture(mixture.weights, stacks).components)


def _within(mixture: Mixture, steering: _Draws, judging: _Draws, limit: float) -> Mixture | None:
    """Return the mixture, refitted as far as it takes to come within the limit; or None if it does not."""
    loss = judging.loss(mixture)[1]
    for left in range(_FRAME_STEPS - 1, -1, -1):
        if loss <= limit:
            break
        mixture, before = _refitted(mixture, steering), loss
        loss = judging.loss(mixture)[1]
        # The gains shrink from step to step.
        if loss - left * (before - loss) > limit:
            break
    return mixture if loss <= limit else None


def simplified(mixture: Mixture, limit: float) -> tuple[Mixture, float]:
    """Return the smallest mixture found within `limit` nats, and its loss."""
    if len(mixture) == 1:
        return mixture, 0.0
    steering, judging, measuring = (_Draws.of(mixture, seed) for seed in range(3))
    found, most = [mixture], len(mixture)
    while most and (size := len(found[-1])) > 1:
        most = min(most, int(np.ceil(_DROPPED * size)))
        pruned = _pruned(found[-1], steering, most)
        if smaller := _within(pruned, steering, judging, limit):
            found.append(smaller)
        else:
            most = (size - len(pruned)) // 2
    for smaller in found[:0:-1]:
        loss, at_most = measuring.loss(smaller)
        if at_most <= limit:
            return smaller, loss
    return mixture, 0.0
