"""A Bayesian filter whose belief is a `Density`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from snpcvx._arrays import Indices, Matrix, Seed, Vector, as_count, as_finite, as_floats, as_generator
from snpcvx._errors import InputError, SnpWarning
from snpcvx._limits import check_rows, check_series
from snpcvx.density import Density
from snpcvx.density.distribution import mixture_of
from snpcvx.density.measurement import as_noise
from snpcvx.density.samples import Names, as_names, as_samples, by_name, sample_frame
from snpcvx.filtering.linear import LinearRuns
from snpcvx.filtering.matching import matched_draws
from snpcvx.filtering.modes import joined, with_guards
from snpcvx.filtering.prediction import Transition, predict
from snpcvx.filtering.refit import Refit
from snpcvx.filtering.sensor import Reading, as_periods, wrap_size
from snpcvx.filtering.updating import (
    WEIGHTED_DRAWS,
    Cloud,
    Posterior,
    Reweighting,
    exact_update,
    linear_distances,
    linear_images,
)
from snpcvx.simulation.inputs import as_inputs
from snpcvx.simulation.samplers import sobol_normals

Measure = Callable[[Matrix], ArrayLike]

_IMPROBABLE = 1e-12
"""A measurement gives a warning if one so far from the prediction has less chance than this."""

_SKIPPED_BEYOND = 30.0


class Filter:
    """Track a state through a nonlinear transition and noisy measurements.

    Parameters
    ----------
    initial : Density, distribution, or list or dict of distributions
        The first belief, in d dimensions: a `Density`, or any `inputs` of `simulate`, such as a list of
        independent SciPy distributions. A dict's keys name the states.
    transition : callable
        ``transition(x, rng)`` maps ``(n, d)`` states to the next ones, process noise included.
    budget : int
        The most states that one `predict` passes to the transition.
    components, order : int
        The size of the mixture that each refit gives to the heaviest mode. Lighter modes get fewer components,
        and at least one each. An update raises the number up to eightfold for a shape that needs it, such as a
        ring. Three broad Gaussians are added, which let the filter recover from a surprise.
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
        self._fit = Refit(as_count(components, "components", 1), as_count(order, "The order"))
        self._needed = self._fit.components
        self.density: Density = initial if isinstance(initial, Density) else self._from_inputs(initial)
        check_series(self.density.dim, self._fit.order)
        self.budget = as_count(
            budget, f"The budget for {self.density.dim} states", max(2 * self.density.dim + 2, 8)
        )
        check_rows(self.budget)
        self.log_evidence, self._skipped = 0.0, 0
        self._linear: LinearRuns | None = None
        self._drawn: tuple[Density, Sequence[Cloud]] = (self.density, ())

    def _from_inputs(self, initial: Any) -> Density:
        law = as_inputs(initial, "initial")
        if law.rank < law.dim:
            raise InputError("The initial belief fixes some direction exactly. Give every state some spread.")
        normals = sobol_normals(law.rank, WEIGHTED_DRAWS, self._generator)
        # Exact first and second moments make a Gaussian come out as it went in.
        normals = matched_draws(
            normals, np.full(len(normals), 1 / len(normals)), (np.zeros(law.rank), np.eye(law.rank))
        )
        weights = np.full(len(normals), 1 / len(normals))
        names = as_names(law.names, law.dim) if isinstance(initial, Mapping) else None
        return self._refit(law.from_normal(normals), weights, [np.arange(len(normals))], names)

    def _refit(
        self, points: Matrix, weights: Vector, modes: Sequence[Indices], names: Names, *, smooth: bool = False
    ) -> Density:
        # This is asked for only if some mode is flat, and then refuses a cloud that is flat as a whole.
        scale = cache(lambda: sample_frame(as_samples(points, weights))[1])
        # A shape that took more components in the last update takes them through the transition too.
        refit = replace(self._fit, components=max(self._fit.components, self._needed), seeks_peaks=not smooth)
        fitted = refit([(points.take(rows, axis=0), weights[rows]) for rows in modes], scale)
        return Density(with_guards(joined(fitted), fitted[0].moments if len(fitted) == 1 else None), names)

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
            self.density = moved.exact or self._refit(
                moved.points, moved.weights, moved.modes, self.density.names, smooth=moved.smooth
            )
        except InputError as error:
            raise InputError(
                "After the transition, some state is constant or follows exactly from the others, so there is no "
                "density. Add a little process noise to it, or leave it out of the state."
            ) from error
        self._linear, self._needed = moved.linear, min(self._needed, self.density.n_components)
        return self.density

    def update(
        self,
        y: ArrayLike | None,
        measure: ArrayLike | Measure,
        noise_cov: ArrayLike,
        *,
        period: float | Sequence[float | None] | None = None,
    ) -> Density:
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
        period : float, or sequence of m floats or None, optional
            For values on a circle: ``2 * np.pi`` for radians, 360 for degrees. `y` and the prediction are then
            compared up to whole periods. Give one for all the values, or one or None for each. A function that
            wraps within the belief and has no period gives a warning.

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
        >>> heading = snp.Filter([norm(358, 2)], lambda x, rng: x)
        >>> heading.update(4.0, [[1.0]], 4.0, period=360).mean.round(6)
        array([361.])
        """
        if y is None:
            return self.density
        values = np.atleast_1d(as_floats(y, "The measurement"))
        if values.ndim != 1 or np.isinf(values).any():
            raise InputError("A measurement is one finite number a sensor. Use NaN for a missing one.")
        periods = as_periods(period, len(values))
        if not (seen := ~np.isnan(values)).any():
            return self.density
        reading = Reading.of(
            values[seen], as_noise(noise_cov, len(values))[np.ix_(seen, seen)], periods[seen]
        )
        prior = mixture_of(self.density)
        earlier = self._drawn[1] if self._drawn[0] is self.density else []
        if callable(measure):

            def function(x: Matrix) -> Matrix:
                return _measured(measure, x, len(seen))[:, seen]

            draws = Reweighting(prior, earlier, function, reading, self._generator)
            _warn_of_wraps(function, draws, np.flatnonzero(seen), reading)
            if self._accepts(*draws.distances(), len(reading.y)):
                self._keep(draws.posterior(self._fit))
            return self.density
        matrix = as_finite(
            by_name(measure, self.density.names),
            "The measurement matrix, one row a measured value,",
            (len(values), self.density.dim),
        )[seen]
        if not self._accepts(*linear_distances(prior, matrix, reading), len(reading.y)):
            return self.density
        if (images := linear_images(prior, matrix, reading)) is None:
            draws = Reweighting(prior, earlier, lambda x: x @ matrix.T, reading, self._generator)
            self._keep(draws.posterior(self._fit))
        elif exact := exact_update(images, matrix, reading.noise):
            self._keep(exact)
        return self.density

    def _keep(self, posterior: Posterior) -> None:
        self.density = Density(posterior.mixture, self.density.names)
        self.log_evidence += posterior.log_evidence
        self._drawn, self._needed = (self.density, posterior.clouds), posterior.needed or self._needed

    def _accepts(self, nearest: float, overall: float, size: int) -> bool:
        """Warn of a measurement far from every mode, and say whether to apply it.

        One that falls between the modes is applied, as the guards cover that ground.
        """
        distance = min(nearest, overall)
        self._skipped = 0 if distance < _SKIPPED_BEYOND else self._skipped + 1
        # Several in a row mean that the belief is wrong and not the sensor; past 1e9 it would lose all its digits.
        accepted = bool(self._skipped == 0 or (self._skipped > 2 and distance < 1e9))
        if not nearest < np.sqrt(special.chdtri(size, _IMPROBABLE)):
            warnings.warn(
                f"The measurement lies {nearest:.3g} deviations from its prediction, and was "
                f"{'applied' if accepted else 'skipped'}. Check the sensor, the model and noise_cov.",
                SnpWarning,
                stacklevel=3,
            )
        return accepted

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


def _warn_of_wraps(
    function: Callable[[Matrix], Matrix], draws: Reweighting, places: Indices, reading: Reading
) -> None:
    """Warn of the first value that has no period, and wraps within some mode."""
    for column in np.flatnonzero(reading.periods == 0).tolist():

        def entry(x: Matrix, column: int = column) -> Vector:
            return function(x)[:, column]

        for cloud, predicted in draws.measured:
            if not cloud.is_guard and (
                jump := wrap_size(entry, cloud.points, cloud.weights, predicted[:, column], reading.y[column])
            ):
                warnings.warn(
                    f"Measured value {places[column]} (counting from 0) jumps by {jump:.6g} within the belief, as an "
                    "angle does where it wraps, so states across the jump seem far from it. If it is periodic, "
                    "pass period= to update: 2 * np.pi for radians, 360 for degrees.",
                    SnpWarning,
                    stacklevel=3,
                )
                return
