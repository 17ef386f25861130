"""Flows and iterated maps as picklable functions from (n, inputs) to (n, outputs)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Array, Matrix, Vector, as_count, as_finite, as_floats, row_blocks
from snpcvx._errors import InputError
from snpcvx._limits import check_rows
from snpcvx.systems.stepping import integrate, lorenz_steps

# Room per coordinate for a step's stages and temporaries; blocks of about 1,500 3-D states run fastest.
_WORKSPACE = 56


def _as_rows(inputs: ArrayLike) -> Matrix:
    rows = as_floats(inputs, "inputs")
    if rows.ndim not in (1, 2):
        raise InputError(f"inputs must have one row a run, not shape {rows.shape}.")
    return rows[:, None] if rows.ndim == 1 else rows


@dataclass(frozen=True)
class Paths:
    """A system as a model from (n, inputs) to its (n, times, d) states."""

    system: System
    reported_times: tuple[float, ...]

    def __call__(self, inputs: ArrayLike) -> Array:
        # NaN would say that the path has come to a proper end.
        return np.nan_to_num(
            self.system.states_at(inputs, self.reported_times), nan=np.inf, posinf=np.inf, neginf=-np.inf
        )


@dataclass(frozen=True, kw_only=True)
class System:
    """A rule for the state, and how input columns divide into state and parameters."""

    function: Callable[..., ArrayLike]
    parameters: int
    vectorized: bool
    dim: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"A system needs a function, not {self.function!r}.")

    def __call__(self, inputs: ArrayLike) -> Matrix:
        """Return the (n, d) final states for (n, d + parameters) inputs; a 1-D array is n scalars."""
        rows = _as_rows(inputs)
        dim = self._state_size(rows.shape[1])
        outputs = np.empty((len(rows), dim))
        for block in row_blocks(len(rows), _WORKSPACE * dim):
            columns = rows[block].T.copy()
            outputs[block] = self._final(columns[:dim], columns[dim:]).T
        return outputs

    def paths(self, times: ArrayLike) -> Paths:
        """Return a model that reports the states at several times, for `propagate_paths`.

        Parameters
        ----------
        times : array_like
            The times, or for a map the numbers of steps, in order away from 0, where the inputs hold. They may be
            uneven, and they take the place of the model's own duration.

        Returns
        -------
        callable
            From (n, inputs) to (n, len(times), states). A path that blows up is infinite from then on,
            which makes it a failed run.

        Examples
        --------
        >>> import snpcvx as snp
        >>> snp.systems.from_map(lambda x: 2 * x).paths([0, 1, 3])([[1.0]]).tolist()
        [[[1.0], [2.0], [8.0]]]
        """
        values = as_finite(times, "times", (None,))
        if not values.size or (np.diff(values, prepend=0) * np.sign(values[-1]) < 0).any():
            raise InputError(f"The times must lead away from 0, in order, not {values}. Sort them.")
        return Paths(self._until(values), tuple(values.tolist()))

    def _until(self, times: Vector) -> Self:
        """Return this system with the last of some times as its end."""
        raise NotImplementedError

    def _final(self, states: Matrix, parameters: Matrix) -> Matrix:
        raise NotImplementedError

    def _advance(self, states: Matrix, parameters: Matrix, span: tuple[float, float]) -> Matrix:
        raise NotImplementedError

    def states_at(self, inputs: ArrayLike, times: Sequence[float]) -> Array:
        """Return the (n, times, d) states, at times that `paths` has checked."""
        rows = _as_rows(inputs)
        dim = self._state_size(rows.shape[1])
        paths = np.empty((len(rows), len(times), dim))
        for block in row_blocks(len(rows), _WORKSPACE * dim):
            states, parameters = np.split(rows[block].T.copy(), [dim])
            for k, span in enumerate(pairwise((0.0, *times))):
                states = self._advance(states, parameters, span)
                paths[block, k] = states.T
        return paths

    def _state_size(self, columns: int) -> int:
        dim = columns - self.parameters
        if dim < 1 or self.dim not in (None, dim):
            raise InputError(
                f"Each run needs {self.dim or 'one or more'} state coordinates and then {self.parameters} "
                f"parameters, but has {columns} columns. Pass one row a run."
            )
        return dim

    def _evaluate(self, states: Matrix, parameters: Matrix, *time: Vector) -> Matrix:
        """Call the user's function on (d, n) states, all at once or one by one."""
        dim, count = states.shape
        values = np.empty((dim, count))
        if self.vectorized:
            given = self.function(*time, states, *parameters)
            rows = given if isinstance(given, list | tuple) else np.atleast_2d(given)
            self._check_size(len(rows), dim)
            for row, value in zip(values, rows, strict=True):
                row[:] = value
            return values
        for run in range(count):
            given = self.function(*(t[run] for t in time), states[:, run], *parameters[:, run])
            column = as_floats(given, "The system's result").ravel()
            self._check_size(column.size, dim)
            values[:, run] = column
        return values

    def _check_size(self, size: int, dim: int) -> None:
        if size != dim:
            raise InputError(
                f"The system's function returned {size} values for a state of {dim}. Return one for each "
                "coordinate, and count any other input columns in `parameters`."
            )


