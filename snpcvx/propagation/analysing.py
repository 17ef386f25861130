"""`analyse`: the analysis of `propagate`, on runs that the user already has."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from snpcvx._arrays import Matrix, Seed, Vector, as_floats, as_generator
from snpcvx._errors import InputError
from snpcvx._threads import blas_threads
from snpcvx.density.samples import as_samples
from snpcvx.propagation.cheap_draws import CheapDraws
from snpcvx.propagation.propagating import Propagation, conclude, judge
from snpcvx.simulation.evaluation import Failure
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.runs import Runs
from snpcvx.surrogates.choice import InputPoints, choose_surrogate


@dataclass(frozen=True, eq=False)
class _ObservedLaw:
    """A Gaussian copula over each column's own quantiles, which are tabulated against normal scores."""

    mixing: Matrix
    scores: list[Vector]
    values: list[Vector]
    slow = False

    @property
    def rank(self) -> int:
        return len(self.mixing)

    def from_normal(self, normals: Matrix) -> Matrix:
        columns = zip(self.mixing @ normals.T, self.scores, self.values, strict=True)
        return np.column_stack([np.interp(*column) for column in columns])


def _quantile_table(column: Vector, weights: Vector) -> tuple[Vector, Vector, Vector]:
    """Return each row's normal score, and a table from scores to values whose tails go on as its ends do."""
    values, group = np.unique(column, return_inverse=True)
    mass = np.bincount(group, weights)
    above = np.cumsum(mass)
    scores = special.ndtri(np.clip(above - mass / 2, 1e-12, 1 - 1e-12))
    if len(values) < len(column) / 10 or len(values) < 4:
        # A column of a few levels stays on them.
        steps = special.ndtri(np.clip(above[:-1], 1e-12, 1 - 1e-12))
        edges = np.concatenate([[-40.0], np.add.outer(steps, [-1e-12, 0]).ravel(), [40.0]])
        return scores[group], edges, np.repeat(values, 2)
    k = max(round(len(values) ** 0.5 / 2), 1)
    slopes = (values[[k, -1]] - values[[0, -k - 1]]) / np.maximum(scores[[k, -1]] - scores[[0, -k - 1]], 1e-9)
    table = np.concatenate([[values[0] - 3 * slopes[0]], values, [values[-1] + 3 * slopes[1]]])
    return scores[group], np.concatenate([[scores[0] - 3], scores, [scores[-1] + 3]]), table


def _observed_law(inputs: Matrix, weights: Vector) -> _ObservedLaw:
    own, scores, values = zip(*(_quantile_table(column, weights) for column in inputs.T), strict=True)
    centred = (np.array(own) - (np.array(own) @ weights)[:, None]) * np.sqrt(weights)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-300)
    correlation = unit @ unit.T
    # Inputs are most often drawn independently, and dropping chance correlations is what gains over counting.
    correlation[np.abs(correlation) < 3 * np.linalg.norm(weights)] = 0
    np.fill_diagonal(correlation, 1.0)
    variances, axes = np.linalg.eigh(correlation)
    mixing = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    return _ObservedLaw(mixing / np.linalg.norm(mixing, axis=1, keepdims=True), list(scores), list(values))


def _reproduces(draws: CheapDraws, runs: Runs) -> bool:
    """Check by Kolmogorov and Smirnov's distance that the cheap outputs are distributed as the real ones."""
    cheap, cheap_weights = draws.outputs[: 2**14], draws.weights[: 2**14]
    real, weights = runs.outputs[~runs.failed], runs.weights[~runs.failed]
    weights, levels = weights / weights.sum(), np.linspace(0.01, 0.99, 99)
    cuts = np.quantile(cheap, levels, axis=0, weights=cheap_weights, method="inverted_cdf")
    distance = max(
        np.abs(weights @ (real <= cut) - cheap_weights @ (cheap <= cut) / cheap_weights.sum()).max()
        for cut in cuts
    )
    return bool(distance < stats.kstwobign.isf(0.05) * np.linalg.norm(weights))


def analyse(
    inputs: ArrayLike,
    outputs: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    distribution: Any = None,
    rng: Seed = 0,
) -> Propagation:
    """Find the distribution of a model's outputs from runs already made, as `propagate` would.

    Parameters
    ----------
    inputs : array_like, shape (n, inputs) or (n,)
        One row a run.
    outputs : array_like, shape (n, outputs) or (n,)
        One row a run. A row with NaN is a failed run.
    weights : array_like, shape (n,), optional
        One a row, on any scale: a weight of 2 is a repeated row, and 0 a missing one.
    distribution : distribution or list of distributions, optional
        The law of the inputs: a SciPy distribution, a `Density`, or a list of independent ones, as for
        `simulate`. Most of the gain over counting comes from knowing it. Without it the law is estimated from
        the rows, and intervals are those of counting.
    rng : int, numpy.random.Generator or None
        Seeds the cheap draws that go through the surrogate.

    Returns
    -------
    Propagation
        The outputs' `density`, the `probability` of any region with its interval, and the `runs`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> x = np.random.default_rng(0).normal(size=30)
    >>> snp.analyse(x, x**2, distribution=[norm()]).surrogate
    'polynomial chaos of degree 2'
    """
    generator, given = as_generator(rng), as_samples(inputs, weights)
    values = as_floats(outputs, "The outputs")
    if values.ndim not in (1, 2) or len(values) != given.given_rows:
        raise InputError(
            f"{given.given_rows:,} rows of inputs need as many rows of outputs, not shape {values.shape}."
        )
    finite = np.all(np.isfinite(values.reshape(len(values), -1)), axis=1)
    names = as_samples(outputs, finite if finite.any() else None).names
    values = values.reshape(len(values), -1)[given.rows]
    failed = np.flatnonzero(~finite[given.rows])
    failures = tuple(
        Failure(int(row), tuple(given.points[row].tolist()), "its outputs are not finite") for row in failed
    )
    runs = Runs(given.points, values, given.weights, failures, names)
    law = _observed_law(given.points, given.weights) if distribution is None else as_inputs(distribution)
    if (dim := getattr(law, "dim", law.rank)) != given.points.shape[1]:
        raise InputError(
            f"The distribution has {dim} inputs and the runs have {given.points.shape[1]}. Give one a column."
        )
    with blas_threads(1):
        surrogate = choose_surrogate(InputPoints(given.points), values, given.weights)
    method, draws = judge(runs, surrogate, law, generator)
    if distribution is None and draws is not None and not _reproduces(draws, runs):
        method, draws = "direct: the law estimated for the inputs does not reproduce the outputs", None
    return conclude(runs, surrogate, method, draws, known_inputs=distribution is not None)
