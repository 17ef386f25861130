"""A filter's prediction: many cheap draws of the next state, from few calls of the transition."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Indices, Matrix, Vector, as_floats, gram_factor
from snpcvx._errors import InputError, SnpWarning
from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.density.component import Component, has_full_row_rank, triangulate
from snpcvx.density.distribution import mixture_of
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import as_samples, sample_frame
from snpcvx.estimation.folds import gaussian_p_value, hermite_moments
from snpcvx.estimation.peaks import rows_by_label
from snpcvx.filtering.linear import LinearRuns
from snpcvx.filtering.matching import matched_draws
from snpcvx.filtering.modes import draw_shares, split, weighted_draws
from snpcvx.simulation.samplers import shifted_sobol_normals
from snpcvx.surrogates.brief import BriefChoice
from snpcvx.surrogates.choice import MOST_QUICK_RUNS, choose_surrogate
from snpcvx.surrogates.families import Expansion
from snpcvx.surrogates.nearest import nearest_of
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Surrogate

Transition = Callable[[Matrix, np.random.Generator], ArrayLike]

CHEAP_DRAWS = 2**11
"""The draws that carry a belief through one step. The refit's time grows with them, and its error falls."""
_DRAWS_A_STATE = 32
"""Each mode gets at least this many draws for each of d + 1, however many modes there are."""
_FAR = 1e6
"""The squared distance, in deviations, that stands for having no run at all."""
_STRIDE = 5
"""A run that is placed at random is one of every so many draws. It is odd, as Sobol points repeat in powers of 2."""
_LEAST_MASS = 0.1
"""Every run stands for at least this share of the mean mass, so that the far ones count in the surrogate's choice."""
_NOT_GAUSSIAN = 0.002
"""The p-value below which noise is resampled. It is strict because the test is repeated at every step."""
_FLAT = 1e-7
"""Noise with a direction this much thinner than its widest has no density to test, and is taken for Gaussian."""
_BLUR = 0.25
"""The share of the noise's deviation that is Gaussian when it is resampled: enough to join a few dozen residuals."""
_CHANCE_ERRORS, _CHANCE_SHARE = 3, 0.2
"""A lead over the affine map is put down to chance within so many standard errors, and this share of the error."""
_ROUNDING = 1e-9
"""A lead below this share of the spread is rounding error, as where the map is linear and has no noise."""


def _draws(
    mixture: Mixture, budget: int, generator: np.random.Generator
) -> tuple[Matrix, Matrix, Vector, Indices]:
    """Return weighted states, standard normals for their noise, and the mode that each comes from."""
    modes, dim = split(mixture)[0], mixture.dim
    n = max(CHEAP_DRAWS, budget, 2 * len(modes) * _DRAWS_A_STATE * (dim + 1))
    edges = np.rint(np.append(0, np.cumsum(draw_shares(modes))) * n).astype(int)
    draws, weights = shifted_sobol_normals(2 * dim, n, generator), np.empty(n)
    for mode, rows in zip(modes, map(slice, edges, edges[1:]), strict=True):
        points, shares = weighted_draws(mode.mixture, draws[rows, :dim], generator)
        # The noise is matched together with the states, which also removes any chance correlation between them.
        mean, root = mode.mixture.moments
        wanted = np.concatenate([mean, np.zeros(dim)]), np.eye(2 * dim)
        wanted[1][:dim, :dim] = root
        draws[rows] = matched_draws(np.hstack([points, draws[rows, dim:]]), shares, wanted)
        weights[rows] = mode.mass * shares
    labels = np.repeat(np.arange(len(modes)), np.diff(edges))
    return draws[:, :dim], draws[:, dim:], weights / weights.sum(), labels


