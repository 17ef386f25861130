"""A filter's prediction: many cheap draws of the next state, from few calls of the transition."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Indices, Matrix, Vector, as_floats
from snpcvx._errors import InputError, SnpWarning
from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.density.samples import as_samples
from snpcvx.dynamics.samplers import sobol_normals
from snpcvx.dynamics.surrogate import Points, Surrogate, choose_surrogate
from snpcvx.estimation.training import prepare

Transition = Callable[[Matrix, np.random.Generator], ArrayLike]

CHEAP_DRAWS = 2**11


def weighted_draws(density: Density, n: int, generator: np.random.Generator) -> tuple[Matrix, Vector]:
    """Return about n Sobol points and their weights. A light component gets more than its share of them."""
    return _weighted_draws(density, sobol_normals(density.dim, n, generator), generator)


def _weighted_draws(
    density: Density, normals: Matrix, generator: np.random.Generator
) -> tuple[Matrix, Vector]:
    n, shares = len(normals), density._weights**0.7 / np.sum(density._weights**0.7)
    edges = np.minimum(np.floor(np.append(0, np.cumsum(shares)) * n + generator.random()).astype(int), n)
    edges[-1] = n
    points, weights = np.empty(normals.shape), np.empty(n)
    for weight, part, start, end in zip(
        density._weights, density._components, edges, edges[1:], strict=False
    ):
        if end > start:
            points[start:end], shares = part.importance_draws(normals[start:end])
            weights[start:end] = weight * shares
    return points, weights / weights.sum()


def _covering(
    points: Matrix, weights: Vector, size: int, generator: np.random.Generator
) -> tuple[Indices, Vector]:
    """Choose draws to run, each far from the earlier ones, so that the surrogate never extrapolates far.

    Return them, and the mass that lies nearest to each.
    """
    located = np.ascontiguousarray(
        (points / np.sqrt(np.diag(np.atleast_2d(np.cov(points.T, aweights=weights))))).T
    )
    reach = np.minimum(weights * len(weights), 1.0)
    distance, rows = np.full(len(points), 1e6), np.empty(size, dtype=np.intp)
    nearest = np.zeros(len(points), dtype=np.intp)
    for k, jitter in enumerate(generator.random(size)):
        appeal = distance * reach
        # Every other one is drawn in proportion to its appeal, which keeps the bulk well sampled too.
        cumulative = np.cumsum(appeal)
        rows[k] = appeal.argmax() if k % 2 else np.searchsorted(cumulative, jitter * cumulative[-1])
        to_new = np.square(located - located[:, rows[k], None]).sum(axis=0)
        nearest[to_new < distance] = k
        distance = np.minimum(distance, to_new)
    return rows, np.bincount(nearest, weights, size) + 0.1 / size


def _advance(transition: Transition, states: Matrix, generator: np.random.Generator) -> Matrix:
    moved = as_floats(transition(states.copy(), generator), "The transition's states")
    if moved.shape != states.shape and (states.shape[1], moved.shape) != (1, (len(states),)):
        raise InputError(
            f"The transition returned shape {moved.shape} for states of shape {states.shape}. Keep it."
        )
    moved = moved.reshape(states.shape)
    if (lost := np.flatnonzero(~np.all(np.isfinite(moved), axis=1))).size:
        report = f"The transition gave NaN or infinity for {lost.size} states, first {states[lost[0]]}."
        if lost.size > len(states) / 2:
            raise InputError(f"{report} Correct it; the belief is unchanged.")
        warnings.warn(f"{report} The prediction rests on the others.", SnpWarning, stacklevel=4)
    return moved


def _scatter(surrogate: Surrogate, points: Points, normals: Matrix, generator: np.random.Generator) -> Matrix:
    """Draw what the surrogate leaves unexplained: the process noise, and its own error."""
    residuals = surrogate.expansion.residuals * surrogate.spread * surrogate.deflation
    _, singular, axes = np.linalg.svd(residuals * np.sqrt(surrogate.weights[:, None]), full_matrices=False)
    gaussian = normals[:, : len(singular)] * singular @ axes
    try:
        training = prepare(as_samples(residuals), generator, validate=False)
    except InputError:  # Noise in fewer directions than there are states.
        return gaussian
    if training.gaussian_p_value(len(residuals)) > 0.002:
        return gaussian
    return 0.97 * surrogate.scatter(points, generator.integers(2**20, size=len(normals))) + gaussian / 4


def predicted_draws(
    density: Density, transition: Transition, budget: int, generator: np.random.Generator
) -> tuple[Matrix, Vector]:
    """Return weighted draws of the next state, calling the transition on at most `budget` points."""
    dim = density.dim
    normals = sobol_normals(2 * dim, max(CHEAP_DRAWS, budget), generator)
    with blas_threads(1):
        points, weights = _weighted_draws(density, normals[:, :dim], generator)
    if budget >= CHEAP_DRAWS:
        moved = _advance(transition, points, generator)
        return moved, np.where(np.all(np.isfinite(moved), axis=1), weights, 0.0)
    rows, masses = _covering(points, weights, budget, generator)
    moved = _advance(transition, points[rows], generator)
    with blas_threads(1):
        surrogate = choose_surrogate(Points(points[rows]), moved, masses, quick=True)
        # A fit that passes through the runs is short of them, and then a tuned kernel repays its cost.
        if surrogate is not None and surrogate.expansion.smoothing < 0.6 and surrogate.error > 1e-3:
            surrogate = choose_surrogate(Points(points[rows]), moved, masses)
        if surrogate is None:
            raise InputError("Too few runs of the transition succeeded to predict from. Raise the budget.")
        cheap = Points(points)
        return surrogate(cheap) + _scatter(surrogate, cheap, normals[:, dim:], generator), weights
