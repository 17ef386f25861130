"""A law of the inputs estimated from the runs, for when the user gives none."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector
from snpcvx.estimation.ties import is_categorical


@dataclass(frozen=True, eq=False)
class ObservedLaw:
    """A Gaussian copula over each column's own quantiles, which are tabulated against normal scores."""

    mixing: Matrix
    scores: list[Vector]
    values: list[Vector]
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


def observed_law(inputs: Matrix, weights: Vector) -> ObservedLaw:
    own, scores, values = zip(*(_quantile_table(column, weights) for column in inputs.T), strict=True)
    centred = (np.array(own) - (np.array(own) @ weights)[:, None]) * np.sqrt(weights)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    correlation = unit @ unit.T
    # Inputs are most often drawn independently, and dropping chance correlations is what gains over counting.
    correlation[np.abs(correlation) < 3 * np.linalg.norm(weights)] = 0
    np.fill_diagonal(correlation, 1.0)
    variances, axes = np.linalg.eigh(correlation)
    mixing = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    return ObservedLaw(mixing / np.linalg.norm(mixing, axis=1, keepdims=True), list(scores), list(values))
