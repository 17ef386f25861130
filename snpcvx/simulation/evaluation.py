"""Calling a model so that no finished run is lost, and no failed one is hidden."""

import inspect
import os
import reprlib
import secrets
import traceback
import warnings
from collections import defaultdict, deque
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from math import ceil, isfinite
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from snpcvx._arrays import Indices, Matrix, Vector, as_count, as_finite
from snpcvx._cluster import Workers
from snpcvx._errors import InputError, SnpWarning
from snpcvx._files import PathLike
from snpcvx._parallel import Pool, as_jobs, reporting
from snpcvx._processes import Lost
from snpcvx.density.samples import Names
from snpcvx.simulation.calling import Batch, Caller, Report, Style
from snpcvx.simulation.noise import seed_from, state_of, takes_rng
from snpcvx.simulation.outcomes import Outcome, Raised, Reader, Returned, Unusable, read_outputs
from snpcvx.simulation.provenance import Provenance
from snpcvx.simulation.runfile import Record, RunFile

Model = Callable[..., Any]

_PATIENCE = 100
"""A model that has raised for this many runs or batches, and never returned, is taken to have a bug."""
_PATIENCE_WITH_LOSSES = 20
"""The same for runs that crash or overrun. It is lower, as each costs a new process or a whole timeout."""
_PATIENCE_WITH_VALUES = 8
"""The same for runs that return no numbers. It is not 1, since a model may return None for a run that fails."""
_PIECES = 256
"""A lost batch is cut into this many, since halving would start a process for every step of the search."""
_SHORT = reprlib.Repr()
_SHORT.maxlist, _SHORT.maxstring = 12, 80


@dataclass(frozen=True)
class Failure:
    """A run that raised an error or returned NaN or infinity: its `row`, its `input` and the `reason`."""

    row: int
    input: tuple[float, ...]
    reason: str


def _as_seconds(timeout: Any) -> float | None:
    if timeout is None:
        return None
    if isinstance(timeout, bool) or not isinstance(timeout, Real) or not float(timeout) > 0:
        raise InputError(f"timeout must be a positive number of seconds, or None, not {timeout!r}.")
    return float(timeout) if isfinite(timeout) else None


def _time_for(timeout: float, batch: Batch) -> float:
    return timeout * len(batch.rows)


class _Table:
    """The outcomes of one request, by position."""

    def __init__(self, points: Matrix, weights: Vector) -> None:
        self.points, self.weights = points, weights
        self.outputs: list[tuple[Indices | int, ArrayLike]] = []
        self.reasons: dict[int, str] = {}
        self.errors: list[tuple[int, Raised]] = []
        self.lost = self.unusable = 0
        self.first_order: tuple[int, Names] = (len(points), None)

    @property
    def is_hopeless(self) -> bool:
        """Whether to give up, if the model has never returned."""
        return (
            len(self.errors) >= _PATIENCE
            or self.lost >= _PATIENCE_WITH_LOSSES
            or self.unusable >= _PATIENCE_WITH_VALUES
        )


