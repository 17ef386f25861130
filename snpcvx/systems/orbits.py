"""Gravity about an oblate body, and about two bodies that circle each other."""

from dataclasses import dataclass

import numpy as np

from snpcvx._arrays import Matrix, Vector


@dataclass(frozen=True)
class TwoBodyField:
    """The derivative of (position, velocity), with the body's axis along z."""

    mu: float
    j2: float
    radius: float

    def __call__(self, time: Vector, state: Matrix) -> list[Vector]:
        x, y, z, vx, vy, vz = state
        inverse_square = 1 / (x * x + y * y + z * z)
        pull = -self.mu * inverse_square * np.sqrt(inverse_square)
        bulge = 1.5 * self.j2 * self.radius**2 * inverse_square
        equatorial = pull * (1 + bulge * (1 - 5 * z * z * inverse_square))
        return [vx, vy, vz, equatorial * x, equatorial * y, (equatorial + 2 * pull * bulge) * z]


@dataclass(frozen=True)
class ThreeBodyField:
    """The derivative of (position, velocity) in the frame that turns with two bodies of masses 1 - mu and mu."""

    mu: float

    def __call__(self, time: Vector, state: Matrix) -> list[Vector]:
        x, y, z, vx, vy, vz = state
        from_first, from_second, off_axis = x + self.mu, x - 1 + self.mu, y * y + z * z
        first = (1 - self.mu) * (from_first * from_first + off_axis) ** -1.5
        second = self.mu * (from_second * from_second + off_axis) ** -1.5
        along = x + 2 * vy - first * from_first - second * from_second
        return [vx, vy, vz, along, y - 2 * vx - (first + second) * y, -(first + second) * z]
