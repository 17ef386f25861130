"""A Bayesian filter whose belief is a `Density`."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from snpcvx._arrays import Matrix, Seed, Vector, as_count, as_finite, as_floats, as_generator
from snpcvx._errors import InputError, SnpWarning
from snpcvx._limits import check_rows, check_series
from snpcvx._threads import blas_threads
from snpcvx.decisions.prediction import Transition, predicted_draws, weighted_draws
from snpcvx.density import Density
from snpcvx.density.component import inverse_scale
from snpcvx.density.distribution import mix
from snpcvx.density.measurement import as_noise
from snpcvx.density.samples import as_samples
from snpcvx.dynamics.inputs import as_inputs
from snpcvx.dynamics.samplers import sobol_normals
from snpcvx.estimation.draws import fit_draws

Measure = Callable[[Matrix], ArrayLike]

IMPROBABLE = 1e-12
"""A measurement gives a warning if one so far from the prediction has less chance than this."""

_WEIGHTED_DRAWS = 2**13
_MOST_STAGES = 25


class Filter:
    """Track a state through a nonlinear transition and noisy measurements.

    Parameters
    ----------
    initial
        The first belief: a `Density`, or any `inputs` of `simulate`.
    transition
        ``transition(x, rng)`` maps ``(n, d)`` states to the next ones, process noise included.
    budget
        The most states that one `predict` passes to the transition.
    components, order
        The size of the mixture that each refit gives. Three broad Gaussians are added to it, which let the
        filter recover from a surprise.

    Attributes
    ----------
    density
        The current belief.
    log_evidence
        The log-likelihood of all the measurements so far.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> f = Filter([norm()], lambda x, rng: 0.9 * x + rng.normal(0, 0.1, x.shape))
    >>> f.update(1.0, [[1.0]], 1.0).mean.round(6)
    array([0.5])
    """

    def __init__(
        self,
        initial: Any,
        transition: Transition,
        budget: int = 100,
        *,
        components: int = 8,
        order: int = 3,
        rng: Seed = 0,
    ) -> None:
        if not callable(transition):
            raise InputError("The transition must be a function (x, rng) -> x of (n, d) states.")
        self.transition, self._generator = transition, as_generator(rng)
        self._components, self._order = as_count(components, "components", 1), as_count(order, "The order")
        self.density: Density = initial if isinstance(initial, Density) else self._from_inputs(initial)
        check_series(self.density.dim, self._order)
        self.budget = as_count(
            budget, f"The budget for {self.density.dim} states", max(2 * self.density.dim + 2, 8)
        )
        check_rows(self.budget)
        self.log_evidence = 0.0

    def _from_inputs(self, initial: Any) -> Density:
        law = as_inputs(initial, "initial")
        if law.rank < law.dim:
            raise InputError("The initial belief fixes some direction exactly. Give every state some spread.")
        normals = sobol_normals(law.rank, _WEIGHTED_DRAWS, self._generator)
        # Exact first and second moments make a Gaussian come out as it went in.
        normals -= normals.mean(axis=0)
        normals = normals @ inverse_scale(np.linalg.cholesky(normals.T @ normals / len(normals))).T
        return self._refit(law.from_normal(normals), None, None)

    def _refit(self, points: Matrix, weights: Vector | None, names: tuple[str, ...] | None) -> Density:
        fitted = fit_draws(as_samples(points, weights), self._components, self._order, gaussian_within=0.04)
        return Density(fitted._weights, fitted._components, names)

    def predict(self) -> Density:
        """Move the belief one step through the transition, and return it."""
        points, weights = predicted_draws(self.density, self.transition, self.budget, self._generator)
        self.density = self._refit(points, weights, self.density.names)
        return self.density

    def update(self, y: ArrayLike | None, measure: ArrayLike | Measure, noise_cov: ArrayLike) -> Density:
        """Apply Bayes' rule for ``y = measure(x) + noise``, and return the belief.

        `measure` is a matrix, for which the update is exact, or a cheap function from ``(n, d)`` to
        ``(n, m)``. Entries of `y` that are NaN are skipped, as is a `y` of None. A wildly improbable
        measurement gives a warning; it is applied as far as the arithmetic allows.
        """
        if y is None:
            return self.density
        values = np.atleast_1d(as_floats(y, "The measurement"))
        if values.ndim != 1 or np.isinf(values).any():
            raise InputError("A measurement is one finite number a sensor. Use NaN for a missing one.")
        if not (seen := ~np.isnan(values)).any():
            return self.density
        noise = as_noise(noise_cov, len(values))[np.ix_(seen, seen)]
        if callable(measure):
            density, evidence = self._reweight(
                values[seen], lambda x: _measured(measure, x, len(seen))[:, seen], noise
            )
        else:
            shape = (len(values), self.density.dim)
            matrix = as_finite(measure, "The measurement matrix, one row a measured value,", shape)[seen]
            density, evidence = self._exact(values[seen], matrix, noise)
        self.density, self.log_evidence = density, self.log_evidence + evidence
        return density

    def _exact(self, y: Vector, matrix: Matrix, noise: Matrix) -> tuple[Density, float]:
        prior = self.density
        _check_plausible(y - matrix @ prior.mean, matrix @ prior.cov @ matrix.T + noise)
        posterior, evidence = prior._updated(y, matrix, noise)
        if posterior is None:
            return prior, evidence
        kept = np.where(posterior._weights > 1e-30, posterior._weights, 0)
        return mix(kept, posterior._components, prior.names), evidence

    def _reweight(
        self, y: Vector, measure: Callable[[Matrix], Matrix], noise: Matrix
    ) -> tuple[Density, float]:
        """Weight cheap draws by the likelihood; a sharp one is brought in by stages, with a refit after each."""
        factor = np.linalg.cholesky(noise)
        density, left = self.density, 1.0
        evidence = -float(np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum())
        for stage in range(_MOST_STAGES):
            points, weights = weighted_draws(density, _WEIGHTED_DRAWS, self._generator)
            predicted = measure(points)
            # A state at which the measurement is undefined cannot have produced it.
            defined = np.all(np.isfinite(predicted), axis=1)
            if defined.sum() < len(points) / 100:
                raise InputError(
                    "The measurement function gives NaN or infinity at nearly every state. Correct it."
                )
            points, weights, predicted = points[defined], weights[defined], predicted[defined]
            if stage == 0:
                mean = weights @ predicted / weights.sum()
                spread = (predicted - mean).T * weights @ (predicted - mean) / weights.sum()
                _check_plausible(y - mean, spread + noise)
            with np.errstate(over="ignore", invalid="ignore"), blas_threads(1):
                logs = -np.square((y - predicted) @ inverse_scale(factor).T).sum(axis=1) / 2
            if not np.isfinite(logs).all():
                return self.density, -np.inf
            power = _bearable_power(weights, logs - logs.max(), left)
            weights = weights * np.exp(power * (logs - logs.max()))
            evidence += power * logs.max() + np.log(weights.sum())
            density = self._refit(points, weights, density.names)
            if not (left := left - power):
                break
        return density, float(evidence + left * logs.max())

    def __repr__(self) -> str:
        return f"Filter(budget={self.budget}, belief={self.density!r})"


def _measured(measure: Measure, points: Matrix, size: int) -> Matrix:
    values = as_floats(measure(points.copy()), "The measurement function's values")
    if values.shape not in ((len(points), size), *([(len(points),)] if size == 1 else [])):
        raise InputError(
            f"The measurement function returned shape {values.shape} for {len(points):,} states and {size} "
            "measured values. Return one row a state."
        )
    return values.reshape(len(points), size)


def _bearable_power(weights: Vector, logs: Vector, most: float) -> float:
    """Return a power of the likelihood, up to `most`, that leaves a tenth of the effective draws."""

    def effective(power: float) -> float:
        tilted = weights * np.exp(power * logs)
        return float(tilted.sum() ** 2 / max(tilted @ tilted, 1e-300))

    power, enough = most, effective(0.0) / 10
    while effective(power) < enough:
        power /= 2
    return power


def _check_plausible(innovation: Vector, covariance: Matrix) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        distance = np.hypot.reduce(inverse_scale(np.linalg.cholesky(covariance)) @ innovation, initial=0.0)
    if not distance < np.sqrt(special.chdtri(len(innovation), IMPROBABLE)):
        warnings.warn(
            f"The measurement lies {distance:.3g} deviations from its prediction, so it or the model is wrong. "
            "Pass NaN to skip it, or raise noise_cov.",
            SnpWarning,
            stacklevel=4,
        )
