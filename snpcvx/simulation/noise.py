"""Random numbers for models that draw their own.

A generator that is copied into several workers gives the same numbers in each. So a worker seeds the
generators of its copy of the model anew for every call.
"""

import inspect
import random
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

import numpy as np

from snpcvx._processes import ask_for_more_time
from snpcvx._text import inert
from snpcvx.simulation.outcomes import Returned
from snpcvx.simulation.survey import GENERATORS, Survey, attributes, digest, is_installed

Result = TypeVar("Result")


def takes_rng(model: Any) -> bool:
    """Say whether the model needs an argument `rng`. One with a default, or bound already, is its own affair."""
    try:
        parameters = list(inspect.signature(model, follow_wrapped=False).parameters.values())
        if any(each.kind is each.VAR_KEYWORD for each in parameters):
            parameters = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        return False
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return any(p.name == "rng" and p.default is p.empty and p.kind in by_name for p in parameters[1:])


def state_of(source: Any) -> Any:
    """Return plain data that change when numbers are drawn from a source."""
    if isinstance(source, np.random.SeedSequence):
        return repr(source.entropy), source.spawn_key, source.n_children_spawned
    if isinstance(source, random.Random):
        return hash(random.Random.getstate(source)[1])
    state = source.get_state(legacy=False) if isinstance(source, np.random.RandomState) else source.state
    return _listed(state)


