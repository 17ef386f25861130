"""Cheap draws aimed at a rare event, so that their number never limits its probability.

Subset simulation walks the surrogate's inputs down to the event, a level at a time and along all its branches.
Its points are too alike to count, so they only place the Gaussians from which fresh, weighted points are drawn.
See Au and Beck, "Estimation of small failure probabilities in high dimensions by subset simulation".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector, row_blocks, squared_distances
from snpcvx.density.component import log_sum
from snpcvx.simulation.samplers import sobol_normals

Margin = Callable[[Matrix], Vector]
"""From standard normals to how far their outputs lie inside the event."""

_SEEDS, _STEPS = 400, 8
"""A level's best 400 points each walk 8 steps, so the next level is 8 times rarer. A branch is lost if it holds
none of them at some level."""
_ACCEPTED = 0.4
"""The share of accepted steps at which a walk moves fastest."""
FAINTEST = 1e-13
"""The search gives up at this probability."""
_CLUSTERS, _CLUSTER_STEPS = 8, 6
"""Gaussians for the separate branches of an event, or along a curved one; and the steps of k-means that place them."""
_SPREADS = 0.75, 2.0
"""Their least and greatest deviation. Under 0.71, the weights would have no finite variance."""
_LAST_SHARE = 0.7
"""The share of the draws for the event itself. The rest go to the two levels before it, where the surrogate's error
may put part of it."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of round Gaussians in the standard normals."""

    shares: Vector
    means: Matrix
    spreads: Vector

    def draw(self, n: int, generator: np.random.Generator) -> Matrix:
        normals = sobol_normals(self.means.shape[1] + 1, n, generator)
        owner = np.searchsorted(np.cumsum(self.shares)[:-1], special.ndtr(normals[:, 0]))
        # Sobol points are most even along their first axes, so those go towards the event.
        axes = np.linalg.svd(self.means * np.sqrt(self.shares[:, None]))[2]
        return self.means[owner] + self.spreads[owner, None] * (normals[:, 1:] @ axes)

    def log_ratio(self, normals: Matrix) -> Vector:
        """Return the log of this density over the standard normal's."""
        heights = np.log(self.shares) - normals.shape[1] * np.log(self.spreads)
        result = np.einsum("nd,nd->n", normals, normals) / 2
        for block in row_blocks(len(normals), len(heights), 1 << 16):
            squares = squared_distances(self.means, normals[block])
            result[block] += log_sum(heights[:, None] - squares / (2 * np.square(self.spreads[:, None])))
        return result


def _walked(
    margin: Margin, seeds: Matrix, values: Vector, stride: float, generator: np.random.Generator
) -> tuple[Matrix, Vector, float]:
    """Move the seeds by steps that keep the normal law, and refuse those that fall below the lowest seed."""
    level, points, margins = values.min(), [], []
    for _ in range(_STEPS):
        offered = np.sqrt(1 - stride**2) * seeds + stride * generator.standard_normal(seeds.shape)
        accepted = (found := margin(offered)) >= level
        seeds, values = np.where(accepted[:, None], offered, seeds), np.where(accepted, found, values)
        stride = min(stride * np.exp(accepted.mean() - _ACCEPTED), 1.0)
        points.append(seeds)
        margins.append(values)
    return np.vstack(points), np.concatenate(margins), stride


def descend(
    margin: Margin, rank: int, generator: np.random.Generator, depth: float = 0.0
) -> tuple[list[Matrix], float]:
    """Return points from ever rarer levels, the last being the event; or, given a `depth`, of that probability.

    Also return roughly its probability. The list is empty if the margin stops rising, or the event is too faint,
    before that is reached.
    """
    points: Matrix = generator.standard_normal((_SEEDS * _STEPS, rank))
    levels: list[Matrix] = []
    values, chance, stride = margin(points), 1.0, 1.0
    while chance > FAINTEST:
        best = np.argsort(-values)[:_SEEDS]
        if not depth and values[best[-1]] >= 0:
            return [*levels, points[values >= 0]], chance * float(np.mean(values >= 0))
        if values[best[0]] == values.min():
            break
        points, values, stride = _walked(margin, points[best], values[best], stride, generator)
        levels.append(points)
        if (chance := chance / _STEPS) <= depth:
            return levels, chance
    return [], 0.0


def _clusters(points: Matrix, generator: np.random.Generator) -> list[Matrix]:
    """Split points by k-means, started from ones far apart so that a small branch gets a cluster of its own."""
    centres = points[generator.integers(len(points), size=1)]
    for _ in range(_CLUSTERS - 1):
        centres = np.vstack([centres, points[squared_distances(points, centres).min(axis=1).argmax()]])
    for _ in range(_CLUSTER_STEPS):
        owner = squared_distances(points, centres).argmin(axis=1)
        groups = [points[owner == k] for k in np.unique(owner)]
        centres = np.array([group.mean(axis=0) for group in groups])
    return groups


def _spread(points: Matrix) -> float:
    """Return the deviation across the direction of the points' mean. Along it, an event always thins them out."""
    mean = points.mean(axis=0)
    along = points @ mean / max(float(np.linalg.norm(mean)), 1e-300)
    across = (points.var(axis=0).sum() - along.var() + 1) / len(mean)
    return float(np.clip(np.sqrt(across), *_SPREADS))


def proposal_for(levels: list[Matrix], generator: np.random.Generator) -> Proposal:
    """Cover the last levels, each by its clusters and, since those are noisy in many dimensions, as a whole too."""
    *earlier, last = levels[-3:]
    groups, shares = [], []
    for points, share in [(last, _LAST_SHARE), *((each, (1 - _LAST_SHARE) / 2) for each in earlier)]:
        parts = _clusters(points, generator)
        groups += [points, *parts]
        shares += [share / 3, *(share * (len(part) / len(points) + 1 / len(parts)) / 3 for part in parts)]
    means = np.array([group.mean(axis=0) for group in groups])
    return Proposal(np.array(shares) / sum(shares), means, np.array([_spread(group) for group in groups]))
