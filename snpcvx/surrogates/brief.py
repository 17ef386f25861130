"""Choosing among a few surrogates only, for a filter, which needs a new one at every step."""

from dataclasses import dataclass, replace

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx.surrogates.choice import (
    FEWEST_RUNS,
    MOST_QUICK_RUNS,
    choose_surrogate,
    mean_miss,
    thin_emphasis,
)
from snpcvx.surrogates.families import Expansion, isotropic_processes, polynomials, roughly_tuned_fit
from snpcvx.surrogates.points import InputPoints, views_of
from snpcvx.surrogates.shapes import Shape
from snpcvx.surrogates.surrogate import Surrogate, mean_and_deviation

_INTERPOLATES, _WORTH_TUNING = 0.6, 1e-3
"""Below this smoothing a fit is short of runs, and above this error a tuned kernel then repays its cost."""


@dataclass(frozen=True, eq=False)
class BriefChoice:
    """The best untuned `surrogate` of some runs, and the `affine` fit to the same runs, if they suffice for one."""

    surrogate: Surrogate
    affine: Expansion | None
    runs: tuple[InputPoints, Matrix, Vector]

    @classmethod
    def of(cls, inputs: Matrix, outputs: Matrix, weights: Vector) -> "BriefChoice | None":
        """Choose for distinct runs that all succeeded. Return None if they are too few."""
        runs = InputPoints(inputs), outputs, weights / weights.sum()
        if not FEWEST_RUNS <= len(inputs) <= MOST_QUICK_RUNS:
            if (found := choose_surrogate(*runs, quick=True)) is None:
                return None
            return cls(found, next(polynomials(found.features, _scaled(found)), None), runs)
        view, (offset, spread) = views_of(runs[0])[0], mean_and_deviation(outputs, runs[2])
        features, scaled = view(runs[0]), (outputs - offset) / spread
        trends = list(polynomials(features, scaled))
        if not (fits := [*trends, *isotropic_processes(features, scaled)]):
            return None
        best, shape = _least_missing(fits, scaled, runs[2]), Shape(outputs, np.zeros(outputs.shape[1]))
        found = Surrogate(
            best, view, shape, features, runs[2], offset, spread, best.residuals * spread, best.slack, []
        )
        return cls(found, trends[0] if trends else None, runs)

    def tuned(self) -> Surrogate:
        """Return the surrogate, or a tuned one if that is worth seeking and proves better."""
        found = self.surrogate
        error = (found.weights @ np.abs(found.expansion.residuals)).max()
        if found.expansion.smoothing >= _INTERPOLATES or error <= _WORTH_TUNING:
            return found
        if len(self.runs[1]) > MOST_QUICK_RUNS:
            return choose_surrogate(*self.runs) or found
        scaled = _scaled(found)
        fits = [found.expansion, *roughly_tuned_fit(found.features, scaled)]
        best = _least_missing(fits, scaled, found.weights)
        return replace(found, expansion=best, residuals=best.residuals * found.spread, slack=best.slack)


def _scaled(surrogate: Surrogate) -> Matrix:
    return (surrogate.outputs - surrogate.offset) / surrogate.spread


def _least_missing(fits: list[Expansion], outputs: Matrix, weights: Vector) -> Expansion:
    emphasis = thin_emphasis(outputs, weights)
    return min(fits, key=lambda fit: mean_miss(fit.residuals @ emphasis, weights))