class Evaluator:
    """A model as a function from ``(n, inputs)`` to ``(n, outputs)``, with a row of NaN for a failed run.

    The arguments are those of `simulate`. A vectorised batch that raises is halved until the culprits are
    found. With ``retry=False`` no row goes to the model twice, and the whole batch counts as failed.
    `rng` is the generator of the call. Its state seeds the model's noise, and nothing is drawn from it. A `reader`
    makes outputs of what the model returns. A `numbered` model is also given the number of its `run`, and `advance`
    is told of runs as they are settled, stored ones too.

    Inside a ``with`` block, worker processes last from one call to the next; otherwise, for one call.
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
        timeout: float | None = None,
        rng: np.random.Generator | None = None,
        retry: bool = True,
        reader: Reader = read_outputs,
        numbered: bool = False,
        advance: Callable[[int], None] = lambda count: None,
    ) -> None:
        if not callable(model):
            raise InputError(f"model must be a function from (n, inputs) to (n, outputs), not {model!r}.")
        seed = secrets.randbits(128) if rng is None else seed_from(state_of(rng.bit_generator))
        self._model, self._style = model, Style(vectorized, takes_rng(model), seed, reader, numbered)
        self._timeout = _as_seconds(timeout)
        self._caller = Caller(model, self._style, own_workers=executor is None or self._timeout is not None)
        seconds = None if self._timeout is None else partial(_time_for, self._timeout)
        self._pool = Pool(self._caller, jobs=jobs, executor=executor, seconds=seconds, own_threads=True)
        self._retry, self._progress, self._advance = retry, progress, advance
        self._jobs, self._executor, self._store = as_jobs(jobs), executor, store
        self._serial = executor is None and self._jobs == 1
        self._batch = None if batch is None else as_count(batch, "batch", 1)
        self._file: RunFile | None = None
        self._provenance: Provenance | None = None
        self._stored: defaultdict[tuple[float, ...], deque[Record]] = defaultdict(deque)
        self._width: int | None = None
        self._nan_width = self._rows = 0
        self._has_raised = self._is_kept = self._has_doubted = False
        self._drawn: set[str] = set()
        self.failures: tuple[Failure, ...] = ()
        self.names: Names = None

    def __enter__(self) -> Self:
        self._is_kept = True
        return self

    def __exit__(self, *_: object) -> None:
        self._is_kept = False
        self._pool.close()
        self._caller.move_on(self._drawn)
        self._drawn.clear()

    def stores_outputs(self, dim: int) -> bool:
        """Say whether a store for `dim` inputs holds any run that succeeded. Their `names` are then known."""
        return (file := self._open(dim)) is not None and file.width is not None

    def holds(self, points: ArrayLike) -> bool:
        """Say whether the store has exactly these inputs, failed or not, at the rows that the next call fills."""
        inputs = as_finite(points, "The model's inputs", (None, None))
        if (file := self._open(inputs.shape[1])) is None:
            return False
        stored = {(record.row, *record.input) for record in file.records}
        return all((row, *point) in stored for row, point in enumerate(inputs.tolist(), self._rows))

    @property
    def unused_placed(self) -> dict[tuple[float, ...], list[float] | None]:
        """The inputs of the stored runs of weight 0 that no call has asked for yet, with any outputs."""
        waiting = ((point, records[0]) for point, records in self._stored.items() if records)
        return {point: run.output for point, run in waiting if not run.weight}

    def __call__(self, points: ArrayLike, weights: Vector | None = None) -> Matrix:
        """Run the model on the points not yet stored. `weights` are only written to the store."""
        inputs = as_finite(points, "The model's inputs", (None, None))
        table = _Table(inputs, np.ones(len(inputs)) if weights is None else weights)
        todo = self._look_up(table)
        self._advance(len(inputs) - len(todo))
        was_named = self.names is not None
        with nullcontext() if self._is_kept else self:
            self._run(table, todo)
        if table.errors and not self._has_returned:
            raise self._bug(table) from table.errors[0][1].error
        outputs = np.full((len(inputs), self._width or self._nan_width or 1), np.nan)
        for rows, values in table.outputs:
            outputs[rows] = values
        if self.names and (order := table.first_order[1]) and not was_named and self._file is None:
            # The first row sets the order of a dict's outputs, whichever run finished first.
            outputs, self.names = outputs[:, [self.names.index(name) for name in order]], order
        self.failures += tuple(
            Failure(self._rows + row, tuple(inputs[row].tolist()), reason)
            for row, reason in sorted(table.reasons.items())
        )
        self._rows += len(inputs)
        return outputs

    @property
    def _has_returned(self) -> bool:
        return bool(self._width or self._nan_width)

    def _open(self, dim: int) -> RunFile | None:
        if self._store is not None and self._file is None:
            self._file = RunFile.open(self._store, dim)
            self._width, self.names = self._file.width, self._file.names
            # An error may have come from a bug since fixed, or from a full disk, so it gets another attempt.
            for record in self._file.latest():
                if not record.raised:
                    self._stored[tuple(record.input)].append(record)
            self._provenance = Provenance(self._model, self._file)
            if change := self._provenance.change():
                _warn(
                    f"The model has changed since it made runs in '{self._file.name}': {change} differs. Those "
                    "runs are used as they are. Unless the model still gives the same outputs, start a new store."
                )
        if self._file is not None:
            self._file.check_shape("inputs", self._file.dim, dim)
        return self._file

    def _look_up(self, table: _Table) -> Indices:
        """Fill in the stored runs, and return the positions of the others."""
        count, dim = table.points.shape
        if self._open(dim) is None:
            return np.arange(count)
        missing = []
        for row, key in enumerate(map(tuple, table.points.tolist())):
            # A stored run serves once. A repeated input is a run of its own, since the model may be random.
            if not (records := self._stored.get(key)):
                missing.append(row)
                continue
            record = records.popleft()
            if record.output is None:
                table.reasons[row] = str(record.reason)
            else:
                table.outputs.append((row, record.output))
        if missing and self._provenance is not None:
            self._provenance.skip_used_noise()
        return np.array(missing, dtype=np.intp)

    def _batch_size(self, count: int) -> int:
        if self._timeout is not None:
            return (self._style.together and self._batch) or 1
        if self._batch is not None:
            return self._batch
        if not self._style.together:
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
            if self._style.together and self._batch is None and size == table.points.shape[1] > 1:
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
                tasks = (Batch(self._rows + rows, table.points[rows]) for rows in batches)
                with closing(self._pool.completed(tasks)) as results:
                    for k, report in results:
                        advance(settled := self._take(table, batches[k], report, queue))
                        self._advance(settled)
                        if table.is_hopeless and not self._has_returned:
                            return
                if queue and not self._retry and self._has_raised and not had_raised:
                    queue = divided(np.concatenate(queue))

    def _take(self, table: _Table, batch: Indices, report: Report | Lost, queue: deque[Indices]) -> int:
        """Accept a batch's outcomes or queue its parts again, and return the number of runs that are settled."""
        if isinstance(report, Lost):
            self._has_raised = True
            if self._retry and len(batch) > 1:
                queue.extendleft(np.array_split(batch, min(len(batch), _PIECES))[::-1])
                return 0
            table.lost += 1
            self._accept(table, batch, Raised(report.reason))
            return len(batch)
        self._drawn |= report.drawn
        if report.doubt and not self._has_doubted:
            self._has_doubted = True
            _warn(report.doubt)
        settled = 0
        for rows, outcome in zip(
            [batch] if self._style.together else batch[:, None], report.outcomes, strict=True
        ):
            self._has_raised |= isinstance(outcome, Raised)
            table.unusable += len(rows) * isinstance(outcome, Unusable)
            is_refused = isinstance(outcome, Unusable) and table.is_hopeless and not self._has_returned
            if isinstance(outcome, Raised) and self._retry and len(rows) > 1 and not is_refused:
                queue.extendleft(np.array_split(rows, 2)[::-1])
            else:
                self._accept(table, rows, outcome)
                settled += len(rows)
        return settled

    def _accept(self, table: _Table, rows: Indices, outcome: Outcome) -> None:
        values: Matrix = np.empty((0, 0))
        if isinstance(outcome, Raised):
            good = np.zeros(len(rows), dtype=bool)
            reason = outcome.reason + (f" (in a batch of {len(rows)} runs)" if len(rows) > 1 else "")
            if not self._has_returned:
                table.errors.append((int(rows[0]), outcome))
        else:
            values, reason = outcome.values, outcome.reason
            good = np.all(np.isfinite(values), axis=1)
            if good.any():
                values = self._in_order(outcome)
                self._check_width(values.shape[1], table.points[rows[0]])
                if outcome.keyed and rows[0] < table.first_order[0]:
                    table.first_order = (int(rows[0]), outcome.names)
                table.outputs.append((rows[good], values[good]))
            else:
                # A lone NaN may stand for any number of outputs.
                self._nan_width = max(self._nan_width, values.shape[1])
        table.reasons.update(dict.fromkeys(rows[~good].tolist(), reason))
        if self._file is None or self._provenance is None:
            return
        records = []
        for k, row in enumerate(rows.tolist()):
            record = Record(self._rows + row, table.points[row].tolist(), weight=float(table.weights[row]))
            if good[k]:
                records.append(record._replace(output=values[k].tolist()))
            else:
                records.append(record._replace(reason=reason, raised=isinstance(outcome, Raised)))
        self._file.append(records, self.names, self._provenance.mark())

    def _check_width(self, width: int, point: Vector) -> None:
        if self._file is not None:
            self._file.check_shape("outputs", self._file.width, width)
        if self._width not in (None, width):
            raise InputError(
                f"The model returned {width} outputs at {point.tolist()}, and {self._width} before. "
                "Return the same number for every run."
            )
        self._width = width

    def _in_order(self, outcome: Returned) -> Matrix:
        """Return the outputs in the order of `names`, which the first outputs with names set."""
        names = outcome.names
        if outcome.keyed and names and self.names and set(names) == set(self.names):
            position = {name: k for k, name in enumerate(names)}
            return outcome.values[:, [position[name] for name in self.names]]
        if names and self.names and names != self.names:
            raise InputError(
                f"The model named its outputs {_SHORT.repr(list(names))}, and {_SHORT.repr(list(self.names))} before. "
                f"Return the same names{'' if outcome.keyed else ' in the same order'} for every run, "
                "or start a new store."
            )
        self.names = self.names or names
        return outcome.values

    def _bug(self, table: _Table) -> InputError:
        row, first = table.errors[0]
        what, remedy = "raised an error", "Correct the model"
        if isinstance(first, Unusable):
            what = "returned something unusable"
            remedy = "Return numbers, an array or a dict of them, with NaN for a run that fails"
        elif first.error is None:
            what, remedy = (
                "was lost",
                "Correct the model" + ", or allow a longer timeout" * bool(self._timeout),
            )
        elif self._style.vectorized:
            remedy += "; if it takes one run at a time, pass vectorized=False"
        return InputError(
            f"The model {what} in every run ({len(table.reasons):,} tried), first at input "
            f"{table.points[row].tolist()}: {first.reason.rstrip('.')}. {remedy}."
        )


def _warn(message: str) -> None:
    """Warn at the first line outside snpcvx, which lies at several depths."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = takewhile(lambda frame: frame.f_globals.get("__name__", "").startswith("snpcvx."), frames)
    warnings.warn(message, SnpWarning, stacklevel=len(list(inside)) + 1)
