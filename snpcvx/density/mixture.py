"""Weighted components: what a `Density` holds, and what the layers above build one from."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from snpcvx._arrays import Matrix, Vector, frozen, gram_factor, row_blocks
from snpcvx.density.component import Component, log_sum, triangulate

_LOST = 40.0
"""A term this many nats below another vanishes from their sum in double precision."""


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components, and positive weights that sum to 1. It checks no input: `Density` does that for users."""

    weights: Vector
    components: tuple[Component, ...]

    @classmethod
    def of(cls, weights: ArrayLike, components: Sequence[Component]) -> "Mixture":
        """Return the mixture of those components that have any weight, given weights on any scale."""
        shares = np.asarray(weights, dtype=float)
        shares = shares / shares.sum()
        kept = np.flatnonzero(shares > 1e-300)
        return cls(frozen(shares[kept]), tuple(components[index] for index in kept.tolist()))

    @classmethod
    def joined(cls, shares: ArrayLike, mixtures: Sequence["Mixture"]) -> "Mixture":
        weights = [share * each.weights for share, each in zip(np.asarray(shares), mixtures, strict=True)]
        return cls.of(np.concatenate(weights), [part for each in mixtures for part in each.components])

    def __iter__(self) -> Iterator[tuple[float, Component]]:
        return zip(self.weights, self.components, strict=True)

    def __len__(self) -> int:
        return len(self.components)

    @property
    def dim(self) -> int:
        return self.components[0].dim

    @cached_property
    def moments(self) -> tuple[Vector, Matrix]:
        """The mean, and a lower triangular square root of the covariance."""
        origin = self.components[0].mean
        means = np.array([c.mean - origin + c.scale @ c.whitened_moments[0] for c in self.components])
        mean = self.weights @ means
        roots = [
            np.sqrt(weight)
            * np.column_stack([c.scale @ np.linalg.cholesky(c.whitened_moments[1]), centre - mean])
            for (weight, c), centre in zip(self, means, strict=True)
        ]
        return frozen(origin + mean), triangulate(gram_factor(np.hstack(roots).T).T)[0]

    @cached_property
    def mirrored(self) -> "Mixture":
        """The law of ``-x``, whose lower tails are this one's upper tails with all their digits."""
        return self.mapped(lambda part: part.in_frame(np.zeros(self.dim), -np.eye(self.dim)))

    def mapped(self, function: Callable[[Component], Component]) -> "Mixture":
        return Mixture(self.weights, tuple(map(function, self.components)))

    def moved(self, matrix: Matrix, target: Vector, origin: Vector | float = 0.0) -> "Mixture":
        """Return the law of ``target + matrix @ (x - origin)``, for a square matrix. The series stay as they are."""
        return self.mapped(
            lambda c: replace(c, mean=target + matrix @ (c.mean - origin), scale=matrix @ c.scale)
        )

    def reweighted(
        self, step: Callable[[Component], tuple[float, Component | None]]
    ) -> tuple["Mixture | None", float]:
        """Apply Bayes' rule, where `step` gives a component's log evidence and posterior; return their total too."""
        parts = list(map(step, self.components))
        logs = np.log(self.weights) + [evidence for evidence, _ in parts]
        if not np.isfinite(logs.max()):
            return None, -np.inf
        laws = [law or old for (_, law), old in zip(parts, self.components, strict=True)]
        return Mixture.of(np.exp(logs - logs.max()), laws), float(special.logsumexp(logs))

    def logpdf(self, points: Matrix) -> Vector:
        result = np.empty(len(points))
        for block in row_blocks(len(points), 8 + len(self), 1 << 20):
            result[block] = self._block_logpdf(points[block])
        return result

    def _block_logpdf(self, points: Matrix) -> Vector:
        """Spare each series where its component is lost beside an earlier one."""
        if len(self) == 1:
            return self.components[0].logpdf(points)
        logs, top = np.empty((len(self), len(points))), np.full(len(points), -np.inf)
        for k in np.argsort([part.order for part in self.components], kind="stable").tolist():
            log_weight = np.log(self.weights[k])
            logs[k] = log_weight + self.components[k].logpdf(points, top - _LOST - log_weight)
            np.maximum(top, logs[k], out=top)
        return log_sum(logs)
