"""Protection against stray samples for the peers, so that `estimate` does not lead by its guards alone."""

from collections.abc import Callable

import numpy as np

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx.density import Density, Region
from snpcvx.density.component import LOG_2PI, Component, inverse_scale, log_sum
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import as_samples, sample_frame

LogPdf = Callable[[Matrix], Vector]

_PRIOR_SAMPLES = {1.0: 0.3, 2.5: 0.1, 5.0: 1e-2, 12.0: 1e-3, 100.0: 1e-5}
"""The widths of the broad Gaussians, in deviations, and the samples that each is credited with before any stray is
seen. They include the widths of `estimate`'s guards, and none is credited with less than it is there."""
_STEPS = 30
"""Steps of EM for the weights, which gain under a thousandth of a nat after these."""
_LEAST_REST = 1e-12
"""The least share of the variance that is left without one sample. Of d + 1 samples, the others have none."""


def _left_out_logpdfs(samples: Matrix, mean: Vector, scale: Matrix) -> Matrix:
    """Return each broad Gaussian's log-density at each sample, had it been fitted to the others.

    Scored on their own samples, they would take weight from a fit that is scored on held-out ones.
    """
    n, dim = samples.shape
    leverage = np.square((samples - mean) @ inverse_scale(scale).T).sum(axis=1) / (n - 1)
    rest, variances = np.maximum(1 - leverage, _LEAST_REST), np.square(list(_PRIOR_SAMPLES))[:, None]
    log_volume = np.log(np.diag(scale)).sum() + (np.log(rest) + dim * np.log(variances * n / (n - 1))) / 2
    return -(n * leverage / (rest * variances) + dim * LOG_2PI) / 2 - log_volume


class Protection:
    """Mixes a fit with broad Gaussians about its samples, in the shares that its held-out samples prefer."""

    def __init__(self, samples: Matrix) -> None:
        mean, scale = sample_frame(as_samples(samples))
        self._parts = [Component.gaussian(mean, width * scale) for width in _PRIOR_SAMPLES]
        self._broad = _left_out_logpdfs(samples, mean, scale)
        self._prior = np.array([0.0, *_PRIOR_SAMPLES.values()]) / len(samples)
        self.least_shares = np.r_[1 - self._prior.sum(), self._prior[1:]]

    def _broad_logpdfs(self, points: Matrix) -> Matrix:
        return np.array([part.logpdf(points) for part in self._parts])

    def weigh(self, rows: Indices, held_out: Vector) -> tuple[float, Vector]:
        """Return the best mean log-density and its shares, the fit's first, from the fit's at held-out `rows`."""
        logs = np.vstack([held_out, self._broad[:, rows]])
        top = logs.max(axis=0)
        densities = np.exp(np.maximum(logs - top, -200))
        shares = self.least_shares
        for _ in range(_STEPS):
            shares = shares * (densities @ (1 / (shares @ densities))) / len(rows) + self._prior
            shares /= shares.sum()
        return float((np.log(shares @ densities) + top).mean()), shares

    def mass_with(self, mass: Callable[[Region], float], shares: Vector) -> Callable[[Region], float]:
        """Return the probability under a fit and the broad Gaussians, in the shares that `weigh` gave."""
        broad = Density(Mixture.of(shares[1:], self._parts), None)
        return lambda region: float(shares[0] * mass(region) + (1 - shares[0]) * broad.probability(region))

    def added_to(self, logpdf: LogPdf, shares: Vector) -> LogPdf:
        """Return the log-density of a fit and the broad Gaussians, in the shares that `weigh` gave."""
        # The share of a fit that loses to a Gaussian at every row underflows.
        logs = np.log(np.maximum(shares, np.finfo(float).tiny))[:, None]
        return lambda x: log_sum(np.vstack([logpdf(x), self._broad_logpdfs(x)]) + logs)
