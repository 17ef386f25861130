"""What one call of a model comes to: a table of outputs, or a reason why there is none."""

import pickle
import signal
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from snpcvx._arrays import Matrix, as_floats
from snpcvx._errors import InputError
from snpcvx._text import described
from snpcvx.density.samples import Names, column_labels, coordinate_labels

NOT_FINITE = "returned NaN or infinity"


@dataclass(frozen=True)
class Returned:
    """Outputs, a row a run. If they came in a dict, they are `keyed`: the order of their names means nothing.

    `reason` says why they are not finite, if they are not.
    """

    values: Matrix
    names: Names
    keyed: bool = False
    reason: str = NOT_FINITE


@dataclass(frozen=True)
class Raised:
    """An error of the model, in a form that can leave a worker process."""

    reason: str
    error: BaseException | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        packed, trace = b"", ""
        with suppress(Exception):
            trace = "".join(traceback.format_exception(self.error))  # Pickling drops it.
        with suppress(Exception):
            packed = pickle.dumps(self.error)
        return _unpacked, (type(self), self.reason, packed, trace)


class Halt(InputError):
    """What a model of ours raises when no run at all can be made. It ends the call, and is not stored."""


class Unusable(Raised):
    """The model returned something other than numbers."""


Outcome = Returned | Raised
Reader = Callable[[Any, int, bool], Outcome]
"""From what a model returned, the number of runs and whether it is vectorised, to its outcome."""


def _unpacked(kind: type[Raised], reason: str, packed: bytes, trace: str) -> Raised:
    # The error's class may exist only in the worker, or may not be rebuilt from its arguments.
    try:
        error = pickle.loads(packed)
        error.add_note(trace)
    except (Exception, SystemExit):
        error = RuntimeError(reason)
        error.add_note(trace)
    return kind(reason, error)


def ends_the_call(error: BaseException) -> bool:
    """Say whether an error is the user's wish to stop, by Ctrl-C or from a signal's handler, and not a fault."""
    if isinstance(error, BaseExceptionGroup):
        return any(map(ends_the_call, error.exceptions))
    if not isinstance(error, SystemExit):
        return isinstance(error, KeyboardInterrupt | Halt)
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def read_outputs(given: Any, runs: int, vectorized: bool) -> Outcome:
    try:
        if isinstance(given, Mapping):
            return as_columns(given, runs)
        outputs = as_floats(given, "The model's outputs").copy()
    except Exception as error:
        return Unusable(described(error), error)
    if runs == 1 and outputs.ndim < 2:
        outputs = outputs.reshape(1, outputs.size)
    if outputs.ndim not in (1, 2) or len(outputs) != runs or not outputs.size:
        remedy = "one row a run, or pass vectorized=False" if vectorized else "a number or a vector"
        raise InputError(f"The model returned shape {outputs.shape} for {runs:,} runs. Return {remedy}.")
    outputs = outputs.reshape(runs, -1)
    return Returned(outputs, _output_names(given, vectorized, outputs.shape[1]))


def outcome_of(
    model: Callable[[Any], Any], vectorized: bool, points: Matrix, read: Reader = read_outputs
) -> Outcome:
    """Call a model on some runs, or on the one run in `points` if it is not vectorised."""
    # Copies on both sides: a model may work in place, or return a buffer that it uses again.
    try:
        given = model(points.copy() if vectorized else points[0].copy())
    except BaseException as error:
        if ends_the_call(error):
            raise
        return Raised(described(error), error)
    return given if isinstance(given, Returned | Raised) else read(given, len(points), vectorized)


def as_columns(given: Mapping[Any, Any], runs: int) -> Returned:
    """Return a dict of outputs as a table. An entry with several numbers a run gives `name[0]`, `name[1]`, ..."""
    columns, names = [], []
    for key, value in given.items():
        entry = np.full(runs, np.nan) if value is None else as_floats(value, f"The values of {key!r}")
        if runs == 1 and entry.ndim < 2:
            entry = entry.reshape(1, entry.size)
        if entry.ndim not in (1, 2) or len(entry) != runs or not entry.size:
            raise InputError(
                f"The output {key!r} has shape {entry.shape} for {runs:,} runs, not one row a run."
            )
        columns.append(entry.reshape(runs, -1))
        width = columns[-1].shape[1]
        names += [str(key)] if width == 1 else [f"{key}[{k}]" for k in range(width)]
    if not names or len(set(names)) < len(names):
        raise InputError(f"The outputs in a dict need distinct names, and at least one, not {names}.")
    return Returned(np.hstack(columns), tuple(names), keyed=True)


def _output_names(given: Any, vectorized: bool, width: int) -> Names:
    """Return the labels of a DataFrame's columns or of one run's Series, if they tell the outputs apart."""
    labels = column_labels(given) if vectorized else coordinate_labels(given)
    names = tuple(map(str, labels or ()))
    return names if len(names) == len(set(names)) == width else None
