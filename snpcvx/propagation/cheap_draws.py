"""Many cheap draws pushed through a surrogate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from snpcvx._arrays import Indices, Mask, Matrix, Vector
from snpcvx._threads import blas_threads
from snpcvx.density import Region
from snpcvx.density.regions import signed_distance
from snpcvx.estimation.intervals import unseen_weight
from snpcvx.estimation.inversion import Ladder
from snpcvx.propagation.aiming import Margin, descend, proposal_for
from snpcvx.simulation.samplers import density_ratio, sobol_normals, widening
from snpcvx.surrogates.points import InputPoints
from snpcvx.surrogates.surrogate import Forecast, Surrogate

_WEIGHT_VARIANCE = 1.6
"""The mean square of the draws' weights. A larger one reaches farther into the tails, at the bulk's expense."""
_PILOT = 2**10
"""Enough draws to find the directions in which the outputs change."""
_MARGINAL_POOL = 2**11
"""Enough draws to find polynomials of degree 14 that are nearly orthogonal under an input's law."""
_RARE, _NOTABLE_NOISE = 0.02, 0.004
"""Draws are aimed at a region below this probability, if the standard error of its count is above this share of it."""
_NOISE_IN_DOUBT = 0.02
"""And above this share of the part that the surrogate's own error leaves in doubt, which no draws can mend."""
_AIMED = 4
"""Aimed draws join the plain ones, as one to every so many."""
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

    @property
    def names(self) -> tuple[str | None, ...]: ...

    def from_normal(self, u: Matrix, /) -> Matrix: ...


def for_fitting(points: InputPoints, law: Law) -> InputPoints:
    """Hide the normals if an input is discrete: in them, runs at different levels would pass for neighbours."""
    return InputPoints(points.inputs) if any(law.discrete) else points


def marginal_pool(law: Law) -> InputPoints:
    """Return draws that cover each input's own law as evenly as can be, the same at every call."""
    scores = special.ndtri((np.arange(_MARGINAL_POOL) + 0.5) / _MARGINAL_POOL)
    normals = np.random.default_rng(0).permuted(np.tile(scores, (law.rank, 1)), axis=1).T
    return InputPoints(law.from_normal(normals), normals)


def margin_of(surrogate: Surrogate, law: Law, region: Region) -> Margin:
    def margin(normals: Matrix) -> Vector:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num(
                signed_distance(region, surrogate(InputPoints(law.from_normal(normals), normals)))
            )

    return margin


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
    known: Forecast | None = None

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

    @staticmethod
    def is_rare(probability: float) -> bool:
        return probability < _RARE

    def too_few_in(self, region: Region) -> bool:
        """Say whether a region is so rare that the noise of counting these draws would show in its probability."""
        inside = region.contains(self.outputs)
        if not self.is_rare(mass := self.mass(inside)):
            return False
        margin, moved = self.forecast.margins(region)
        doubtful = self.weights @ (np.abs(margin) <= np.abs(moved - margin).max(axis=0))
        return not mass or self._standard_error(inside) > max(
            _NOTABLE_NOISE * mass, _NOISE_IN_DOUBT * min(doubtful, mass)
        )

    def _standard_error(self, chosen: Mask) -> float:
        held, totals = (
            each.reshape(_BLOCKS, -1).sum(axis=1) for each in (self.weights * chosen, self.weights)
        )
        return float((held / totals).std(ddof=1) / np.sqrt(_BLOCKS))

    def aimed(self, law: Law, region: Region, seed: int, depth: float) -> "CheapDraws":
        """Add draws in a region or, with a `depth`, in the part of that probability that lies deepest in it."""
        assert self.points.normals is not None
        generator = np.random.default_rng([seed, 1])
        with blas_threads(1):
            if not (levels := descend(margin_of(self.surrogate, law, region), law.rank, generator, depth)[0]):
                return self
            proposal = proposal_for(levels, generator)
            added = proposal.draw(len(self.weights) // _AIMED, generator)
            more, picks = (
                InputPoints(law.from_normal(added), added),
                generator.integers(2**20, size=len(added)),
            )
            # Every block gets its share of both.
            order = np.argsort(
                np.concatenate([np.arange(n) * _BLOCKS // n for n in (len(self.weights), len(added))]),
                kind="stable",
            )
            normals = np.vstack([self.points.normals, added])[order]
            drawn = density_ratio(normals, widening(law.rank, _WEIGHT_VARIANCE)) * len(self.weights)
            weights = 1 / (drawn + len(added) * np.exp(proposal.log_ratio(normals)))
            forecast = self.forecast.joined(self.surrogate.forecast(more, picks), order)
        points = InputPoints(np.vstack([self.points.inputs, more.inputs])[order], normals)
        return CheapDraws(
            self.surrogate, points, weights / weights.sum(), np.append(self.picks, picks)[order], forecast
        )

    @cached_property
    def forecast(self) -> Forecast:
        with blas_threads(1):
            return self.known or self.surrogate.forecast(self.points, self.picks)

    @property
    def outputs(self) -> Matrix:
        return self.forecast.outputs

    def ladder(self, real: Matrix) -> Ladder:
        """Return the values of a lone output, with the `real` ones as steps of no weight."""
        return Ladder.of(np.append(self.outputs, real[:, 0]), np.append(self.weights, np.zeros(len(real))))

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
        spread = -special.stdtrit(_BLOCKS - 1, tail) * self._standard_error(chosen)
        # The parts show little of the noise if a rare region holds only a few draws, or none.
        return float(spread - np.log(tail) * unseen_weight(self.weights, self.weights, chosen, margin))
