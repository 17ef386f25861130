"""Calling a model so that no finished run is lost, and no failed one is hidden."""

import os
import pickle
import traceback
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Indices, Matrix, Vector, as_count, as_finite, as_floats
from snpcvx._cluster import Workers
from snpcvx._errors import InputError
from snpcvx._files import PathLike
from snpcvx._parallel import as_jobs, completed, reporting
from snpcvx.density.samples import Names, column_labels, coordinate_labels
from snpcvx.simulation.runfile import Record, RunFile

Model = Callable[[Matrix], ArrayLike]

# A model that has raised for this many runs or batches, and never returned, is taken to have a bug.
_PATIENCE = 100
NOT_FINITE = "returned NaN or infinity"


@dataclass(frozen=True)
class Failure:
    """A run that raised an error or returned NaN or infinity: its `row`, its `input` and the `reason`."""

    row: int
    input: tuple[float, ...]
    reason: str


@dataclass(frozen=True)
class _Raised:
    """An error of the model, in a form that can leave a worker process."""

    reason: str
    error: Exception

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:
            error = RuntimeError(self.reason)
        # Pickling drops the traceback.
        error.add_note("".join(traceback.format_exception(self.error)))
        return _Raised, (self.reason, error)


@dataclass(frozen=True)
class _Returned:
    values: Matrix
    names: Names


_Outcome = _Returned | _Raised


def _output_names(given: Any, vectorized: bool, width: int) -> Names:
    """Return the labels of a DataFrame's columns or of one run's Series, if they tell the outputs apart."""
    labels = column_labels(given) if vectorized else coordinate_labels(given)
    names = tuple(map(str, labels or ()))
    return names if len(names) == len(set(names)) == width else None


def _call(model: Model, vectorized: bool, points: Matrix) -> _Outcome:
    # Copies on both sides: a model may work in place, or return a buffer that it uses again.
    try:
        given = model(points.copy() if vectorized else points[0].copy())
        outputs = as_floats(given, "The model's outputs").copy()
    except Exception as error:
        return _Raised(f"{type(error).__name__}: {error}", error)
    if len(points) == 1 and outputs.ndim < 2:
        outputs = outputs.reshape(1, outputs.size)
    if outputs.ndim not in (1, 2) or len(outputs) != len(points) or not outputs.size:
        remedy = "one row a run, or pass vectorized=False" if vectorized else "a number or a vector"
        raise InputError(
            f"The model returned shape {outputs.shape} for {len(points):,} runs. Return {remedy}."
        )
    outputs = outputs.reshape(len(points), -1)
    return _Returned(outputs, _output_names(given, vectorized, outputs.shape[1]))


def _call_batch(model: Model, vectorized: bool, points: Matrix) -> list[_Outcome]:
    return [_call(model, vectorized, part) for part in ([points] if vectorized else points[:, None])]


class _Table:
    """The outcomes of one request, by position."""

    def __init__(self, points: Matrix, weights: Vector) -> None:
        self.points, self.weights = points, weights
        self.outputs: list[tuple[Indices | int, ArrayLike]] = []
        self.reasons: dict[int, str] = {}
        self.errors: list[tuple[int, _Raised]] = []


