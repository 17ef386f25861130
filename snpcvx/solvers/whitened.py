"""A problem as the stages see it: whitened samples, and coefficients in the orthonormal basis."""

import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Matrix, Vector, as_finite, frozen
from snpcvx.density import Density
from snpcvx.density.component import Component
from snpcvx.density.mixture import Mixture
from snpcvx.density.samples import Samples
from snpcvx.hermite.design import Design
from snpcvx.solvers.signed import Outcome
from snpcvx.solvers.solution import Solution


@dataclass(frozen=True, eq=False)
class Whitened:
    """The inside of a `Problem`. It also turns a stage's coefficients back into the paper's terms."""

    samples: Samples
    mean: Vector
    scale: Matrix
    design: Design
    q: Vector

    @property
    def weights(self) -> Vector:
        return self.samples.weights

    def coefficients(self, theta: ArrayLike) -> Vector:
        """Convert the paper's theta to the orthonormal basis, with the constant in front."""
        return np.append(1.0, as_finite(theta, "theta", self.q.shape) * np.sqrt(self.q))

    def objectives(self, c: Vector, values: Vector | None = None) -> tuple[float, float]:
        with np.errstate(divide="ignore", over="ignore"):
            fit = -2 * self.weights @ np.log(np.abs(self.design.apply(c) if values is None else values))
            return float(fit + np.log1p(c[1:] @ c[1:])), float(fit + c[1:] @ c[1:])

    def density(self, c: Vector | Matrix) -> Density:
        component = Component.normalised(self.mean, self.scale, self.design.order, self.design.expand(c))
        return Density(Mixture.of([1.0], [component]), self.samples.names)

    def solution(
        self, outcome: Outcome, gradient_norm: float, *, stage: str, branch: str, solver: str, started: float
    ) -> Solution:
        """Report a solver's outcome in the paper's terms."""
        theta, density, objectives = None, None, (np.inf, np.inf)
        if (c := outcome.coefficients) is not None:
            # The paper's scaling cannot state a constant term of exactly 0, but it comes arbitrarily near.
            c = np.append(1.0, c[1:] / (c[0] if abs(c[0]) > 1e-100 else 1e-100))
            values = self.design.apply(c)
            theta, density, objectives = (
                frozen(c[1:] / np.sqrt(self.q)),
                self.density(c),
                self.objectives(c, values),
            )
            branch = "positive" if values.min() > 0 else "negative" if values.max() < 0 else "mixed"
        seconds = time.perf_counter() - started
        return Solution(
            theta,
            *objectives,
            outcome.status,
            stage,
            branch,
            solver,
            outcome.iterations,
            seconds,
            gradient_norm,
            density,
        )
