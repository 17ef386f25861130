"""A surrogate too poor to trust, as an aid to counting the runs.

It sorts the inputs into those whose outputs are likely high and likely low, and the runs show how far from each
prediction the truth tends to lie. That sharpens a value. The interval stays that of counting.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from snpcvx._arrays import Array, Indices, Matrix, Vector, squared_distances
from snpcvx.density import Region
from snpcvx.propagation.cheap_draws import CheapDraws
from snpcvx.surrogates.nearest import nearest_of

_ALIKE = 0.4
"""A prediction borrows residuals from this share of the runs: those with the most similar predictions."""
_MOST_ALIKE = 64
"""Or from this many, which show a distribution well enough."""
_LENT = 0.85
"""The share of its size at which a residual is lent. A held-out error is larger than the whole fit's, and too wide a
scatter costs more in a tail than too narrow a one. On eleven rough models, this erred least of 0.7, 0.85 and 1."""
_POWERS = np.linspace(0, 2, 21)
"""The powers of Yeo and Johnson that map the line onto itself."""
_CROWDED = 0.4
"""The outermost runs mark an edge if they span under this share of what the draws lead one to expect. By chance, ten
of them do so about one time in a hundred."""
_SIGNIFICANT = 2.0
"""The runs correct the prediction by nothing within this many standard errors, and nearly in full well beyond."""


@dataclass(frozen=True, eq=False)
class _Symmetry:
    """Yeo and Johnson's transformation of each output. Without it, errors from the long side spill over the short."""

    mean: Vector
    spread: Vector
    powers: Array

    @classmethod
    def of(cls, outputs: Matrix, weights: Vector) -> "_Symmetry":
        """Return the one under which the outputs are likeliest to be Gaussian."""
        mean = weights @ outputs
        spread = np.sqrt(weights @ np.square(outputs - mean))
        plain = cls(mean, np.where(spread > 0, spread, 1.0), _POWERS[:, None, None])
        tried, z = plain(outputs), (outputs - mean) / plain.spread
        variances = weights @ np.square(tried - (weights @ tried)[:, None])
        stretch = (_POWERS[:, None] - 1) * (weights @ (np.sign(z) * np.log1p(np.abs(z))))
        return cls(mean, plain.spread, _POWERS[(stretch - np.log(variances + 1e-300) / 2).argmax(axis=0)])

    def __call__(self, outputs: Matrix) -> Array:
        z = (outputs - self.mean) / self.spread
        return np.sign(z) * special.boxcox1p(np.abs(z), np.where(z < 0, 2 - self.powers, self.powers))

    def undo(self, values: Matrix) -> Matrix:
        sizes = special.inv_boxcox1p(np.abs(values), np.where(values < 0, 2 - self.powers, self.powers))
        return self.mean + self.spread * np.sign(values) * sizes


@dataclass(frozen=True, eq=False)
class Assisted:
    """The cheap draws of an untrusted surrogate, with its held-out errors put back."""

    draws: CheapDraws

    @cached_property
    def _runs(self) -> Indices:
        return np.flatnonzero(self.draws.surrogate.weights)

    @cached_property
    def _symmetry(self) -> _Symmetry:
        surrogate = self.draws.surrogate
        return _Symmetry.of(surrogate.shape.to_smooth(surrogate.outputs), surrogate.weights)

    @cached_property
    def _calibration(self) -> tuple[Vector, Vector, Matrix, Matrix]:
        """The line from a prediction to the mean truth, and each run's place on it and distance from it."""
        surrogate, weights = self.draws.surrogate, self.draws.surrogate.weights[self._runs]
        smooth = surrogate.shape.to_smooth(surrogate.outputs)[self._runs]
        truth, held_out = self._symmetry(smooth), self._symmetry(smooth - surrogate.residuals[self._runs])
        centred = held_out - weights @ held_out
        slope = np.maximum(
            weights @ (centred * truth) / np.maximum(weights @ np.square(centred), 1e-300), 0.0
        )
        intercept = weights @ (truth - slope * held_out)
        return intercept, slope, (expected := intercept + slope * held_out), _LENT * (truth - expected)

    @cached_property
    def _alike(self) -> Indices:
        """For each run, the others whose predictions are most like its own."""
        places = self._calibration[2]
        distances = squared_distances(places, places)
        size = min(int(_ALIKE * len(places)), _MOST_ALIKE)
        return np.argpartition(distances, size)[:, : size + 1]

    @cached_property
    def _outputs(self) -> tuple[Matrix, Matrix]:
        """Likely outputs for each draw, and for each run as many as there are runs like it."""
        surrogate, (intercept, slope, expected, residuals) = self.draws.surrogate, self._calibration
        predicted = intercept + slope * self._symmetry(surrogate.smooth(self.draws.points))
        nearest = nearest_of(expected, predicted, 1)[:, 0]
        lender = self._alike[nearest, self.draws.picks % self._alike.shape[1]]
        at_runs = (expected[:, None] + residuals[self._alike]).reshape(-1, len(slope))
        realistic, undo = surrogate.shape.realistic, self._symmetry.undo
        return realistic(undo(predicted + residuals[lender])), realistic(undo(at_runs))

    @cached_property
    def respects_edges(self) -> bool:
        """Whether the runs thin out at both ends as these draws do. Borrowed errors would spill over a sharp edge."""
        runs, count = self.draws.surrogate.outputs[self._runs], int(np.sqrt(len(self._runs)))
        levels = (np.arange(count + 1) + 1) / (len(runs) + 1)
        for sign in (1, -1):
            seen = np.sort(sign * runs, axis=0)[: count + 1]
            drawn = np.quantile(
                sign * self._outputs[0], levels, axis=0, weights=self.draws.weights, method="inverted_cdf"
            )
            if ((seen[-1] - seen).sum(axis=0) < _CROWDED * (drawn[-1] - drawn).sum(axis=0)).any():
                return False
        return True

    def probability(self, region: Region, /) -> float:
        """Return the draws' share, corrected by how many more runs fell in the region than it leads one to expect."""
        surrogate, (at_draws, at_runs) = self.draws.surrogate, self._outputs
        weights, expected = (
            surrogate.weights[self._runs],
            region.contains(at_runs).reshape(self._alike.shape).mean(axis=1),
        )
        surprises = region.contains(surrogate.outputs[self._runs]) - expected
        excess, variance = weights @ surprises, np.square(weights) @ (expected * (1 - expected))
        correction = excess * max(1 - _SIGNIFICANT**2 * variance / max(excess**2, 1e-300), 0.0)
        return float(np.clip(self.draws.mass(region.contains(at_draws)) + correction, 0, 1))

    def ppf(self, q: float, /) -> float:
        return float(
            np.quantile(self._outputs[0][:, 0], q, weights=self.draws.weights, method="inverted_cdf")
        )
