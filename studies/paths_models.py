"""The models of the benchmark of whole paths. Each maps (n, inputs) to (n, times, states)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from snpcvx._arrays import Array, Matrix, Vector

GRAVITY = 9.81


@dataclass(frozen=True, eq=False)
class Stepped:
    """An equation, integrated by `substeps` classical Runge-Kutta steps between two reported times.

    The inputs are the first state and then any parameters. The steps are part of the model, so a truth that is counted
    from it owes nothing to their error. White noise of intensity `noise` drives each state, if a generator is given.
    """

    field: Callable[..., list[Vector]]
    states: int
    times: Vector
    substeps: int
    noise: tuple[float, ...] = ()
    generator: np.random.Generator | None = None

    def __call__(self, inputs: Matrix) -> Array:
        state, parameters = np.split(inputs.T.copy(), [self.states])

        def slope(time: float, at: Matrix) -> Matrix:
            return np.array(self.field(time, *at, *parameters))

        path = [state]
        for start, end in pairwise(self.times):
            step = (end - start) / self.substeps
            for time in start + step * np.arange(self.substeps):
                first = slope(time, state)
                second = slope(time + step / 2, state + step / 2 * first)
                third = slope(time + step / 2, state + step / 2 * second)
                fourth = slope(time + step, state + step * third)
                state = state + step / 6 * (first + 2 * (second + third) + fourth)
                if self.generator is not None:
                    state += (
                        np.sqrt(step) * np.c_[list(self.noise)] * self.generator.standard_normal(state.shape)
                    )
            path.append(state)
        return np.transpose(path, (2, 0, 1))

    def with_rng(self, inputs: Matrix, rng: np.random.Generator) -> Array:
        """Run as a model that declares its noise, by taking an `rng`."""
        return replace(self, generator=rng)(inputs)


def reporting(model: Callable[[Matrix], Array], states: list[int], inputs: Matrix) -> Array:
    """Run a model, and hide all but some of its states."""
    return model(inputs)[:, :, states]


def lorenz(
    time: float, x: Vector, y: Vector, z: Vector, sigma: Vector | float = 10.0, rho: Vector | float = 28.0
) -> list[Vector]:
    return [sigma * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z]


def double_pendulum(time: float, upper: Vector, lower: Vector, u: Vector, v: Vector) -> list[Vector]:
    """Unit masses and lengths. The angles are from the downward vertical, and u and v are their rates."""
    sine, cosine = np.sin(upper - lower), np.cos(upper - lower)
    on_upper = -v * v * sine - 2 * GRAVITY * np.sin(upper)
    on_lower = u * u * sine - GRAVITY * np.sin(lower)
    inertia = 2 - cosine * cosine
    return [u, v, (on_upper - cosine * on_lower) / inertia, (2 * on_lower - cosine * on_upper) / inertia]


def duffing(time: float, x: Vector, v: Vector) -> list[Vector]:
    return [v, x - x * x * x - 0.3 * v + 0.5 * np.cos(1.2 * time)]


def van_der_pol(time: float, x: Vector, v: Vector, mu: Vector) -> list[Vector]:
    return [v, mu * (1 - x * x) * v - x]


def _flight(time: float, x: Vector, height: Vector, u: Vector, v: Vector, drag: Vector) -> list[Vector]:
    braking = drag * np.sqrt(u * u + v * v)
    return [u, v, -braking * u, -braking * v - GRAVITY]


def projectile(times: Vector, inputs: Matrix) -> Array:
    """From the launch's speed, its elevation in degrees and the drag per metre, to (x, height, u, v) until impact."""
    speed, elevation, drag = inputs.T
    ground, angle = np.zeros(len(inputs)), np.radians(elevation)
    start = np.column_stack([ground, ground, speed * np.cos(angle), speed * np.sin(angle), drag])
    paths = Stepped(_flight, 4, times, 2)(start)
    return np.where(paths[:, :, 1:2] >= 0, paths, np.nan)