def _covering(
    points: Matrix, weights: Vector, labels: Indices, size: int, generator: np.random.Generator
) -> tuple[Indices, Vector]:
    """Choose draws to run, each far from the earlier ones, so that the surrogate never extrapolates far.

    Return them, and the mass that lies nearest to each.
    """
    n = len(points)
    centred = points.T - (weights @ points)[:, None]
    located = centred / np.sqrt(np.square(centred) @ weights)[:, None]
    # A light mode needs runs too, so a draw is weighed against the others of its own mode.
    reach = np.minimum(weights * (np.bincount(labels) / np.bincount(labels, weights))[labels], 1.0)
    # A draw's appeal is its reach times its squared distance from the runs, which for one run is one product.
    squares, ones = np.square(located).sum(axis=0), np.ones(n)
    as_run, as_draw = np.vstack([-2 * located, squares, ones]).T, reach * np.vstack([located, ones, squares])
    appeal, rows = _FAR * reach, np.empty(size, dtype=np.intp)
    # Every other run is drawn in proportion to its appeal, which keeps the bulk well sampled too. It is drawn from
    # every few draws only, as a running sum of them all would take longer than the rest.
    for k, (first, level) in enumerate(
        zip(generator.integers(_STRIDE, size=size), generator.random(size), strict=True)
    ):
        row = appeal.argmax()
        if k % 2 == 0 and (below := np.maximum(appeal[first::_STRIDE], 0).cumsum())[-1] > 0:
            row = first + _STRIDE * below.searchsorted(level * below[-1], "right")
        rows[k] = row
        np.minimum(appeal, np.dot(as_run[row], as_draw), out=appeal)
        appeal[row] = -np.inf
    nearest = nearest_of(located.T[rows], located.T, 1)[:, 0]
    return rows, np.bincount(nearest, weights, size) + _LEAST_MASS / size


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


def _is_gaussian(residuals: Matrix) -> bool:
    n, centred = len(residuals), residuals - residuals.mean(axis=0)
    whitened, singular, _ = np.linalg.svd(
        centred / (np.abs(centred).max(axis=0) + 1e-300), full_matrices=False
    )
    if singular[-1] <= _FLAT * singular[0]:
        return True
    # The test's statistic is the same in every whitened frame.
    moments = hermite_moments(np.sqrt(n) * whitened.T, np.full(n, 1 / n))
    return gaussian_p_value(moments, n) > _NOT_GAUSSIAN


def _smoothed(resampled: Matrix, gaussian: Matrix) -> Matrix:
    """Blur resampled residuals with Gaussian draws of the same covariance, which keeps that covariance."""
    return np.sqrt(1 - _BLUR**2) * resampled + _BLUR * gaussian


def _is_linear(surrogate: Surrogate, affine: Expansion | None) -> bool:
    """Say whether an affine map predicts every state about as well as the best surrogate does."""
    if affine is None:
        return False
    best = np.abs(surrogate.expansion.residuals)
    excess = np.abs(affine.residuals) - best
    # The best of many candidates leads a little by chance, even where the map is linear.
    chance = np.minimum(
        _CHANCE_ERRORS * excess.std(axis=0) / np.sqrt(len(excess)), _CHANCE_SHARE * best.mean(axis=0)
    )
    return bool(np.all(excess.mean(axis=0) <= chance + _ROUNDING))


def _hidden_curve(brief: BriefChoice, linear: LinearRuns) -> Surrogate | None:
    """Return a tuned surrogate that beats the affine map, if what seemed to be its noise is a curve after all.

    A map that winds many times within the belief defeats all the untuned fits, and the affine one then ties with them.
    Runs that were pooled agree with a map that has passed this test, and many runs need no tuning to show a curve.
    """
    runs = len(brief.runs[1])
    if not linear.noisy.any() or len(linear.states) > runs or runs > MOST_QUICK_RUNS:
        return None
    tuned = choose_surrogate(*brief.runs)
    return None if tuned is None or _is_linear(tuned, brief.affine) else tuned


