"""What the specialists share: the problem as they see it, their way to give up, and OpenTURNS."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from threading import RLock
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from snpcvx._arrays import Matrix, Vector
from snpcvx._extras import require
from snpcvx.density import Region
from snpcvx.density.regions import signed_distance
from snpcvx.simulation.inputs import as_inputs

Predictor = Callable[[Matrix], Matrix]
"""From rows of standard normals to rows of outputs."""

MOST_LENGTHS = 20
"""With more inputs, a kernel has one length for all: a length for each would take minutes to fit."""
LENGTH_BOUNDS = (0.05, 1000.0)
"""A kernel's lengths, in deviations of its inputs. The longest leaves an input out, or follows a polynomial."""
_LOCK = RLock()


class NoAnswer(Exception):
    """A peer does not apply, or did not get to an estimate. The text says why."""


def load_openturns() -> ModuleType:
    return require("openturns", "peers")


@contextmanager
def openturns() -> Iterator[ModuleType]:
    """Lend OpenTURNS, silent and on one thread like the other methods. Both settings hold for a whole process."""
    ot = load_openturns()
    with _LOCK:
        flags, threads = ot.Log.Flags(), ot.TBB.GetThreadsNumber()
        ot.Log.Show(ot.Log.NONE)
        ot.TBB.SetThreadsNumber(1)
        try:
            yield ot
        finally:
            ot.Log.Show(flags)
            ot.TBB.SetThreadsNumber(threads)


@dataclass(frozen=True)
class Variable:
    """An input as a surrogate sees it, with OpenTURNS' names for its law and its orthogonal polynomials."""

    law: str
    polynomials: str
    shapes: tuple[float, ...]
    """The arguments of the polynomials. The law takes these, and then `parameters`."""
    parameters: tuple[float, ...]
    from_normal: Callable[[Vector], Vector]


_NORMAL = Variable("Normal", "Hermite", (), (0.0, 1.0), np.asarray)


def _variable(law: Any) -> Variable:
    """Return an input scaled to a deviation of 1 if it has a classical family, and otherwise its standard normal."""
    name = law.dist.name
    if name == "uniform":
        return Variable(
            "Uniform", "Legendre", (), (-(3**0.5), 3**0.5), lambda u: 3**0.5 * special.erf(u / 2**0.5)
        )
    if name not in ("beta", "expon", "gamma"):
        return _NORMAL
    low, high = (float(end) for end in (np.array(law.support()) - law.mean()) / law.std())
    scaled = partial(_scaled, law)
    if name == "beta":
        return Variable("Beta", "Jacobi", (law.kwds["a"], law.kwds["b"]), (low, high), scaled)
    return Variable("Gamma", "Laguerre", (low**2,), (-low, low), scaled)


def _scaled(law: Any, normals: Vector) -> Vector:
    return (as_inputs(law).from_normal(normals[:, None])[:, 0] - law.mean()) / law.std()


@dataclass(frozen=True, eq=False)
class Task:
    """The probability that `model`, a function of standard normals, lands in `region`."""

    model: Predictor
    inputs: Any
    region: Region
    budget: int

    @property
    def rank(self) -> int:
        return as_inputs(self.inputs).rank

    @property
    def variables(self) -> list[Variable]:
        return list(map(_variable, self.inputs)) if isinstance(self.inputs, list) else [_NORMAL] * self.rank

    def features(self, normals: Matrix) -> Matrix:
        """Return the values of the `variables`."""
        if not isinstance(self.inputs, list):
            return normals
        return np.column_stack(
            [each.from_normal(u) for each, u in zip(self.variables, normals.T, strict=True)]
        )

    def margins(self, outputs: Matrix) -> Vector:
        """Return the signed distances to the region's boundary, which are positive inside."""
        return signed_distance(self.region, outputs)


def standardised(outputs: Matrix) -> tuple[Matrix, Vector, Vector]:
    """Return z, mean and spread in ``outputs = mean + spread z``."""
    mean, spread = outputs.mean(axis=0), np.where(np.ptp(outputs, axis=0) > 0, outputs.std(axis=0), 1.0)
    return (outputs - mean) / spread, mean, spread