@dataclass(frozen=True, kw_only=True)
class Map(System):
    """The state after `steps` applications of a discrete map."""

    steps: int

    def _until(self, times: Vector) -> Self:
        if times[-1] < 0 or (times % 1).any():
            raise InputError(
                f"The times of a map count its steps, so they are whole numbers from 0, not {times}."
            )
        return self

    def _final(self, states: Matrix, parameters: Matrix) -> Matrix:
        return self._advance(states, parameters, (0, self.steps))

    def _advance(self, states: Matrix, parameters: Matrix, span: tuple[float, float]) -> Matrix:
        for _ in range(round(span[1] - span[0])):
            states = self._evaluate(states, parameters)
        return states


@dataclass(frozen=True, kw_only=True)
class Flow(System):
    """The state of an ordinary differential equation after `duration`."""

    duration: float
    rtol: float
    atol: float

    def trajectory(self, state: ArrayLike, points: int = 500) -> Matrix:
        """Return the (points, d) states of one run at equally spaced times from 0 to `duration`.

        Parameters
        ----------
        state : array_like
            One row of inputs: the initial state, then any parameters.
        points : int
            The number of times, both ends included.
        """
        row = as_finite(state, "state", (None,))[None]
        points = as_count(points, "points", 2)
        check_rows(points)
        return self.states_at(row, np.linspace(0, self.duration, points).tolist())[0]

    def _until(self, times: Vector) -> Self:
        return replace(self, duration=float(times[-1]))

    def _final(self, states: Matrix, parameters: Matrix) -> Matrix:
        return self._advance(states, parameters, (0.0, self.duration))

    def _advance(self, states: Matrix, parameters: Matrix, span: tuple[float, float]) -> Matrix:
        return integrate(self._field, states, parameters, span, self.rtol, self.atol)

    def _field(self, time: Vector, states: Matrix, parameters: Matrix) -> Matrix:
        return self._evaluate(states, parameters, time)


@dataclass(frozen=True)
class LorenzField:
    sigma: float
    rho: float
    beta: float

    def __call__(self, time: Vector, state: Matrix) -> list[Vector]:
        x, y, z = state
        return [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z]


@dataclass(frozen=True, kw_only=True)
class LorenzFlow(Flow):
    """The Lorenz flow by fixed steps; states too fast for those take adaptive ones."""

    function: LorenzField

    def _advance(self, states: Matrix, parameters: Matrix, span: tuple[float, float]) -> Matrix:
        field = self.function
        # Chaos has less time to amplify errors in a short run, which can therefore take longer steps.
        step, tolerance = (0.036, 3e-3) if abs(self.duration) <= 1 else (0.025, 3e-4)
        final, accurate = lorenz_steps(
            states, span[1] - span[0], step, tolerance, field.sigma, field.rho, field.beta
        )
        if not accurate.all():
            final[:, ~accurate] = super()._advance(states[:, ~accurate], parameters[:, ~accurate], span)
        return final
