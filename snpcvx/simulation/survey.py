"""Looking into a model, without calling it, for its code, its parameters and its random generators."""

import dis
import hashlib
import os
import random
import re
import site
import sys
import sysconfig
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from functools import cache, cached_property, lru_cache, partial
from itertools import islice
from pathlib import PurePath
from types import CodeType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np

GENERATORS = (
    np.random.Generator,
    np.random.RandomState,
    np.random.BitGenerator,
    np.random.SeedSequence,
    random.Random,
)
_SCALARS = (bool, int, float, complex, str, bytes, type(None), np.generic, PurePath, range)
_MOST_OBJECTS, _MOST_ITEMS = 20_000, 1_000
"""The search goes outwards from the model. These keep it under a second if it meets a large heap of data."""
_SAMPLED_ENTRIES = 1_000_000
"""Of a larger array, about this many entries are read, evenly spread."""
_LIBRARY_DEPTH = 4
"""How far to follow libraries' objects: enough for the generator of a frozen SciPy law inside a wrapper."""
_LONGEST_TEXT = 200
_DAY = 86_400
_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_BOOKKEEPERS = (
    "logging",
    "threading",
    "multiprocessing",
    "concurrent",
    "tempfile",
    "_io",
    "queue",
    "unittest",
)
"""Their objects differ from one process to the next, and hold nothing that a model's outputs depend on."""
_COMMON_PACKAGES = ("snpcvx", "numpy", "scipy", "pandas")


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(key) for key in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [
        *site.getsitepackages(),
        site.getusersitepackages(),
        os.path.dirname(os.path.dirname(__file__)),
    ]
    return tuple(os.path.join(os.path.realpath(folder), "") for folder in folders)


@cache
def is_installed(path: str) -> bool:
    """Say whether a file or folder belongs to Python, to snpcvx or to an installed package."""
    return os.path.join(os.path.realpath(path), "").startswith(_library_folders())


def is_per_process(text: str, process: int | None) -> bool:
    """Say whether a value seems made for one process alone: its number, a scratch folder or the time of day."""
    if re.fullmatch(r"\d+\.\d{3,}", text):
        return 0 <= time.time() - float(text) < _DAY
    scratch = os.path.join(tempfile.gettempdir(), tempfile.gettempprefix())
    if scratch in text or process is None:
        return scratch in text
    # Lists of numbers and checksums hold any digits by chance.
    return text == str(process) or ("'" in text and bool(re.search(rf"(?<![\d.]){process}(?!\d|\.\d)", text)))


def attributes(thing: Any) -> dict[str, Any]:
    """Return an object's own attributes without running any of its code."""
    try:
        return dict(object.__getattribute__(thing, "__dict__"))
    except (AttributeError, TypeError):
        return {}


class _Code(NamedTuple):
    digest: str
    globals: tuple[str, ...]
    names: frozenset[str]
    assigned: frozenset[str]
    texts: frozenset[str]


@lru_cache(maxsize=4096)
def _read(code: CodeType) -> _Code:
    """Sum up code, whatever its file, lines, comments, docstring and names of local variables."""
    instructions = [each for each in dis.get_instructions(code) if each.opname not in ("NOP", "EXTENDED_ARG")]
    offsets = [each.offset for each in instructions]
    steps, names = [], set(code.co_names)
    loaded: list[str] = []
    assigned: set[str] = set()
    texts: set[str] = set()
    for each in instructions:
        value = each.argval
        if isinstance(value, CodeType):
            inner = _read(value)
            value = inner.digest
            loaded += inner.globals
            names |= inner.names
            assigned |= inner.assigned
            texts |= inner.texts
        elif each.opcode in dis.hasjrel:
            value = int(np.searchsorted(offsets, value))
        elif each.opcode in dis.haslocal:
            value = each.arg
        elif each.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            loaded.append(value)
        elif each.opname in _ASSIGNMENTS and code.co_name not in ("__init__", "__post_init__"):
            # A function's own variable is stored in this way too, if an inner function reads it.
            assigned |= {value} - set(code.co_cellvars)
        elif isinstance(value, frozenset):
            value = sorted(map(repr, value))
        elif each.opcode in dis.hasconst and isinstance(value, str):
            texts.add(value)
        steps.append((each.opname, value))
    return _Code(
        digest(steps), tuple(dict.fromkeys(loaded)), frozenset(names), frozenset(assigned), frozenset(texts)
    )


