"""Integrating many initial states at once. States are columns, so each coordinate is contiguous."""

from collections.abc import Callable
from math import ceil

import numpy as np
from scipy.integrate import DOP853

from snpcvx._arrays import Array, Mask, Matrix, Vector

Field = Callable[[Vector, Matrix, Matrix], Matrix]

_VECTOR_WIDTH = 32


def integrate(
    field: Field, states: Matrix, parameters: Matrix, span: tuple[float, float], rtol: float, atol: float
) -> Matrix:
    """Advance (d, n) states by the Dormand-Prince 8(5) pair; one that cannot be advanced becomes NaN.

    `solve_ivp` on the stacked system would share its steps, and so make each result depend on the whole
    batch. Here every state has its own time and step.
    """
    start, end = span
    if start == end:
        return states.copy()
    final = np.full(states.shape, np.nan)
    active = np.arange(states.shape[1])
    time = np.full(active.size, start)
    smallest = 16 * np.spacing(max(abs(start), abs(end)))
    # A span so short that a hundredth of it rounds away is taken in one step.
    step = np.full(active.size, (end - start) / (100 if abs(end - start) > 100 * smallest else 1))
    # A trial step may overflow; it is then rejected like any other that is too long.
    with np.errstate(all="ignore"):
        while active.size:
            last = np.abs(step) >= np.abs(end - time)
            step = np.where(last, end - time, step)
            trial, error = _dormand_prince(field, time, states, parameters, step)
            error = np.max(error / (atol + rtol * np.maximum(np.abs(states), np.abs(trial))), axis=0)
            error[np.isnan(error) | ~np.isfinite(trial).all(axis=0)] = np.inf
            accepted = error <= 1
            states = np.where(accepted, trial, states)
            time = np.where(accepted, time + step, time)
            # Square roots round the same in every vector lane, which powers need not.
            step = step * np.clip(0.8 / np.sqrt(np.sqrt(np.sqrt(error))), 0.2, 5)
            arrived = accepted & last
            final[:, active[arrived]] = states[:, arrived]
            going = ~arrived & (np.abs(step) > smallest)
            if not going.all():
                active, time, step = active[going], time[going], step[going]
                states, parameters = states[:, going], parameters[:, going]
    return final


def _dormand_prince(
    field: Field, time: Vector, states: Matrix, parameters: Matrix, step: Vector
) -> tuple[Matrix, Matrix]:
    """Take one step, and estimate its error in each coordinate."""
    slopes: list[Matrix] = []

    def increment(weights: Vector) -> Array:
        return step * sum(weight * slope for weight, slope in zip(weights, slopes, strict=False) if weight)

    for weights, fraction in zip(DOP853.A, DOP853.C, strict=True):
        slopes.append(field(time + fraction * step, states + increment(weights), parameters))
    return states + increment(DOP853.B), np.abs(increment(DOP853.E5))


def lorenz_steps(
    states: Matrix, duration: float, step: float, tolerance: float, sigma: float, rho: float, beta: float
) -> tuple[Matrix, Mask]:
    """Advance (3, n) Lorenz states by fixed Dormand-Prince steps, and say for which those were short enough.

    The field is linear in (x, y, z, xy, xz), so a stage is two BLAS calls and two products, all in place.
    `tolerance` bounds the fifth-order estimate, which is far above the error of the eighth-order step.
    """
    count = states.shape[1]
    steps = max(ceil(abs(duration) / step), 1)
    field = np.array([[-sigma, sigma, 0, 0, 0], [rho, -1, 0, 0, -1], [0, 0, -beta, 1, 0]]) * duration / steps
    # Padding sends every state through the same vector instructions, whatever the size of its batch.
    width = -(-count // _VECTOR_WIDTH) * _VECTOR_WIDTH
    history = np.zeros((1 + DOP853.n_stages, 3, width))
    # Where the state and each stage's increment are kept. Late stages need neither the second increment nor
    # the third, so those come first and are sliced off.
    slots = [2, 3, 0, 1, *range(4, len(history))]
    state = history[slots[0]]
    state[:, :count] = states
    flat = history.reshape(len(history), -1)

    def combination(of_state: float, of_increments: Vector) -> tuple[Vector, Matrix]:
        weights = np.zeros(len(history))
        weights[slots] = [of_state, *of_increments]
        first, last = np.flatnonzero(weights)[[0, -1]]
        return weights[first : last + 1], flat[first : last + 1]

    stages = [(*combination(1, row), history[slot]) for row, slot in zip(DOP853.A, slots[1:], strict=True)]
    closing, estimate = combination(1, DOP853.B), combination(0, DOP853.E5[:-1])
    terms = np.empty((5, width))
    x, y, z, xy, xz = terms
    point = terms[:3].reshape(-1)
    error = np.zeros(3 * width)
    with np.errstate(all="ignore"):
        for _ in range(steps):
            for weights, earlier, increment in stages:
                np.dot(weights, earlier, out=point)
                np.multiply(x, y, out=xy)
                np.multiply(x, z, out=xz)
                np.dot(field, terms, out=increment)
            np.maximum(error, np.abs(np.dot(*estimate)), out=error)
            state[:] = np.dot(*closing).reshape(3, width)
    return state[:, :count], error.reshape(3, width)[:, :count].max(axis=0) <= tolerance
