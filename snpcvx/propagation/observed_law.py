"""A law of the inputs estimated from the runs, for when the user gives none."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from snpcvx._arrays import Mask, Matrix, Vector
from snpcvx.estimation.ties import is_categorical
from snpcvx.simulation.blocks import Block, linear_blocks

_BENDS = 3
"""Dependence is sought between polynomials of the ranks up to this degree, which shows an arch, a cross or a ring."""
_FALSE_ALARM = 1e-4
"""The chance that independent columns are taken to depend on each other in such a way."""


@dataclass(frozen=True, eq=False)
class ObservedLaw:
    """A Gaussian copula over each column's own quantiles, which are tabulated against normal scores.

    It was estimated from `rows` with these `weights`, and `linked` marks the correlations that were kept.
    """

    mixing: Matrix
    scores: list[Vector]
    values: list[Vector]
    rows: Matrix
    weights: Vector
    linked: Mask
    names: tuple[str | None, ...]
    slow = False

    @property
    def rank(self) -> int:
        return len(self.mixing)

    @property
    def discrete(self) -> tuple[bool, ...]:
        return (False,) * self.rank

    def from_normal(self, normals: Matrix) -> Matrix:
        columns = zip(self.mixing @ normals.T, self.scores, self.values, strict=True)
        return np.column_stack([np.interp(*column) for column in columns])

    def blocks(self) -> list[Block]:
        """Split the columns into sets that are independent of each other."""
        return linear_blocks(self.mixing * (np.ptp(self.rows, axis=0) > 0)[:, None])

    def redrawn(self, generator: np.random.Generator) -> "ObservedLaw":
        """Return a law that other rows might as well have given, by Rubin's Bayesian bootstrap."""
        weights = self.weights * generator.exponential(size=len(self.weights))
        return _estimated(self.rows, weights / weights.sum(), self.linked)

    def missed_dependence(self) -> tuple[int, int] | None:
        """Return two columns that the law holds independent, though the rows show that they are not."""
        ranks = [2 * special.ndtr(_quantile_table(column, self.weights)[0]) - 1 for column in self.rows.T]
        bends = np.array([special.eval_legendre(k + 1, rank) for rank in ranks for k in range(_BENDS)])
        shown = np.abs(_correlation(bends, self.weights)).reshape(self.rank, _BENDS, self.rank, _BENDS)
        strength = shown.max(axis=(1, 3)) / np.linalg.norm(self.weights)
        for block in self.blocks():
            strength[np.ix_(block.columns, block.columns)] = 0
        # A constant bend has only rounding errors to correlate.
        varies = np.ptp(self.rows, axis=0) > 0
        i, j = sorted(divmod(int((strength * np.outer(varies, varies)).argmax()), self.rank))
        return (i, j) if strength[i, j] > -special.ndtri(_FALSE_ALARM / shown.size) else None


def _quantile_table(column: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
    """Return each row's normal score, and a table from scores to values whose tails go on as its ends do."""
    values, group = np.unique(column, return_inverse=True)
    mass = np.bincount(group, weights)
    above = np.cumsum(mass)
    scores = special.ndtri(np.clip(above - mass / 2, 1e-12, 1 - 1e-12))
    if is_categorical(column) or len(values) < 4:
        # A column of a few levels, as in a grid, stays on them.
        steps = special.ndtri(np.clip(above[:-1], 1e-12, 1 - 1e-12))
        edges = np.concatenate([[-40.0], np.add.outer(steps, [-1e-12, 0]).ravel(), [40.0]])
        return scores[group], edges, np.repeat(values, 2)
    k = max(round(len(values) ** 0.5 / 2), 1)
    slopes = (values[[k, -1]] - values[[0, -k - 1]]) / np.maximum(scores[[k, -1]] - scores[[0, -k - 1]], 1e-9)
    table = np.concatenate([[values[0] - 3 * slopes[0]], values, [values[-1] + 3 * slopes[1]]])
    return scores[group], np.concatenate([[scores[0] - 3], scores, [scores[-1] + 3]]), table


def _correlation(series: Matrix, weights: Vector) -> Matrix:
    centred = (series - (series @ weights)[:, None]) * np.sqrt(weights)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    return unit @ unit.T


def _estimated(inputs: Matrix, weights: Vector, linked: Mask | None = None) -> ObservedLaw:
    own, scores, values = zip(*(_quantile_table(column, weights) for column in inputs.T), strict=True)
    correlation = _correlation(np.array(own), weights)
    if linked is None:
        # Inputs are most often drawn independently, and dropping chance correlations is what gains over counting.
        linked = np.abs(correlation) >= 3 * np.linalg.norm(weights)
    correlation[~linked] = 0
    np.fill_diagonal(correlation, 1.0)
    variances, axes = np.linalg.eigh(correlation)
    mixing = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    mixing /= np.linalg.norm(mixing, axis=1, keepdims=True)
    return ObservedLaw(mixing, list(scores), list(values), inputs, weights, linked, (None,) * len(mixing))


def observed_law(inputs: Matrix, weights: Vector, names: tuple[str, ...] | None = None) -> ObservedLaw:
    law = _estimated(inputs, weights)
    return replace(law, names=names or law.names)