def _plain(value: Any, depth: int = 3) -> str | None:
    """Return text that is the same in any process for equal plain data, or None for anything else."""
    if isinstance(value, Enum):
        return value.name
    if isinstance(value, _SCALARS):
        return hex(value) if type(value) is int and value.bit_length() > 64 else repr(value)
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return None
        entries = np.asarray(value).flat[:: max(value.size // _SAMPLED_ENTRIES, 1)]
        return f"array{value.shape} {hashlib.sha256(entries.tobytes()).hexdigest()}"
    if type(value).__module__.startswith("pandas") and hasattr(value, "iloc"):
        return _plain(value.to_numpy())
    if not depth or not isinstance(value, tuple | list | set | frozenset | dict):
        return None
    items = value.items() if isinstance(value, dict) else value
    parts = [_plain(item, depth - 1) for item in islice(items, _SAMPLED_ENTRIES)]
    if None in parts:
        return None
    return f"[{', '.join(map(str, parts if isinstance(value, tuple | list) else sorted(map(str, parts))))}]"


class Survey:
    """What a model refers to, directly or through the user's other functions, objects and modules.

    Attributes
    ----------
    code
        A checksum of the user's code, and of the names of the library functions that the model is made from.
    values
        Plain data as text, each by a label that is the same in any process. What the code itself assigns to
        is state rather than a parameter, and is left out; so are empty containers, which are there to be filled.
    changeable
        The labels of those values that can be changed in place.
    generators
        Random generators, by label.
    modules
        The names of the user's modules that the code comes from.
    texts
        The strings written in the code.
    may_keep
        Whether the model has somewhere to keep data from one call to the next.
    """

    def __init__(self, model: Any) -> None:
        self.values: dict[str, str] = {}
        self.changeable: set[str] = set()
        self.generators: dict[str, Any] = {}
        self.modules: set[str] = set()
        self.texts: set[str] = set()
        self.may_keep = False
        self._codes: set[str] = set()
        self._names: set[str] = set()
        self._functions: list[tuple[str | None, _Code]] = []
        self._bound: set[str] = set()
        self._namespaces: dict[str, dict[str, Any]] = {}
        self._package = _package_of(model)
        self._search(model)
        self.may_keep |= any(summary.assigned for _, summary in self._functions)
        self.code = digest(sorted(self._codes))
        state = self._assigned_in_runs()
        self.values = {k: text for k, text in self.values.items() if state.isdisjoint(k.split(".")[1:])}

    def _assigned_in_runs(self) -> set[str]:
        """Return the names that a run may assign to. A method that no run calls, such as a setter, has no say."""
        called, assigned, waiting = set(self._bound), set[str](), self._functions
        while reached := [summary for method, summary in waiting if method is None or method in called]:
            waiting = [each for each in waiting if each[0] is not None and each[0] not in called]
            for summary in reached:
                called |= summary.names | summary.texts
                assigned |= summary.assigned
        return assigned

    def _search(self, model: Any) -> None:
        queue = deque([("model", model, 0)])
        seen: dict[int, Any] = {}
        taken: set[str] = set()
        while queue and len(seen) < _MOST_OBJECTS:
            label, thing, depth = queue.popleft()
            # Proxies and half-built objects may raise at any touch, which must not stop a model from running.
            with suppress(Exception):
                if not self._note(label, thing, depth) and id(thing) not in seen:
                    seen[id(thing)] = thing
                    queue.extend(self._parts(label, thing, depth))
            if not queue:
                # Of a module, only the attributes that some code names are of interest.
                for module, namespace in self._namespaces.items():
                    for name in sorted(self._names & namespace.keys()):
                        if (label := f"{module}.{name}") not in taken and not name.startswith("__"):
                            taken.add(label)
                            queue.append((label, namespace[name], 0))

    def _note(self, label: str, thing: Any, depth: int) -> bool:
        """Record a generator or plain data, and say whether it was one."""
        if isinstance(thing, GENERATORS):
            self.generators.setdefault(label, thing)
            return True
        text = _plain(thing)
        is_cache = isinstance(thing, cached_property) or "cache" in type(thing).__name__
        self.may_keep |= not depth and (text == "[]" or is_cache)
        if text is None:
            return False
        # A library's private fields are its caches and workspaces.
        if text != "[]" and not (depth and "._" in label):
            self.values.setdefault(label, text if len(text) <= _LONGEST_TEXT else digest(text))
            if not isinstance(thing, (*_SCALARS, tuple, Enum)):
                self.changeable.add(label)
        return True

    def _is_users(self, module: str | None) -> bool:
        module = module or ""
        if module not in sys.modules or module == "__main__" or module.partition(".")[0] == self._package:
            return True
        namespace = attributes(sys.modules[module])
        path = namespace.get("__file__") or next(iter(namespace.get("__path__", ())), None)
        return not is_installed(path) if path else module.partition(".")[0] not in sys.stdlib_module_names

    def _parts(self, label: str, thing: Any, depth: int) -> Iterator[tuple[str, Any, int]]:
        parts: dict[Any, Any] = {}
        if isinstance(thing, ModuleType):
            if self._is_users(thing.__name__):
                self.modules.add(thing.__name__)
                self._namespaces[thing.__name__] = attributes(thing)
        elif isinstance(thing, FunctionType):
            yield from self._function_parts(label, thing, depth)
        elif isinstance(thing, partial):
            yield label, thing.func, depth
            parts = dict(enumerate(thing.args)) | thing.keywords
        elif isinstance(thing, MethodType):
            self._codes.add(thing.__name__)
            self._bound.add(thing.__name__)
            yield from ((label, part, depth) for part in (thing.__self__, thing.__func__))
        elif isinstance(thing, staticmethod | classmethod | property | cached_property):
            yield from ((label, getattr(thing, key, None), depth) for key in ("__func__", "fget", "func"))
        elif isinstance(thing, type):
            for base in (base for base in thing.__mro__[::-1] if self._is_users(base.__module__)):
                self.modules.add(base.__module__)
                parts |= {
                    k: v for k, v in vars(base).items() if callable(v) or not k.startswith(("__", "_abc"))
                }
            label, depth = thing.__name__, 0
        elif isinstance(thing, dict):
            parts = {key: value for key, value in islice(thing.items(), _MOST_ITEMS) if _plain(key)}
        elif isinstance(thing, list | tuple | deque):
            parts = dict(enumerate(islice(thing, _MOST_ITEMS)))
        elif isinstance(thing, np.ndarray):
            parts = dict(enumerate(thing.flat[:_MOST_ITEMS]))
        else:
            depth = 0 if self._is_users(type(thing).__module__) else depth + 1
            yield label, type(thing), depth
            if depth <= _LIBRARY_DEPTH and type(thing).__module__.partition(".")[0] not in _BOOKKEEPERS:
                parts = _fields(thing)
            if callable(thing) and depth == 1:
                self._codes.add(str(getattr(thing, "__name__", type(thing).__name__)))
        yield from ((f"{label}.{key}", part, depth) for key, part in parts.items())

    def _function_parts(
        self, label: str, function: FunctionType, depth: int
    ) -> Iterator[tuple[str, Any, int]]:
        code, module = function.__code__, function.__globals__.get("__name__") or function.__module__
        if self._is_users(module):
            summary, depth = _read(code), 0
            self._codes.add(summary.digest)
            self._names |= summary.names
            self._functions.append((_method_name(code), summary))
            self.texts |= summary.texts
            self.modules.add(module)
            for name in summary.globals:
                if name in function.__globals__ and not name.startswith("__"):
                    yield f"{label}.{name}", function.__globals__[name], 0
            defaults = zip(
                code.co_varnames[: code.co_argcount][::-1], (function.__defaults__ or ())[::-1], strict=False
            )
            parts = dict(defaults) | (function.__kwdefaults__ or {})
        elif depth > 1:
            return
        else:
            self._codes.add(function.__name__)
            parts, depth = {}, depth + 1
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # Not yet assigned.
                parts[name] = cell.cell_contents
        yield from ((f"{label}.{key}", part, depth) for key, part in (parts | vars(function)).items())


def _method_name(code: CodeType) -> str | None:
    """Return the name of a method that runs only where it is named, or None for any other function."""
    owner, _, name = code.co_qualname.rpartition(".")
    return name if owner and not owner.endswith(">") and not name.startswith(("__", "<")) else None


def _fields(thing: Any) -> dict[str, Any]:
    fields = {k: v for k, v in attributes(thing).items() if k == "__wrapped__" or not k.startswith("__")}
    for base in type(thing).__mro__:
        if "__slots__" in vars(base):
            for name, slot in vars(base).items():
                if isinstance(slot, MemberDescriptorType):
                    with suppress(AttributeError):
                        fields[name] = slot.__get__(thing)
    if type(thing).__name__ == "builtin_function_or_method":  # Such as `rng.normal`.
        fields["self"] = thing.__self__ if isinstance(thing.__self__, GENERATORS) else None
    return fields


def _package_of(model: Any) -> str | None:
    """Return the package that defines a model. It counts as the user's code, even if it is installed."""
    while isinstance(model, partial):
        model = model.func
    package = str(getattr(model, "__module__", None)).partition(".")[0]
    return None if package in _COMMON_PACKAGES or package in sys.stdlib_module_names else package
