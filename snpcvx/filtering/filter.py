"""A Bayesian filter whose belief is a `Density`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from snpcvx._arrays import Matrix, Seed, Vector, as_count, as_finite, as_floats, as_generator
from snpcvx._errors import InputError, SnpWarning
from snpcvx._limits import check_rows, check_series
from snpcvx.density import Density
from snpcvx.density.component import inverse_scale
from snpcvx.density.distribution import mixture_of
from snpcvx.density.measurement import Measurement, as_noise
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Names, as_samples, by_name, effective_size, sample_frame
from snpcvx.estimation.draws import fit_draws
from snpcvx.filtering.linear import LinearRuns
from snpcvx.filtering.matching import matched_draws, matched_mixture
from snpcvx.filtering.prediction import Transition, predict, weighted_draws
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.samplers import sobol_normals

Measure = Callable[[Matrix], ArrayLike]

_IMPROBABLE = 1e-12
"""A measurement gives a warning if one so far from the prediction has less chance than this."""

_SKIPPED_BEYOND = 30.0
_WEIGHTED_DRAWS = 2**13
_MOST_STAGES = 25


class Filter:
    """Track a state through a nonlinear transition and noisy measurements.

    Parameters
    ----------
    initial : Density, distribution or list of distributions
        The first belief, in d dimensions: a `Density`, or any `inputs` of `simulate`, such as a list of
        independent SciPy distributions.
    transition : callable
        ``transition(x, rng)`` maps ``(n, d)`` states to the next ones, process noise included.
    budget : int
        The most states that one `predict` passes to the transition.
    components, order : int
        The size of the mixture that each refit gives. Three broad Gaussians are added to it, which let the
        filter recover from a surprise.
    rng : int, numpy.random.Generator or None
        Seeds the filter's draws, and the generator that the transition receives.

    Attributes
    ----------
    density
        The current belief.
    log_evidence
        The log-likelihood of all the measurements so far.

    Examples
    --------
    >>> from scipy.stats import norm
    >>> import snpcvx as snp
    >>> f = snp.Filter([norm()], lambda x, rng: 0.9 * x + rng.normal(0, 0.1, x.shape))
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
        self.log_evidence, self._skipped = 0.0, 0
        self._linear: LinearRuns | None = None

    def _from_inputs(self, initial: Any) -> Density:
        law = as_inputs(initial, "initial")
        if law.rank < law.dim:
            raise InputError("The initial belief fixes some direction exactly. Give every state some spread.")
        normals = sobol_normals(law.rank, _WEIGHTED_DRAWS, self._generator)
        # Exact first and second moments make a Gaussian come out as it went in.
        normals = matched_draws(
            normals, np.full(len(normals), 1 / len(normals)), (np.zeros(law.rank), np.eye(law.rank))
        )
        return self._refit(law.from_normal(normals), None, None)

    def _refit(self, points: Matrix, weights: Vector | None, names: Names) -> Density:
        samples = as_samples(points, weights)
        fitted = fit_draws(samples, self._components, self._order, gaussian_within=0.04)
        # A fit is a little wider than its draws, which would compound over the steps.
        return Density(matched_mixture(mixture_of(fitted), sample_frame(samples)), names)

    def predict(self) -> Density:
        """Move the belief one step through the transition.

        Returns
        -------
        Density
            The new belief, which is also kept as `density`.

        Examples
        --------
        >>> from scipy.stats import norm
        >>> import snpcvx as snp
        >>> f = snp.Filter([norm(1, 1)], lambda x, rng: 2 * x)
        >>> belief = f.predict()
        >>> belief.mean.round(2), belief.cov.round(2)
        (array([2.]), array([[4.]]))
        """
        moved = predict(self.density, self.transition, self.budget, self._linear, self._generator)
        try:
            self.density = moved.exact or self._refit(moved.points, moved.weights, self.density.names)
        except InputError as error:
            raise InputError(
                "After the transition, some state is constant or follows exactly from the others, so there is no "
                "density. Add a little process noise to it, or leave it out of the state."
            ) from error
        self._linear = moved.linear
        return self.density

    def update(self, y: ArrayLike | None, measure: ArrayLike | Measure, noise_cov: ArrayLike) -> Density:
        """Apply Bayes' rule for ``y = measure(x) + noise``, with Gaussian noise.

        A wildly improbable measurement gives a warning, and beyond 30 deviations it is skipped unless the two
        before it were.

        Parameters
        ----------
        y : array_like, shape (m,), or None
            The measured values. Entries that are NaN are skipped, as is a `y` of None.
        measure : array_like, shape (m, d), or callable
            A matrix, for which the update is exact, or a cheap function from ``(n, d)`` to ``(n, m)``.
        noise_cov : float or array_like, shape (m, m) or (m,)
            The noise's covariance: a matrix, its diagonal, or one variance.

        Returns
        -------
        Density
            The new belief, which is also kept as `density`. The measurement's term is added to
            `log_evidence`.

        Examples
        --------
        >>> from scipy.stats import norm
        >>> import snpcvx as snp
        >>> f = snp.Filter([norm()], lambda x, rng: x)
        >>> f.update([4.0], [[1.0]], 3.0).mean.round(6)  # Kalman's gain is 1 / (1 + 3).
        array([1.])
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
            matrix = as_finite(
                by_name(measure, self.density.names),
                "The measurement matrix, one row a measured value,",
                shape,
            )[seen]
            density, evidence = self._exact(values[seen], matrix, noise)
        self.density, self.log_evidence = density, self.log_evidence + evidence
        return density

    def _accepts(self, innovation: Vector, covariance: Matrix) -> bool:
        """Warn of a wildly improbable measurement, and say whether to apply it."""
        with np.errstate(over="ignore", invalid="ignore"):
            distance = np.hypot.reduce(
                inverse_scale(np.linalg.cholesky(covariance)) @ innovation, initial=0.0
            )
        self._skipped = 0 if distance < _SKIPPED_BEYOND else self._skipped + 1
        # Several in a row mean that the belief is wrong and not the sensor; past 1e9 it would lose all its digits.
        accepted = bool(self._skipped == 0 or (self._skipped > 2 and distance < 1e9))
        if not distance < np.sqrt(special.chdtri(len(innovation), _IMPROBABLE)):
            warnings.warn(
                f"The measurement lies {distance:.3g} deviations from its prediction, and was "
                f"{'applied' if accepted else 'skipped'}. Check the sensor, the model and noise_cov.",
                SnpWarning,
                stacklevel=4,
            )
        return accepted

    def _exact(self, y: Vector, matrix: Matrix, noise: Matrix) -> tuple[Density, float]:
        prior = self.density
        if not self._accepts(y - matrix @ prior.mean, matrix @ prior.cov @ matrix.T + noise):
            return prior, 0.0
        posterior, evidence = mixture_of(prior).reweighted(Measurement.of(y, matrix, noise, prior.dim).apply)
        if posterior is None:
            return prior, 0.0
        kept = np.where(posterior.weights > 1e-30, posterior.weights, 0)
        return Density(Mixture.of(kept, posterior.components), prior.names), evidence

    def _draws(self, proposal: Density, measure: Callable[[Matrix], Matrix]) -> tuple[Matrix, Vector, Matrix]:
        points, weights = weighted_draws(proposal, _WEIGHTED_DRAWS, self._generator)
        predicted = measure(points)
        # A state at which the measurement is undefined cannot have produced it.
        defined = np.all(np.isfinite(predicted), axis=1)
        if defined.sum() < len(points) / 100:
            raise InputError(
                "The measurement function gives NaN or infinity at nearly every state. Correct it."
            )
        return points[defined], weights[defined], predicted[defined]

    def _reweight(
        self, y: Vector, measure: Callable[[Matrix], Matrix], noise: Matrix
    ) -> tuple[Density, float]:
        """Weight cheap draws by the likelihood. For a sharp one, refits to its lower powers propose the draws."""
        prior, factor = self.density, np.linalg.cholesky(noise)
        points, weights, predicted = self._draws(prior, measure)
        mean = weights @ predicted / weights.sum()
        spread = (predicted - mean).T * weights @ (predicted - mean) / weights.sum()
        if not self._accepts(y - mean, spread + noise):
            return prior, 0.0
        logs, power = np.log(np.maximum(weights, 1e-300)), 0.0
        for _ in range(_MOST_STAGES):
            fit = -np.square((y - predicted) @ inverse_scale(factor).T).sum(axis=1) / 2
            evidence = special.logsumexp(logs + fit) - np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()
            power = _next_power(logs, fit, power)
            density = self._refit(points, special.softmax(logs + power * fit), prior.names)
            if power == 1:
                break
            points, weights, predicted = self._draws(density, measure)
            logs = np.log(np.maximum(weights, 1e-300)) + prior.logpdf(points) - density.logpdf(points)
        return density, float(evidence)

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


def _next_power(logs: Vector, fit: Vector, power: float) -> float:
    """Return a higher power of the likelihood, up to 1, that leaves an eighth of the effective draws."""

    def effective(exponent: float) -> float:
        return effective_size(special.softmax(logs + exponent * fit))

    step, enough = 1 - power, effective(power) / 8
    while effective(power + step) < enough:
        step /= 2
    return 1.0 if step == 1 - power else power + step
