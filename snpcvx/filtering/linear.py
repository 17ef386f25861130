"""A transition that proves linear, fitted to the runs of all the steps that agree.

From one step's runs alone, process noise shows up as small false couplings between the states. Measurements then
seem to inform states that they do not, and the filter grows overconfident.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector

_MOST_RUNS = 10_000
_DISAGREEMENT = 1e-3


@dataclass(frozen=True, eq=False)
class LinearRuns:
    """States, what the transition made of them, and the least-squares affine map between the two."""

    states: Matrix
    moved: Matrix

    @cached_property
    def _fit(self) -> tuple[Matrix, Vector]:
        centre, spread, mean = self.states.mean(axis=0), self.states.std(axis=0), self.moved.mean(axis=0)
        matrix = np.linalg.lstsq((self.states - centre) / spread, self.moved - mean)[0].T / spread
        return matrix, mean - matrix @ centre

    @property
    def matrix(self) -> Matrix:
        return self._fit[0]

    def __call__(self, states: Matrix) -> Matrix:
        return states @ self.matrix.T + self._fit[1]

    @property
    def freedom(self) -> int:
        return len(self.states) - self.states.shape[1] - 1

    @cached_property
    def residuals(self) -> Matrix:
        """Scaled so that their mean square is an unbiased estimate of the noise's."""
        return (self.moved - self(self.states)) * np.sqrt(len(self.states) / self.freedom)

    @cached_property
    def noisy(self) -> np.ndarray:
        """Which states get more noise than rounding error."""
        return self.residuals.std(axis=0) > 1e-9 * self.moved.std(axis=0) + 1e-14 * np.abs(self.moved).max(
            axis=0
        )

    def joined(self, earlier: "LinearRuns | None") -> "LinearRuns":
        """Add earlier runs, unless Chow's test finds another map in them or an F test another noise."""
        if earlier is None:
            return self
        both = LinearRuns(np.vstack([earlier.states, self.states]), np.vstack([earlier.moved, self.moved]))
        if not np.array_equal(both.noisy, self.noisy) or not np.array_equal(earlier.noisy, self.noisy):
            return self
        old, new, pooled = (
            np.square(runs.residuals[:, self.noisy]).mean(axis=0) for runs in (earlier, self, both)
        )
        terms, freedom = self.states.shape[1] + 1, earlier.freedom + self.freedom
        apart = old * earlier.freedom + new * self.freedom
        chow = special.fdtrc(
            terms, freedom, np.maximum(pooled * both.freedom / apart - 1, 0) * freedom / terms
        )
        ratio = special.fdtr(self.freedom, earlier.freedom, new / old)
        if np.min([chow, ratio, 1 - ratio], initial=1.0) < _DISAGREEMENT:
            return self
        return LinearRuns(both.states[-_MOST_RUNS:], both.moved[-_MOST_RUNS:])