@dataclass(frozen=True, eq=False)
class Prediction:
    """Weighted draws of the next state; each mode's rows; its `exact` density, if known; and runs to remember.

    The draws are `smooth` if a surrogate moved them, which cannot break a mode into more than a fit can follow.
    """

    points: Matrix
    weights: Vector
    modes: list[Indices]
    exact: Density | None = None
    linear: LinearRuns | None = None
    smooth: bool = True


def _is_spread(states: Matrix) -> bool:
    try:
        sample_frame(as_samples(states))
    except InputError:
        return False
    return True


def _through_linear(
    density: Density,
    linear: LinearRuns,
    points: Matrix,
    weights: Vector,
    modes: list[Indices],
    normals: Matrix,
    generator: np.random.Generator,
) -> Prediction:
    residuals = linear.residuals
    root = gram_factor(residuals).T / np.sqrt(len(residuals))
    gaussian = not linear.noisy.any() or _is_gaussian(residuals[:, linear.noisy])
    noise = normals @ root.T
    if not gaussian:
        noise = _smoothed(residuals[generator.integers(len(residuals), size=len(points))], noise)
    exact = None
    if gaussian and density.order == 0:
        parts = [
            Component.gaussian(
                linear(part.mean), triangulate(np.hstack([linear.matrix @ part.scale, root]))[0]
            )
            for part in mixture_of(density).components
        ]
        if all(has_full_row_rank(part.scale) for part in parts) and np.ptp(linear.moved, axis=0).all():
            exact = Density(Mixture.of(mixture_of(density).weights, parts), density.names)
    elif not linear.noisy.any() and has_full_row_rank(linear.matrix) and _is_spread(linear.moved):
        mean = density.mean
        exact = Density(mixture_of(density).moved(linear.matrix, linear(mean), mean), density.names)
    return Prediction(linear(points) + noise, weights, modes, exact, linear)


def _scatter(
    surrogate: Surrogate, points: InputPoints, normals: Matrix, generator: np.random.Generator
) -> Matrix:
    """Draw what the surrogate leaves unexplained: the process noise, and its own error."""
    residuals = surrogate.expansion.residuals * surrogate.spread * surrogate.deflation
    gaussian = normals @ gram_factor(residuals * np.sqrt(surrogate.weights[:, None]))
    if _is_gaussian(residuals):
        return gaussian
    return _smoothed(surrogate.scatter(points, generator.integers(2**20, size=len(normals))), gaussian)


def predict(
    density: Density,
    transition: Transition,
    budget: int,
    earlier: LinearRuns | None,
    generator: np.random.Generator,
) -> Prediction:
    """Call the transition on at most `budget` points, and move many more through what that teaches."""
    with blas_threads(1):
        points, normals, weights, labels = _draws(mixture_of(density), budget, generator)
    if budget == len(points):
        rows, masses = np.arange(budget), weights
    else:
        rows, masses = _covering(points, weights, labels, budget, generator)
    moved = _advance(transition, points[rows], generator)
    good = np.all(np.isfinite(moved), axis=1)
    states, moved, masses = points[rows[good]], moved[good], masses[good]
    with blas_threads(1):
        brief = BriefChoice.of(states, moved, masses)
        if brief is None:
            raise InputError("Too few runs of the transition succeeded to predict from. Raise the budget.")
        surrogate = None
        if _is_linear(brief.surrogate, brief.affine):
            linear = LinearRuns(states, moved).joined(earlier)
            surrogate = _hidden_curve(brief, linear)
            if surrogate is None:
                return _through_linear(
                    density, linear, points, weights, rows_by_label(labels), normals, generator
                )
        if budget == len(points):
            return Prediction(moved, masses, rows_by_label(labels[good]), smooth=False)
        surrogate, cheap = surrogate or brief.tuned(), InputPoints(points)
        return Prediction(
            surrogate(cheap) + _scatter(surrogate, cheap, normals, generator), weights, rows_by_label(labels)
        )
