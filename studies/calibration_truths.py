"""What a calibration problem is, and how its truth is found without the methods under test."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import optimize, stats

import snpcvx as snp
from snpcvx._arrays import Mask, Matrix, Vector

# Independent scramblings give a count its standard error, which the summary sets beside the intervals' width.
SCRAMBLINGS, SOBOL_POINTS = 8, 2**18


@dataclass(frozen=True, eq=False)
class System:
    """A model and the law of its inputs.

    A `random` model takes a generator after its inputs. `fails` marks the runs whose outputs are lost.
    """

    model: Callable[..., Any]
    inputs: list[Any]
    random: bool = False
    fails: Callable[[Matrix, np.random.Generator], Mask] | None = None

    def draw(self, n: int, rng: np.random.Generator) -> Matrix:
        return np.column_stack([law.rvs(size=n, random_state=rng) for law in self.inputs]).astype(float)

    def outputs(self, x: Matrix, rng: np.random.Generator) -> Matrix:
        """Return the true outputs, also of the runs that would fail."""
        y = self.model(x, rng) if self.random else self.model(x)
        return np.array(y, dtype=float).reshape(len(x), -1)

    def run(self, x: Matrix, rng: np.random.Generator) -> Matrix:
        """Return the outputs as a user gets them."""
        y = self.outputs(x, rng)
        if self.fails is not None:
            y[self.fails(x, rng)] = np.nan
        return y


@dataclass(frozen=True)
class Chance:
    """The probability of a region, and what failed runs mean for it."""

    region: snp.Region
    failed: str | None = None

    def ask(self, result: Any) -> Any:
        return result.probability(self.region, **({"failed": self.failed} if self.failed else {}))

    def count(self, system: System, x: Matrix, rng: np.random.Generator) -> float:
        # Under "either" and "ignore", a failed run has an outcome which the user does not see.
        inside = self.region.contains(system.outputs(x, rng))
        if self.failed in ("inside", "outside"):
            inside = np.where(system.fails(x, rng), self.failed == "inside", inside)
        return float(inside.mean())


@dataclass(frozen=True)
class Quantile:
    """The value that one output stays at or below with probability `q`."""

    q: float
    output: int = 0

    def ask(self, result: Any) -> Any:
        return result.quantile(self.q, self.output)

    def count(self, system: System, x: Matrix, rng: np.random.Generator) -> float:
        return float(np.quantile(system.outputs(x, rng)[:, self.output], self.q, method="inverted_cdf"))


def above(limit: float, failed: str | None = None) -> Chance:
    return Chance(snp.Box([limit], [None]), failed)


def below(limit: float, failed: str | None = None) -> Chance:
    return Chance(snp.Box([None], [limit]), failed)


def propagated(problem: "Problem", rng: np.random.Generator, focus: snp.Region | None = None) -> Any:
    model = partial(problem.system.run, rng=rng)
    return snp.propagate(model, problem.system.inputs, problem.budget, focus, rng=seed_from(rng))


def focused(problem: "Problem", rng: np.random.Generator) -> Any:
    return propagated(problem, rng, problem.question.region)


def seed_from(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


@dataclass(frozen=True, eq=False)
class Problem:
    """A question about a system, the `method` that spends the budget, and the truth.

    `exact` is the probability, or the output's quantile function; without it the truth is counted. A
    probability that was counted elsewhere comes with its `standard_error`. `smooth` marks a smooth model
    whose runs cover the question, where no warning is due.
    """

    name: str
    system: System
    question: Chance | Quantile
    budget: int
    exact: float | Callable[[float], float] | None = None
    method: Callable[["Problem", np.random.Generator], Any] = propagated
    smooth: bool = False
    standard_error: float = 0.0
    family: str = ""

    def result(self, seed: int) -> Any:
        """Return what one trial's question is put to. No two problems share their random numbers."""
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), seed])
        return self.method(self, rng)

    @cached_property
    def truth(self) -> tuple[float, float]:
        """The right answer and its standard error."""
        if self.exact is None:
            counts = [self.question.count(self.system, x, rng) for x, rng in self._scramblings()]
            return float(np.mean(counts)), float(stats.sem(counts))
        if isinstance(self.question, Quantile):
            return self.true_quantile(self.question.q), 0.0
        return float(self.exact), self.standard_error

    def true_quantile(self, q: float) -> float:
        if self.exact is None:
            return float(np.quantile(self._counted_outputs, q, method="inverted_cdf"))
        return float(self.exact(q))

    @cached_property
    def _counted_outputs(self) -> Vector:
        return self.system.outputs(*next(self._scramblings()))[:, self.question.output]

    def _scramblings(self) -> Any:
        laws = self.system.inputs
        for seed in range(SCRAMBLINGS):
            rng = np.random.default_rng(seed)
            # Half a step keeps the points off 0, where a law's quantile may be infinite.
            u = stats.qmc.Sobol(len(laws), bits=30, seed=rng).random(SOBOL_POINTS) + 2.0**-31
            yield np.column_stack([law.ppf(column) for law, column in zip(laws, u.T, strict=True)]), rng


@cache
def _nodes(law: Any) -> tuple[Vector, Vector]:
    scores = np.linspace(-8, 8, 16_001)
    weights = stats.norm.pdf(scores)
    return law.ppf(stats.norm.cdf(scores)), weights / weights.sum()


def mean_over(law: Any, function: Callable[[Vector], Vector]) -> float:
    """Integrate a continuous function against a law, by the trapezoidal rule in its normal scores."""
    nodes, weights = _nodes(law)
    return float(weights @ function(nodes))


def inverse(cdf: Callable[[float], float], lower: float, upper: float) -> Callable[[float], float]:
    """Return the quantile function of a distribution function that is continuous between the limits."""
    return lambda q: optimize.brentq(lambda y: cdf(y) - q, lower, upper, xtol=1e-13)