class Evaluator:
    """A model as a function from ``(n, inputs)`` to ``(n, outputs)``, with a row of NaN for a failed run.

    The arguments are those of `simulate`. A vectorised batch that raises is halved until the culprits are
    found. With ``retry=False`` no row goes to the model twice, and the whole batch counts as failed.
    """

    def __init__(
        self,
        model: Model,
        *,
        vectorized: bool = True,
        jobs: int = 1,
        executor: "Workers | None" = None,
        progress: bool = False,
        store: PathLike | None = None,
        batch: int | None = None,
        retry: bool = True,
    ) -> None:
        if not callable(model):
            raise InputError(f"model must be a function from (n, inputs) to (n, outputs), not {model!r}.")
        task = partial(_call_batch, model, vectorized)
        self._completed = partial(completed, task, jobs=jobs, executor=executor, own_threads=True)
        self._vectorized, self._retry, self._progress = vectorized, retry, progress
        self._jobs, self._executor, self._store = as_jobs(jobs), executor, store
        self._serial = executor is None and self._jobs == 1
        self._batch = None if batch is None else as_count(batch, "batch", 1)
        self._file: RunFile | None = None
        self._stored: defaultdict[tuple[float, ...], list[Record]] = defaultdict(list)
        self._width: int | None = None
        self._nan_width = self._rows = 0
        self._has_raised = False
        self.failures: tuple[Failure, ...] = ()
        self.names: Names = None

    def __call__(self, points: ArrayLike, weights: Vector | None = None) -> Matrix:
        """Run the model on the points not yet stored. `weights` are only written to the store."""
        inputs = as_finite(points, "The model's inputs", (None, None))
        table = _Table(inputs, np.ones(len(inputs)) if weights is None else weights)
        self._run(table, self._look_up(table))
        if table.errors and not self._has_returned:
            raise self._bug(table) from table.errors[0][1].error
        outputs = np.full((len(inputs), self._width or self._nan_width or 1), np.nan)
        for rows, values in table.outputs:
            outputs[rows] = values
        self.failures += tuple(
            Failure(self._rows + row, tuple(inputs[row].tolist()), reason)
            for row, reason in sorted(table.reasons.items())
        )
        self._rows += len(inputs)
        return outputs

    def holds(self, points: Matrix) -> bool:
        return False

    @property
    def _has_returned(self) -> bool:
        return bool(self._width or self._nan_width)

    def _look_up(self, table: _Table) -> Indices:
        """Fill in the stored runs, and return the positions of the others."""
        count, dim = table.points.shape
        if self._store is None:
            return np.arange(count)
        if self._file is None:
            self._file = RunFile.open(self._store, dim)
            self._width, self.names = self._file.width, self._file.names
            # An error may have come from a bug since fixed, or from a full disk, so it gets another attempt.
            for record in self._file.latest():
                if not record.raised:
                    self._stored[tuple(record.input)].append(record)
        self._file.check_shape("inputs", self._file.dim, dim)
        # A repeated input is a run of its own, since the model may be random.
        used: defaultdict[tuple[float, ...], int] = defaultdict(int)
        missing = []
        for row, key in enumerate(map(tuple, table.points.tolist())):
            if used[key] == len(records := self._stored.get(key, [])):
                missing.append(row)
                continue
            record = records[used[key]]
            used[key] += 1
            if record.output is None:
                table.reasons[row] = str(record.reason)
            else:
                table.outputs.append((row, record.output))
        return np.array(missing, dtype=np.intp)

    def _batch_size(self, count: int) -> int:
        if self._batch is not None:
            return self._batch
        if not self._vectorized:
            return 1 if self._serial or self._file is not None else ceil(count / 1024)
        if not self._retry:
            return 1 if self._has_raised else min(ceil(count / 16), 8)
        if self._file is not None or self._progress or self._executor is not None:
            return ceil(count / 100)
        return ceil(count / (1 if self._serial else 4 * max(self._jobs, os.cpu_count() or 1)))

    def _run(self, table: _Table, todo: Indices) -> None:
        def divided(rows: Indices) -> deque[Indices]:
            size = self._batch_size(len(todo))
            # On a square batch, a model written for one run would return the right shape and wrong values.
            if self._vectorized and self._batch is None and size == table.points.shape[1] > 1:
                size -= 1
            return deque(rows[start : start + size] for start in range(0, len(rows), size or 1))

        queue = divided(todo)
        with reporting("Runs" if self._progress else None, len(todo)) as advance:
            while queue:
                had_raised = self._has_raised
                wave = 1 if self._serial else len(queue)
                if had_raised and not self._has_returned:
                    wave = min(wave, _PATIENCE)
                batches = [queue.popleft() for _ in range(wave)]
                with closing(self._completed(table.points[rows] for rows in batches)) as results:
                    for k, outcomes in results:
                        groups = [batches[k]] if self._vectorized else batches[k][:, None]
                        for rows, outcome in zip(groups, outcomes, strict=True):
                            self._has_raised |= isinstance(outcome, _Raised)
                            if isinstance(outcome, _Raised) and self._retry and len(rows) > 1:
                                queue.extendleft(np.array_split(rows, 2)[::-1])
                                continue
                            self._accept(table, rows, outcome)
                            advance(len(rows))
                        if len(table.errors) >= _PATIENCE and not self._has_returned:
                            return
                if queue and not self._retry and self._has_raised and not had_raised:
                    queue = divided(np.concatenate(queue))

    def _accept(self, table: _Table, rows: Indices, outcome: _Outcome) -> None:
        values: Matrix = np.empty((0, 0))
        if isinstance(outcome, _Raised):
            good = np.zeros(len(rows), dtype=bool)
            reason = outcome.reason + (f" (in a batch of {len(rows)} runs)" if len(rows) > 1 else "")
            if not self._has_returned:
                table.errors.append((int(rows[0]), outcome))
        else:
            values, reason = outcome.values, NOT_FINITE
            good = np.all(np.isfinite(values), axis=1)
            if good.any():
                self._check_width(values.shape[1], table.points[rows[0]])
                self._check_names(outcome.names)
                table.outputs.append((rows[good], values[good]))
            else:
                # A lone NaN may stand for any number of outputs.
                self._nan_width = max(self._nan_width, values.shape[1])
        table.reasons.update(dict.fromkeys(rows[~good].tolist(), reason))
        if self._file is None:
            return
        records = []
        for k, row in enumerate(rows.tolist()):
            record = Record(self._rows + row, table.points[row].tolist(), weight=float(table.weights[row]))
            if good[k]:
                records.append(record._replace(output=values[k].tolist()))
            else:
                records.append(record._replace(reason=reason, raised=isinstance(outcome, _Raised)))
            self._stored[tuple(record.input)].append(records[-1])
        self._file.append(records, self.names)

    def _check_width(self, width: int, point: Vector) -> None:
        if self._file is not None:
            self._file.check_shape("outputs", self._file.width, width)
        if self._width not in (None, width):
            raise InputError(
                f"The model returned {width} outputs at {point.tolist()}, and {self._width} before. "
                "Return the same number for every run."
            )
        self._width = width

    def _check_names(self, names: Names) -> None:
        if names and self.names and names != self.names:
            raise InputError(
                f"The model named its outputs {list(names)}, and {list(self.names)} before. "
                "Return the same names in the same order for every run, or start a new store."
            )
        self.names = self.names or names

    def _bug(self, table: _Table) -> InputError:
        row, first = table.errors[0]
        hint = "; if it takes one run at a time, pass vectorized=False" if self._vectorized else ""
        return InputError(
            f"The model raised an error in every run ({len(table.reasons):,} tried), first at input "
            f"{table.points[row].tolist()}: {first.reason.rstrip('.')}. Correct the model{hint}."
        )
