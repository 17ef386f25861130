"""The task that makes a batch of runs, and how it becomes the same model in another process."""

import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from snpcvx._arrays import Indices, Matrix
from snpcvx._text import inert
from snpcvx.simulation.noise import Streams, held_sources, reseed, seed_from, shared_sources, state_of
from snpcvx.simulation.outcomes import Outcome, Reader, outcome_of, read_outputs
from snpcvx.simulation.survey import Survey, digest, is_per_process

_MOST_BYTES_A_TASK = 1_000_000
"""An executor sends the spare copy of a model with every task. At this size that takes about a millisecond."""
_PACKING = threading.Lock()
_arrived = threading.local()
"""The latest model that this thread of a worker was sent. Its state must last from one task to the next."""


class Batch(NamedTuple):
    """Inputs, and their rows among all the runs of the call."""

    rows: Indices
    points: Matrix


class Report(NamedTuple):
    """A batch's outcomes. From a worker also the sources that gave noise, and a warning about its model."""

    outcomes: list[Outcome]
    drawn: frozenset[str] = frozenset()
    doubt: str | None = None


@dataclass(frozen=True)
class Style:
    """How a model is called. One that `takes_rng` gets a generator for each run, so it sees one at a time."""

    vectorized: bool
    takes_rng: bool
    seed: int
    read: Reader = read_outputs
    numbered: bool = False

    @property
    def together(self) -> bool:
        return self.vectorized and not self.takes_rng and not self.numbered

    def run(self, model: Any, batch: Batch, streams: Streams | None = None) -> list[Outcome]:
        outcomes = []
        parts = [batch] if self.together else zip(batch.rows[:, None], batch.points[:, None], strict=True)
        for rows, points in parts:
            call = partial(self._call, model, int(rows[0]), points)
            outcomes.append(streams.run(call, (self.seed, int(rows[0]))) if streams else call())
        return outcomes

    def _call(self, model: Any, row: int, points: Matrix) -> Outcome:
        if self.numbered:
            model = partial(model, run=row)
        if self.takes_rng:
            model = partial(
                model, rng=np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=[row]))
            )
        return outcome_of(model, self.vectorized, points, self.read)


@dataclass(frozen=True)
class _Passport:
    """What a worker needs to tell whether its model is the caller's, and to make it so."""

    code: str
    values: dict[str, str]
    surroundings: dict[str, str]
    origins: dict[str, str]
    numpy_state: Any
    by_value: bytes | None
    own_workers: bool
    caller: int = field(default_factory=os.getpid)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


class Caller:
    """Makes batches of runs: of the model itself in this process, and once pickled, of a checked copy.

    `own_workers` says that the copies go to processes that were started for this call.
    """

    def __init__(self, model: Callable[..., Any], style: Style, own_workers: bool) -> None:
        self._model, self._style, self._own_workers = model, style, own_workers
        self._sources: dict[str, Any] = {}

    def __call__(self, batch: Batch) -> Report:
        return Report(self._style.run(self._model, batch))

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        # An executor's own way of pickling decides whether its workers' set-up reaches the model.
        model = cloudpickle.dumps(self._model) if self._own_workers else self._model
        return _arrive, (model, self._style, self._passport)

    def move_on(self, drawn: set[str]) -> None:
        """Advance the sources whose copies gave noise, as runs made here would have: the next call's is new."""
        for label in drawn & self._sources.keys():
            reseed(self._sources[label], seed_from(state_of(self._sources[label])))

    @cached_property
    def _passport(self) -> _Passport:
        survey = Survey(self._model)
        self._sources = held_sources(survey, modules=True) | shared_sources()
        origins = {label: digest(state_of(source)) for label, source in self._sources.items()}
        # In workers that outlive a call, lists and arrays may have been changed by earlier runs.
        values = {k: v for k, v in survey.values.items() if self._own_workers or k not in survey.changeable}
        by_value = _by_value(self._model, survey.modules, self._own_workers)
        state = self._sources["numpy.random"].get_state(legacy=False) if survey.may_keep else None
        return _Passport(
            survey.code, values, _surroundings(survey), origins, state, by_value, self._own_workers
        )


def _surroundings(survey: Survey) -> dict[str, str]:
    """Return the environment variables and the files that a model's code names."""
    variables = {f"${text}": digest(os.environ[text]) for text in survey.texts & os.environ.keys()}
    return variables | {repr(text): os.path.abspath(text) for text in survey.texts if os.path.isfile(text)}


def _by_value(model: Any, modules: set[str], own_workers: bool) -> bytes | None:
    """Pickle a model with its modules' code and variables as they are in memory, if it has any and they allow."""
    import cloudpickle

    names = (modules & sys.modules.keys()) - {"__main__"}
    if not names and (own_workers or "__main__" not in modules):
        return None
    with _PACKING, ExitStack() as stack, suppress(Exception):
        for name in names - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        packed = cloudpickle.dumps(model)
        return packed if own_workers or len(packed) <= _MOST_BYTES_A_TASK else None
    return None


def _arrive(model: Any, style: Style, passport: _Passport) -> "_Copy":
    copy = _Copy(model, style, passport)
    if passport.own_workers:
        copy.settled()  # Before the first run's time starts.
    return copy


@dataclass(frozen=True)
class _Copy:
    """A `Caller` in another process."""

    model: Any
    style: Style
    passport: _Passport

    def __call__(self, batch: Batch) -> Report:
        model, streams, doubt = self.settled()
        outcomes = self.style.run(model, batch, streams)
        return Report(outcomes, streams.drawn, doubt or streams.doubt)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrive, (self.model, self.style, self.passport)

    def settled(self) -> tuple[Any, Streams, str | None]:
        if getattr(_arrived, "token", None) != self.passport.token:
            model, doubt = self._checked()
            if self.passport.numpy_state is not None:  # Fixed data must come out as they would in the caller.
                # The caller may have put another kind of generator behind numpy.random.
                with suppress(ValueError):
                    shared_sources()["numpy.random"].set_state(self.passport.numpy_state)
            _arrived.state = model, Streams(model, self.passport.origins), doubt
            _arrived.token = self.passport.token
        return _arrived.state

    def _checked(self) -> tuple[Any, str | None]:
        """Return the model as this process imports it if that is the caller's, and otherwise the one sent whole."""
        passport, model = self.passport, self.model
        if passport.own_workers:
            try:
                model = pickle.loads(model)
            except Exception:
                if passport.by_value is None:
                    raise
                return pickle.loads(passport.by_value), None
        survey = Survey(model)
        other_code = survey.code != passport.code
        other = [
            label
            for label, text in passport.values.items()
            if survey.values.get(label, text) != text
            and not (
                is_per_process(text, passport.caller) and is_per_process(survey.values[label], os.getpid())
            )
        ]
        # Other values in the user's own workers may be the work of their initialiser, which must not be undone.
        if passport.by_value is not None and (other_code or (other and passport.own_workers)):
            with suppress(Exception):
                model, other_code, other = pickle.loads(passport.by_value), False, []
        if not passport.own_workers and os.getppid() == passport.caller:
            here = _surroundings(survey)
            other += [label for label, text in passport.surroundings.items() if here.get(label) != text]
        if not (other_code or other):
            return model, None
        where = "its code" if other_code else inert(other[0])
        return model, (
            f"A worker's model differs from the one in this process, in {where}, "
            "so its runs may differ too. Start new workers, reload a module that was edited, or pass values as "
            "arguments."
        )
