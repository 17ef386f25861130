"""A mixture of fewer components, within a given Kullback-Leibler divergence of the original.

The components that are least missed are dropped a few at a time, and the others take over their mass. When that
loses too much, those left are refitted to fill the gaps. One set of draws from the original steers
this, a second decides what is kept, and a third measures the loss.
"""

from dataclasses import dataclass, replace

import numpy as np

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx.density.component import Component, inverse_scale, log_sum
from snpcvx.density.evaluation import ROUGH
from snpcvx.density.mixture import Mixture
from snpcvx.density.sampling import spread_draws
from snpcvx.hermite.basis import basis
from snpcvx.hermite.indices import count

_STEERING_DRAWS, _MEASURING_DRAWS = 64, 1 << 15
"""Draws for each component, which set the time taken; and draws that measure a loss of 0.01 nats to a tenth."""
_DROPPED = 0.2
"""The share of the components that one round tries to drop. More is quicker, and ends with more components."""
_WEIGHT_STEPS, _FRAME_STEPS = 20, 8
"""EM steps a round: cheap ones for the weights alone, and dearer ones that move the components too."""
_STRIDE = 4.0
"""No step shrinks a weight or changes a variance by more than this factor, so that no one draw can upset it."""
_UNDERFLOW, _LOWEST_LOG = -600.0, -1e200
"""Logarithms are held above the first before they are exponentiated, and above the second to be summed."""
_CAUTION = 2.0
"""The loss must lie this many standard errors below the limit."""


@dataclass(frozen=True)
class _Draws:
    """Points that stand for the original, their shares of its mass, and its log-density there."""

    points: Matrix
    shares: Vector
    logs: Vector

    @classmethod
    def of(cls, mixture: Mixture, n: int, seed: int) -> "_Draws":
        points, shares = spread_draws(mixture, n, seed)
        return cls(points, shares, mixture.logpdf(points))

    def loss(self, mixture: Mixture) -> tuple[float, float]:
        """Return the divergence of a mixture from the original, and the most that it may well be."""
        gaps = self.logs - mixture.logpdf(self.points)
        if not np.abs(gaps).max() < np.sqrt(-_LOWEST_LOG):
            return np.inf, np.inf
        mean = float(self.shares @ gaps)
        return max(mean, 0.0), mean + _CAUTION * float(np.linalg.norm(self.shares * (gaps - mean)))


def _exp(logs: Matrix) -> Matrix:
    """Exponentiate without underflow, which is many times slower."""
    return np.exp(np.maximum(logs, _UNDERFLOW))


def _least_missed(logs: Matrix, shares: Vector, weights: Vector, most: int) -> Indices:
    """Choose up to `most` components to drop together, given the log of each one's term at the draws."""
    total, owner, each = log_sum(logs), logs.argmax(axis=0), np.arange(logs.shape[1])
    claims, others = _exp(logs - total), logs.copy()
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
    np.maximum(logs, _LOWEST_LOG, out=logs)
    kept = np.delete(np.arange(len(mixture)), _least_missed(logs, draws.shares, mixture.weights, most))
    logs, weights = logs[kept] - np.log(mixture.weights[kept, None]), mixture.weights[kept]
    densities = _exp(logs - logs.max(axis=0))
    for _ in range(_WEIGHT_STEPS):
        weights = weights * (densities @ (draws.shares / (weights @ densities)))
    return Mixture.of(weights, [mixture.components[k] for k in kept])


def _adapted(part: Component, points: Matrix, wanting: Vector) -> Component:
    """Refit a component to a law that has the masses `wanting` at some points, and the rest of its mass like it."""
    (centre, covariance), z = part.whitened_moments, part.whiten(points)
    root = np.linalg.cholesky(covariance)
    u = inverse_scale(root) @ (z - centre[:, None])
    mean = u @ wanting
    second = (1 - wanting.sum()) * np.eye(part.dim) + (u * wanting) @ u.T
    variances, axes = np.linalg.eigh(second - np.outer(mean, mean))
    target = root @ (axes * np.sqrt(np.clip(variances, 1 / _STRIDE, _STRIDE))) @ axes.T
    if part.order > 2:
        # Newton's step for the coefficients, whose Fisher information is 4 in every direction.
        functions = basis(z, part.order)
        values = part.series.T @ functions
        slopes = functions @ (values * wanting / np.maximum(np.square(values).sum(axis=0), 1e-300)).T
        step = (slopes - wanting.sum() * part.series) / 2
        # Degrees 1 and 2 mostly shift and stretch, which the frame does exactly.
        step[: count(part.dim, 2)] = 0
        part = Component.normalised(part.mean, part.scale, part.order, part.series + step)
    new_centre, new_covariance = part.whitened_moments
    stretch = target @ inverse_scale(np.linalg.cholesky(new_covariance))
    shift = part.scale @ (centre + root @ mean - stretch @ new_centre)
    return replace(part, mean=part.mean + shift, scale=part.scale @ stretch)


def _refitted(mixture: Mixture, draws: _Draws) -> Mixture:
    """Take one step of EM.

    The mixture's own moments are known, so the draws need only measure its difference from the original. Their
    noise then fades as the two agree.
    """
    logs = mixture.log_terms(draws.points)
    total = log_sum(logs)
    missing = draws.shares * -np.expm1(np.minimum(total - draws.logs, np.log1p(_STRIDE)))
    weights, parts = [], []
    for (weight, part), claims in zip(mixture, logs - total, strict=True):
        near = np.flatnonzero(claims > -ROUGH)
        wanting = np.exp(claims[near]) * missing[near]
        weights.append(max(weight + wanting.sum(), weight / _STRIDE))
        parts.append(_adapted(part, draws.points[near], wanting / weights[-1]))
    return Mixture.of(weights, parts)


def _within(mixture: Mixture, steering: _Draws, judging: _Draws, limit: float) -> Mixture | None:
    """Return the mixture, refitted as far as it takes to come within the limit; or None if it does not."""
    loss = judging.loss(mixture)[1]
    for left in range(_FRAME_STEPS - 1, -1, -1):
        if not limit < loss < np.inf:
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
    steering = _Draws.of(mixture, int(np.clip(_STEERING_DRAWS * len(mixture), 1 << 12, _MEASURING_DRAWS)), 0)
    judging, measuring = (_Draws.of(mixture, _MEASURING_DRAWS, seed) for seed in (1, 2))
    found, most = [mixture], len(mixture)
    while most and (size := len(found[-1])) > 1:
        most = min(most, int(np.ceil(_DROPPED * size)))
        pruned = _pruned(found[-1], steering, most)
        if smaller := _within(pruned, steering, judging, limit):
            found.append(smaller)
        else:
            most = min(most, size - len(pruned)) // 2
    for smaller in found[:0:-1]:
        loss, at_most = measuring.loss(smaller)
        if at_most <= limit:
            return smaller, loss
    return mixture, 0.0
