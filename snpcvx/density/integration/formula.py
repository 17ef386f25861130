"""What a closed form for one region offers, for a whole stack of components at once."""

from typing import NamedTuple, Protocol

import numpy as np

from snpcvx._arrays import Matrix, Vector
from snpcvx.density.component import Component

MOST_DIRECTIONS = 3
"""The closed forms multiply the squares out on a grid, which grows too quickly beyond this many coordinates."""
ROUNDING = 2 * np.finfo(float).eps
"""The error for each unit of the terms' summed sizes, which overstate what is lost."""


class Integrals(NamedTuple):
    """For each component: the mass inside, the mass outside, and then the first one's derivatives by a shift."""

    values: Matrix
    errors: Matrix


class Formula(Protocol):
    def width(self, parts: Component) -> int:
        """Return about how many numbers are held for each component."""

    def gaps(self, parts: Component) -> tuple[Vector, Vector]:
        """Return lower bounds on each component's distance to the region and to its outside, in deviations."""

    def integrals(self, parts: Component) -> Integrals:
        """Integrate each component. A large error, or NaN, says that the formula does not suit it."""
