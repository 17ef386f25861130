"""Many cheap draws pushed through a surrogate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from snpcvx._arrays import Indices, Mask, Matrix, Vector
from snpcvx._threads import blas_threads
from snpcvx.density import Region
from snpcvx.estimation.intervals import unseen_weight
from snpcvx.simulation.samplers import density_ratio, sobol_normals, widening
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Forecast, Surrogate

_WEIGHT_VARIANCE = 1.6
"""The mean square of the draws' weights. A larger one reaches farther into the tails, at the bulk's expense."""
_PILOT = 2**10
"""Enough draws to find the directions in which the outputs change."""
_BLOCKS = 8
"""The draws are counted in so many parts, whose differences show the noise of the count."""


class Law(Protocol):
    """Inputs as a function of standard normals."""

    @property
    def rank(self) -> int: ...

    @property
    def slow(self) -> bool: ...

    @property
    def discrete(self) -> tuple[bool, ...]: ...

    def from_normal(self, u: Matrix, /) -> Matrix: ...


def for_fitting(points: InputPoints, law: Law) -> InputPoints:
    """Hide the normals if an input is discrete: in them, runs at different levels would pass for neighbours."""
    return InputPoints(points.inputs) if any(law.discrete) else points


def cheap_points(
    law: Law, n: int, generator: np.random.Generator, rotation: Matrix | None = None
) -> tuple[InputPoints, Vector]:
    """Return Sobol points that reach well into the tails, and their importance weights, which sum to 1."""
    width = widening(law.rank, _WEIGHT_VARIANCE)
    normals = width * sobol_normals(law.rank, n, generator)
    if rotation is not None:
        normals = normals @ rotation.T
    weights = 1 / density_ratio(normals, width)
    return InputPoints(law.from_normal(normals), normals), weights / weights.sum()


@dataclass(frozen=True, eq=False)
class CheapDraws:
    """A surrogate's outputs at weighted Sobol points."""

    surrogate: Surrogate
    points: InputPoints
    weights: Vector
    picks: Indices

    @classmethod
    def through(cls, surrogate: Surrogate, law: Law, n: int, seed: int) -> "CheapDraws":
        generator = np.random.default_rng(seed)
        # Sobol points are most even along their first axes, so those go where the outputs change most.
        pilot, weights = cheap_points(law, _PILOT, generator)
        assert pilot.normals is not None
        with blas_threads(1):
            slopes = pilot.normals.T * weights @ np.arctan(surrogate.expansion(surrogate.view(pilot)))
        points, weights = cheap_points(law, n, generator, np.linalg.svd(slopes)[0])
        return cls(surrogate, points, weights, generator.integers(2**20, size=n))

    @cached_property
    def forecast(self) -> Forecast:
        with blas_threads(1):
            return self.surrogate.forecast(self.points, self.picks)

    @property
    def outputs(self) -> Matrix:
        return self.forecast.outputs

    def probability(self, region: Region) -> float:
        return self.mass(region.contains(self.outputs))

    def mass(self, chosen: Mask) -> float:
        return 1.0 if chosen.all() else min(float(self.weights @ chosen), 1.0)

    def ppf(self, q: float) -> float:
        return float(np.quantile(self.outputs[:, 0], q, weights=self.weights, method="inverted_cdf"))

    def noise(self, chosen: Mask, margin: Vector, tail: float) -> float:
        """Return how far the mass of the chosen draws may be from that of all such inputs, but for a chance `tail`."""
        if self.weights @ chosen > 0.5:
            chosen, margin = ~chosen, -margin
        parts = (self.weights * chosen).reshape(_BLOCKS, -1).sum(axis=1) / self.weights.reshape(
            _BLOCKS, -1
        ).sum(axis=1)
        spread = -special.stdtrit(_BLOCKS - 1, tail) * parts.std(ddof=1) / np.sqrt(_BLOCKS)
        # The parts show little of the noise if a rare region holds only a few draws, or none.
        return float(spread - np.log(tail) * unseen_weight(self.weights, self.weights, chosen, margin))
