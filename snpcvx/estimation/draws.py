"""A density for many cheap draws, as from a surrogate or a filter, where there is nothing to cross-validate."""

from dataclasses import replace

import numpy as np

from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.density.component import Component
from snpcvx.density.distribution import mix
from snpcvx.density.samples import Samples, sample_frame
from snpcvx.estimation.frames import grow
from snpcvx.estimation.selection import guarded
from snpcvx.estimation.series import SeriesFitter
from snpcvx.estimation.training import prepare
from snpcvx.hermite.indices import count

_MOST_COEFFICIENTS = 40
_OVERLAP = 0.1


def fit_draws(samples: Samples, components: int, order: int = 4, *, gaussian_within: float = 3e-3) -> Density:
    """Fit a guarded mixture, whose order is lowered in many dimensions.

    If the draws' Hermite moments are all below `gaussian_within`, the result is their Gaussian.
    """
    with blas_threads(1):
        training = prepare(samples, np.random.default_rng(0), validate=False)
        if np.abs(np.concatenate(training.hermite_moments())).max() < gaussian_within:
            return mix([1.0], [Component.gaussian(*sample_frame(samples))], samples.names)
        frames = next(grow(training, [components], steps=6))
        # Thin clusters share out the points along sharp borders, where their densities would dip and bias the
        # probabilities. Thickening them for the share-out alone makes neighbours overlap.
        to_columns = training.to_columns
        longest = np.linalg.eigvalsh(to_columns @ frames.covariances @ to_columns.T)[..., -1, None, None]
        from_columns = np.linalg.inv(to_columns)
        frames = replace(
            frames, covariances=frames.covariances + _OVERLAP * longest * (from_columns @ from_columns.T)
        )
        order = max(k for k in range(order + 1) if count(training.dim, k) <= _MOST_COEFFICIENTS)
        density = SeriesFitter(training, frames, [0]).fit(order if order > 2 else 0, 0.5, sweeps=1).density(0)
    return training.in_user_frame(guarded(density, training), samples.names)
