"""Gravity about an oblate body."""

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
