"""A density for many cheap draws, as from a surrogate or a filter, where there is nothing to cross-validate."""

from dataclasses import replace

import numpy as np

from snpcvx._threads import blas_threads
from snpcvx.density import Density
from snpcvx.density.component import Component
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Samples, sample_frame
from snpcvx.estimation.folds import prepare
from snpcvx.estimation.gaussian_mixture import grow
from snpcvx.estimation.selection import guarded
from snpcvx.estimation.snp_mixture import SnpMixtureFitter
from snpcvx.hermite.indices import count

_MOST_COEFFICIENTS = 40
"""In each component. With many components, longer series cost more in every later question than they gain."""
_OVERLAP = 0.1
"""The share of a cluster's longest variance that thickens it. More gives smoother seams, and a looser density."""


def fit_draws(samples: Samples, components: int, order: int = 4, *, gaussian_within: float = 3e-3) -> Density:
    """Fit a guarded mixture, whose order is lowered in many dimensions.

    If the draws' Hermite moments are all below `gaussian_within`, the result is their Gaussian.
    """
    with blas_threads(1):
        folds = prepare(samples, np.random.default_rng(0), validate=False)
        if np.abs(np.concatenate(folds.hermite_moments())).max() < gaussian_within:
            return Density(Mixture.of([1.0], [Component.gaussian(*sample_frame(samples))]), samples.names)
        clusters = next(grow(folds, [components], steps=6))
        # Thin clusters share out the points along sharp borders, where their densities would dip and bias the
        # probabilities. Thickening them for the share-out alone makes neighbours overlap.
        to_columns = folds.to_columns
        longest = np.linalg.eigvalsh(to_columns @ clusters.covariances @ to_columns.T)[..., -1, None, None]
        from_columns = np.linalg.inv(to_columns)
        clusters = replace(
            clusters, covariances=clusters.covariances + _OVERLAP * longest * (from_columns @ from_columns.T)
        )
        order = max(k for k in range(order + 1) if count(folds.dim, k) <= _MOST_COEFFICIENTS)
        mixture = (
            SnpMixtureFitter(folds, clusters, [0]).fit(order if order > 2 else 0, 0.5, sweeps=1).mixture(0)
        )
    return folds.in_user_frame(guarded(mixture, folds), samples.names)
