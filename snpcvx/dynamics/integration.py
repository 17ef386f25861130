"""Integrating many initial states at once. States are columns, so each coordinate is contiguous."""

from collections.abc import Callable
from math import ceil

import numpy as np
from scipy.integrate import DOP853

from snpcvx._arrays import Array, Mask, Matrix, Vector

Field = Callable[[Vector, Matrix, Matrix], Matrix]

_TAYLOR_ORDER = 12
_TAYLOR_STEP = 0.025
_TAYLOR_TOLERANCE = 1e-5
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
    step = np.full(active.size, (end - start) / 100)
    smallest = 16 * np.spacing(max(abs(start), abs(end)))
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


def lorenz_series(
    states: Matrix, duration: float, sigma: float, rho: float, beta: float
) -> tuple[Matrix, Mask]:
    """Advance (3, n) Lorenz states by fixed Taylor steps, and say for which the series converged.

    The field is quadratic, so each Taylor coefficient follows from the earlier ones by two convolutions.
    """
    count = states.shape[1]
    steps = max(ceil(abs(duration) / _TAYLOR_STEP), 1)
    # Padding sends every state through the same vector instructions, whatever the size of its batch.
    series = np.zeros((_TAYLOR_ORDER + 1, 3, -(-count // _VECTOR_WIDTH) * _VECTOR_WIDTH))
    series[0, :, :count] = states
    # With w = z - rho, one convolution gives all of x (rho - z).
    series[0, 2] -= rho
    x, y, w = series.transpose(1, 0, 2)
    tail = np.zeros(series.shape[2])
    with np.errstate(all="ignore"):
        for _ in range(steps):
            for k in range(_TAYLOR_ORDER):
                scale = duration / steps / (k + 1)
                np.subtract(y[k], x[k], out=x[k + 1])
                x[k + 1] *= sigma * scale
                np.einsum("kn,kn->n", x[: k + 1], w[k::-1], out=y[k + 1])
                y[k + 1] += y[k]
                y[k + 1] *= -scale
                np.einsum("kn,kn->n", x[: k + 1], y[k::-1], out=w[k + 1])
                w[k + 1] -= beta * (w[k] if k else w[0] + rho)
                w[k + 1] *= scale
            tail = np.maximum(tail, np.abs(series[-1]).max(axis=0))
            series[0] = series.sum(axis=0)
    series[0, 2] += rho
    return series[0, :, :count], tail[:count] <= _TAYLOR_TOLERANCE