def _listed(state: Any) -> Any:
    if isinstance(state, dict):
        return [_listed(value) for value in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def seed_from(*parts: Any) -> int:
    return int(digest(*parts) + digest(parts), 16)


def reseed(source: Any, seed: int) -> None:
    """Put a source on a new stream in place, so that all who hold it follow."""
    if isinstance(source, np.random.SeedSequence):
        np.random.SeedSequence.__init__(source, seed)
    elif isinstance(source, random.Random):
        source.seed(seed)
    elif isinstance(source, np.random.RandomState):
        kind = getattr(np.random, source.get_state(legacy=False)["bit_generator"])
        source.set_state(kind(seed).state | {"has_gauss": 0, "gauss": 0.0})
    else:
        source.state = type(source)(seed).state


def _saved(source: Any) -> Callable[[], Any]:
    """Return a function that puts a source back as it is now."""
    if isinstance(source, np.random.SeedSequence):
        return partial(np.random.SeedSequence.__init__, source, **source.state)
    if isinstance(source, random.Random):
        return partial(source.setstate, source.getstate())
    if isinstance(source, np.random.RandomState):
        return partial(source.set_state, source.get_state(legacy=False))
    return partial(setattr, source, "state", source.state)


def shared_sources() -> dict[str, Any]:
    """Return the generators behind the functions of `numpy.random` and `random`."""
    functions: dict[str, Any] = {"numpy.random": np.random.normal, "random": random.random}
    return {label: function.__self__ for label, function in functions.items()}


def held_sources(survey: Survey, modules: bool = False) -> dict[str, Any]:
    """Return a model's own sources of random numbers; with `modules`, also those of all the user's modules."""
    found = dict(survey.generators)
    for name, module in list(sys.modules.items()) if modules else ():
        namespace = attributes(module)
        if isinstance(path := namespace.get("__file__"), str) and not is_installed(path):
            found |= {f"{name}.{k}": v for k, v in namespace.items() if issubclass(type(v), GENERATORS)}
    sources: dict[int, tuple[str, Any]] = {}
    for label, generator in found.items():
        source = generator.bit_generator if isinstance(generator, np.random.Generator) else generator
        if not isinstance(source, random.SystemRandom):
            sources.setdefault(id(source), (label, source))
        # `Generator.spawn` counts its children here, and leaves the generator's own state as it is.
        if isinstance(parent := getattr(source, "seed_seq", None), np.random.SeedSequence):
            sources.setdefault(id(parent), (f"{label}.spawn", parent))
    shared = set(map(id, shared_sources().values()))
    return dict(pair for key, pair in sources.items() if key not in shared)


def _alike(first: Any, second: Any) -> bool:
    """Say whether two outcomes have the same outputs, if both have any."""
    if isinstance(first, Returned) and isinstance(second, Returned):
        return np.array_equal(first.values, second.values, equal_nan=True)
    return True


class Streams:
    """Gives each call of a model its own noise, and leaves a model without noise exactly as it is.

    A generator may be held only to build fixed data, which another seed would change. So it is left alone
    until a call draws from it. That call is then made again on a new stream: fixed data have been built by
    now and stay, whereas noise is drawn afresh. Noise that is drawn ahead and kept cannot be mended in this way;
    `doubt` then holds a warning.

    Parameters
    ----------
    model : callable
    origins : dict
        By label, a checksum of each source in the calling process, so that the seeds given there matter.
    in_worker : bool
        Whether this process is there for the model alone. If not, `numpy.random` and `random` are put back
        after each call, and only the generators that the model refers to are watched.
    """

    def __init__(self, model: Any, origins: Mapping[str, str], in_worker: bool = True) -> None:
        self._model, self._origins, self._in_worker = model, origins, in_worker
        self._idle = held_sources(survey := Survey(model), modules=in_worker)
        # The shared sources are seeded from the first call on, unless fixed data may be built from NumPy's.
        self._shared = shared_sources()
        if survey.may_keep:
            self._idle["numpy.random"] = self._shared.pop("numpy.random")
        self._noisy: dict[str, Any] = {}
        self._shared_drawn: set[str] = set()
        self._builders: set[str] = set()
        self._modules = 0
        self.doubt: str | None = None

    @property
    def drawn(self) -> frozenset[str]:
        """The labels of the sources that give noise."""
        return frozenset(self._noisy.keys() | self._shared_drawn)

    def run(self, call: Callable[[], Result], key: Any) -> Result:
        """Return ``call()``, with noise that depends on `key`."""
        self._seed(self._noisy, key)
        idle = [(label, source, state_of(source)) for label, source in self._idle.items()]
        result = self._with_shared_seeded(call, key)
        suspects = {label: source for label, source, state in idle if state_of(source) != state}
        drawn = set(suspects)
        if not (suspects := suspects | self._newcomers()):
            return result
        restore = {label: _saved(source) for label, source in suspects.items()}
        self._seed(self._noisy | suspects, key)
        seeded = {label: state_of(source) for label, source in suspects.items()}
        ask_for_more_time()
        again = self._with_shared_seeded(call, key)
        noisy = {label: source for label, source in suspects.items() if state_of(source) != seeded[label]}
        # What was drawn has been kept. If it is fixed data, it is drawn only once and the outputs repeat.
        if kept := drawn - noisy.keys():
            if kept & self._builders or not (noisy or self._noisy or _alike(result, again)):
                self.doubt = (
                    f"The model keeps what it draws from {inert(min(kept).removeprefix('model.'))} for later runs, so "
                    "every worker may use the same noise. Give the model a parameter `rng`, and draw from that."
                )
            self._builders |= kept
        for label in suspects.keys() - noisy.keys():
            restore[label]()
        self._noisy = self._noisy | noisy
        self._idle = {k: source for k, source in (self._idle | suspects).items() if k not in self._noisy}
        return again if noisy else result

    def _seed(self, sources: Mapping[str, Any], key: Any) -> None:
        for label, source in sources.items():
            reseed(source, seed_from(key, label, self._origins.get(label)))

    def _with_shared_seeded(self, call: Callable[[], Result], key: Any) -> Result:
        if self._in_worker:
            return self._seed_shared_and(call, key)
        if threading.current_thread() is not threading.main_thread():
            return call()  # Threads that put a state back would make each other repeat it.
        with ExitStack() as stack:
            for source in self._shared.values():
                stack.callback(_saved(source))
            return self._seed_shared_and(call, key)

    def _seed_shared_and(self, call: Callable[[], Result], key: Any) -> Result:
        shared = self._shared
        for label, source in shared.items():
            seed = seed_from(key, label, self._origins.get(label))
            # Seeding from words is ten times as fast as `reseed`, which matters as every model pays for it.
            source.seed(seed if label == "random" else np.frombuffer(seed.to_bytes(16, "little"), "<u4"))
        states = {
            label: state_of(source) for label, source in shared.items() if label not in self._shared_drawn
        }
        result = call()
        self._shared_drawn |= {label for label, state in states.items() if state_of(shared[label]) != state}
        return result

    def _newcomers(self) -> dict[str, Any]:
        """Return the sources that the first call made, or that came with a module imported since."""
        if self._modules == len(sys.modules):
            return {}
        self._modules = len(sys.modules)
        known = set(map(id, (self._idle | self._noisy).values()))
        found = held_sources(Survey(self._model), modules=self._in_worker)
        return {label: source for label, source in found.items() if id(source) not in known}
