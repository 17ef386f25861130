"""Many cheap draws pushed through a surrogate: their density, and probabilities with the surrogate's error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from snpcvx._arrays import Indices, Matrix, Vector
from snpcvx._threads import blas_threads
from snpcvx.density import Density, Region
from snpcvx.density.samples import Names, as_samples
from snpcvx.estimation.draws import fit_draws
from snpcvx.simulation.samplers import density_ratio, sobol_normals, widening
from snpcvx.surrogates.choice import InputPoints, Surrogate

_DOUBTED = 2**16
_FITTED = 2**14
_BLOCKS = 8


class Law(Protocol):
    """Inputs as a function of standard normals."""

    @property
    def rank(self) -> int: ...

    @property
    def slow(self) -> bool: ...

    def from_normal(self, u: Matrix, /) -> Matrix: ...


def cheap_points(
    law: Law, n: int, generator: np.random.Generator, rotation: Matrix | None = None
) -> tuple[InputPoints, Vector]:
    """Return Sobol points that reach well into the tails, and their importance weights."""
    width = widening(law.rank, 1.6)
    normals = width * sobol_normals(law.rank, n, generator)
    if rotation is not None:
        normals = normals @ rotation.T
    return InputPoints(law.from_normal(normals), normals), 1 / density_ratio(normals, width)


@dataclass(frozen=True, eq=False)
class CheapDraws:
    """A surrogate's outputs at weighted Sobol points, each prefix of which is a sample in its own right."""

    surrogate: Surrogate
    points: InputPoints
    weights: Vector
    picks: Indices

    @classmethod
    def through(cls, surrogate: Surrogate, law: Law, generator: np.random.Generator) -> "CheapDraws":
        # Sobol points are most even along their first axes, so those go where the outputs change most.
        pilot, weights = cheap_points(law, 2**10, generator)
        assert pilot.normals is not None
        slopes = (
            pilot.normals.T * weights @ np.arctan((surrogate(pilot) - surrogate.offset) / surrogate.spread)
        )
        n = 2**15 if law.slow else 2**18
        points, weights = cheap_points(law, n, generator, np.linalg.svd(slopes)[0])
        return cls(surrogate, points, weights, generator.integers(2**20, size=n))

    @cached_property
    def outputs(self) -> Matrix:
        return self._predict(slice(None))

    def _predict(self, rows: slice) -> Matrix:
        with blas_threads(1):
            outputs = self.surrogate(self.points[rows])
        if self.surrogate.expansion.smoothing >= 0.5 and self.surrogate.error > 1e-6:
            # What a smoothing fit leaves over is scatter that the model has and the surrogate lacks.
            outputs += self.surrogate.scatter(self.points[rows], self.picks[rows])
        return self.surrogate.saturate(self.points[rows], outputs)

    def density(self, names: Names) -> Density:
        samples = as_samples(self._predict(slice(_FITTED)), self.weights[:_FITTED])
        fitted = fit_draws(samples, 16 if samples.points.shape[1] == 1 else 96)
        return replace(fitted, names=names)

    def probability(self, region: Region, level: float) -> tuple[float, float, float]:
        """Return the mass in a region, and the limits that follow if every doubtful point errs the same way."""
        z = float(special.ndtri((1 + level) / 2))
        held = self.weights * region.contains(self.outputs)
        value = float(held.sum() / self.weights.sum())
        parts = held.reshape(_BLOCKS, -1).sum(axis=1) / self.weights.reshape(_BLOCKS, -1).sum(axis=1)
        noise = special.stdtrit(_BLOCKS - 1, (1 + level) / 2) * parts.std(ddof=1) / np.sqrt(_BLOCKS)
        rows = slice(_DOUBTED)
        margin, error = self.surrogate.doubt(self.points[rows], self.outputs[rows], region)
        doubtful = self.weights[rows] / self.weights[rows].sum() * (np.abs(margin) < z * error)
        low, high = value - doubtful[margin >= 0].sum() - noise, value + doubtful[margin < 0].sum() + noise
        return value, max(float(low), 0.0), min(float(high) + 1e-3 * z * z / len(held), 1.0)
