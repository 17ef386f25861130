"""A problem as the stages see it: whitened samples, and coefficients in the orthonormal basis."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice
from math import prod

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from snpcvx._arrays import Matrix, Vector, as_finite, frozen
from snpcvx._errors import InputError
from snpcvx._limits import check_moment
from snpcvx.density import Density
from snpcvx.density.component import Component
from snpcvx.density.integration.gram import region_gram
from snpcvx.density.mixture import Mixture
from snpcvx.density.regions import Region, check_region
from snpcvx.density.samples import Dimension, Samples, as_powers
from snpcvx.hermite.design import Design
from snpcvx.solvers.history import History
from snpcvx.solvers.shapes import reading
from snpcvx.solvers.signed import Outcome
from snpcvx.solvers.solution import Solution, Terms


def branch_of(values: Vector) -> str:
    return "positive" if values.min() > 0 else "negative" if values.max() < 0 else "mixed"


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
            logs = np.log(np.abs(self.design.apply(c) if values is None else values))
            fit, squares = -2 * self.weights.dot(logs), c[1:].dot(c[1:])
            return float(fit + np.log1p(squares)), float(fit + squares)

    def density(self, c: Vector | Matrix) -> Density:
        component = Component.normalised(self.mean, self.scale, self.design.order, self.design.expand(c))
        return Density(Mixture.of([1.0], [component]), self.samples.names)

    def mass_matrix(self, region: Region) -> Matrix:
        """Return A such that ``c'A c / c'c`` is the mass of a region."""
        check_region(region, self.design.dim, self.samples.names)
        gram = region_gram(Component.gaussian(self.mean, self.scale), self.design.order, region)
        return gram[np.ix_(self.design.kept, self.design.kept)]

    def moment_matrix(self, powers: ArrayLike | Mapping[Dimension, int]) -> Matrix:
        """Return A such that ``c'A c / c'c`` is a raw moment."""
        centre, rest = self.moment_parts(powers)
        return rest + float(centre) * np.eye(len(rest))

    def moment_parts(self, powers: ArrayLike | Mapping[Dimension, int]) -> tuple[Fraction, Matrix]:
        """Split a raw moment into the exact monomial of the frame's mean, and the matrix of the rest.

        Far from the origin the first would swamp the digits of the second.
        """
        design = self.design
        used = as_powers(powers, self.samples.names, design.dim)
        check_moment(design.dim, design.order, sum(used.values()), design.size)
        whole = np.array([used.get(axis, 0) for axis in range(design.dim)])
        centred = Component(0 * self.mean, self.scale, design.order, design.expand(np.eye(design.size)))
        rest = np.zeros((design.size, design.size))
        with np.errstate(over="ignore", invalid="ignore"):
            for part in islice(np.ndindex(*whole + 1), 1, None):
                first, second = centred.moment_factors(part)
                rest += np.prod(special.binom(whole, part) * self.mean ** (whole - part)) * (first.T @ second)
            if not np.isfinite(2 * (np.abs(rest) + np.prod(np.abs(self.mean) ** whole))).all():
                raise InputError("That moment overflows in the samples' units. Lower the powers, or rescale.")
        factors = (Fraction(self.mean[axis]) ** power for axis, power in used.items())
        return prod(factors, start=Fraction(1)), (rest + rest.T) / 2

    def solution(
        self, outcome: Outcome, terms: Terms, *, stage: str, branch: str, solver: str, started: float
    ) -> Solution:
        """Report a solver's outcome in the paper's terms."""
        theta, density, objectives = None, None, (np.inf, np.inf)
        if (c := outcome.coefficients) is not None:
            # The paper's scaling cannot state a constant term of exactly 0, but it comes arbitrarily near.
            constant = c[0] if abs(c[0]) > 1e-100 else 1e-100
            c = c / constant
            c[0] = 1.0
            values = self.design.apply(c) if outcome.values is None else outcome.values / constant
            theta, density = frozen(c[1:] / np.sqrt(self.q)), self.density(c)
            objectives = self.objectives(c, values)
            branch = branch_of(values)
        if terms.constraints is not None:
            terms = replace(terms, constraints=terms.constraints.copy())
        now = time.perf_counter()
        return Solution(
            theta,
            *objectives,
            outcome.status,
            stage,
            branch,
            solver,
            outcome.iterations,
            now - started,
            np.inf if outcome.gradient_norm is None else outcome.gradient_norm,
            density,
            outcome.message or reading(terms.shape, outcome.duals),
            outcome.duals,
            terms,
            None if outcome.steps is None else History(outcome.steps, started),
        )
