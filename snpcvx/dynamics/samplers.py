"""Drawing a model's inputs from their distribution."""

from typing import Any

import numpy as np

from snpcvx._arrays import Matrix, Vector, as_floats
from snpcvx._errors import InputError, check_choice

SAMPLERS = ("random",)

_KINDS = (
    "Pass a frozen scipy.stats.multivariate_normal, a Density, or a list of frozen univariate "
    "distributions such as [norm(0, 1), uniform(2, 3)]."
)


def draw(inputs: Any, count: int, sampler: str, rng: np.random.Generator) -> tuple[Matrix, Vector]:
    """Return (count, inputs) points and their weights, which sum to 1."""
    check_choice("sampler", sampler, SAMPLERS)
    parts = list(inputs) if isinstance(inputs, list | tuple) else [inputs]
    if not parts:
        raise InputError(f"inputs is empty. {_KINDS}")
    points = np.hstack([_random(part, count, rng) for part in parts])
    return points, np.full(count, 1 / count)


def _random(distribution: Any, count: int, rng: np.random.Generator) -> Matrix:
    # An unfrozen SciPy family is callable, and would silently draw with its default parameters.
    if not hasattr(distribution, "rvs") or callable(distribution):
        raise InputError(f"inputs holds a {type(distribution).__name__}, not a distribution. {_KINDS}")
    try:
        if hasattr(distribution, "random_state"):
            values = distribution.rvs(size=count, random_state=rng)
        else:
            values = distribution.rvs(count, rng=rng)
    except ValueError as error:
        raise InputError(f"Cannot draw from inputs: {error} Check each distribution's parameters.") from None
    # SciPy squeezes out axes of length 1.
    return as_floats(values, "Draws from inputs").reshape(count, -1)
