"""Weighted components: what a `Density` holds, and what the layers above build one from."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Array, Indices, Mask, Matrix, Vector, frozen, gram_factor, row_blocks
from snpcvx.density.component import Component, times, triangulate
from snpcvx.density.evaluation import EXACT, Evaluator

NEGLIGIBLE = 1e-300
"""A component with no more weight than this is dropped, before its products underflow."""
_STACK_ENTRIES = 1 << 20
"""A stack is cut in parts where its series' derivatives would hold more numbers than this, to bound the memory."""


class Stack(NamedTuple):
    """The components of one order and number of squares: their places in the mixture, and their arrays."""

    rows: Indices
    parts: Component


def stacked(components: Sequence[Component]) -> tuple[Stack, ...]:
    shapes = defaultdict(list)
    for row, part in enumerate(components):
        shapes[part.series.shape].append(row)

    def stack(rows: list[int]) -> Stack:
        mean, scale, series = (
            np.array([getattr(components[row], name) for row in rows]) for name in ("mean", "scale", "series")
        )
        return Stack(np.array(rows), Component(mean, scale, components[rows[0]].order, series))

    return tuple(
        stack(rows[block])
        for (size, squares), rows in shapes.items()
        for block in row_blocks(len(rows), size * squares * components[0].dim, _STACK_ENTRIES)
    )


@dataclass(frozen=True, eq=False)
class Mixture:
    """Components, and positive weights that sum to 1. It checks no input: `Density` does that for users."""

    weights: Vector
    stacks: tuple[Stack, ...]

    @classmethod
    def of(cls, weights: ArrayLike, components: Sequence[Component]) -> "Mixture":
        """Return the mixture of those components that have any weight, given weights on any scale."""
        shares = np.asarray(weights, dtype=float)
        shares = shares / shares.sum()
        kept = np.flatnonzero(shares > NEGLIGIBLE)
        return cls(frozen(shares[kept]), stacked([components[index] for index in kept.tolist()]))

    @classmethod
    def joined(cls, shares: ArrayLike, mixtures: Sequence["Mixture"]) -> "Mixture":
        weights = [share * each.weights for share, each in zip(np.asarray(shares), mixtures, strict=True)]
        return cls.of(np.concatenate(weights), [part for each in mixtures for part in each.components])

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """The components one by one, for work that cannot be done on a whole stack."""
        found = {row: parts.take(k) for rows, parts in self.stacks for k, row in enumerate(rows.tolist())}
        return tuple(found[row] for row in range(len(self)))

    def __iter__(self) -> Iterator[tuple[float, Component]]:
        return zip(self.weights, self.components, strict=True)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        return self.stacks[0].parts.dim

    @property
    def order(self) -> int:
        return max(parts.order for _, parts in self.stacks)

    def gathered(self, function: Callable[[Component], Array]) -> Array:
        """Apply a function to each stack, and return its results with one row a component."""
        return np.concatenate([function(parts) for _, parts in self.stacks])[self._places]

    @cached_property
    def _places(self) -> Indices:
        """Each component's place when the stacks are laid end to end."""
        return np.argsort(np.concatenate([rows for rows, _ in self.stacks]))

    @cached_property
    def moments(self) -> tuple[Vector, Matrix]:
        """The mean, and a lower triangular square root of the covariance."""
        origin = self.stacks[0].parts.mean[0]
        means = self.gathered(lambda c: c.mean - origin + times(c.scale, c.whitened_moments[0]))
        roots = self.gathered(lambda c: (c.scale @ np.linalg.cholesky(c.whitened_moments[1])).mT)
        mean = self.weights @ means
        rows = np.concatenate([roots, (means - mean)[:, None]], axis=1) * np.sqrt(self.weights)[:, None, None]
        return frozen(origin + mean), triangulate(gram_factor(rows.reshape(-1, self.dim)).T)[0]

    @cached_property
    def mirrored(self) -> "Mixture":
        """The law of ``-x``, whose lower tails are this one's upper tails with all their digits."""
        return self.moved(-np.eye(self.dim), np.zeros(self.dim))

    def mapped(self, function: Callable[[Component], Component]) -> "Mixture":
        """Apply a function to each component."""
        return Mixture(self.weights, stacked(list(map(function, self.components))))

    def restacked(self, function: Callable[[Component], Component]) -> "Mixture":
        """Apply a function to each stack."""
        return Mixture(self.weights, tuple(Stack(rows, function(parts)) for rows, parts in self.stacks))

    def moved(self, matrix: Matrix, target: Vector, origin: Vector | float = 0.0) -> "Mixture":
        """Return the law of ``target + matrix @ (x - origin)``, for a square matrix. The series stay as they are."""
        return self.restacked(lambda parts: parts.in_frame(origin, matrix, target))

    def image(self, matrix: Matrix, offset: Vector) -> "Mixture":
        """Return the law of ``matrix @ x + offset``, for a matrix of full row rank, in triangular frames."""
        return self.restacked(lambda parts: parts.image(matrix, offset))

    def reweighted(
        self, step: Callable[[Stack], tuple[Vector, Component]], least: float = NEGLIGIBLE
    ) -> tuple["Mixture | None", float]:
        """Apply Bayes' rule, where `step` gives a stack's log evidences and posteriors; return their total too.

        Components whose share falls to `least` are dropped. The mixture is None if none has any evidence.
        """
        logs, stacks = np.log(self.weights), []
        for stack in self.stacks:
            evidences, laws = step(stack)
            logs[stack.rows] += np.where(np.isfinite(evidences), evidences, -np.inf)
            stacks.append(Stack(stack.rows, laws))
        if not np.isfinite(top := logs.max()):
            return None, -np.inf
        total = (shares := np.exp(logs - top)).sum()
        found = Mixture(frozen(shares / total), tuple(stacks))
        if not (kept := found.weights > least).all():
            found = found.part(kept)
        return found, float(top + np.log(total))

    def part(self, chosen: Mask) -> "Mixture":
        """Return the mixture of some of the components."""
        places, stacks = np.cumsum(chosen) - 1, []
        for rows, parts in self.stacks:
            if (kept := chosen[rows]).any():
                stacks.append(Stack(places[rows[kept]], parts if kept.all() else parts.take(kept)))
        return Mixture(frozen(self.weights[chosen] / self.weights[chosen].sum()), tuple(stacks))

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator([(self.weights[rows], parts) for rows, parts in self.stacks])

    def log_terms(self, points: Matrix) -> Matrix:
        """Return the log of each weighted component at each point, one row a component."""
        return self._evaluator.log_terms(np.ascontiguousarray(points.T))[self._places]

    def logpdf(self, points: Matrix, lost: float = EXACT) -> Vector:
        """Return the log-density, leaving out components where they lie `lost` nats below it."""
        if len(self) > 1:
            return self._evaluator.logpdf(points, lost)
        result = np.empty(len(points))
        for block in row_blocks(len(points), 9, 1 << 20):
            result[block] = self.components[0].logpdf(points[block])
        return result
