"""Ignoring a warning in one thread.

`warnings.catch_warnings` swaps the filters of the whole process, so that two threads undo each other's changes
or make them permanent. The two filters here match only in a thread that is inside `ignoring`.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_IGNORED: ContextVar[tuple[str | type[Warning], ...]] = ContextVar("ignored", default=())


class _ByMessage:
    # scikit-learn rebuilds the filters for its tasks from their patterns. This one matches nothing.
    pattern = "(?!)"

    def match(self, message: str) -> bool:
        return any(isinstance(each, str) and message.startswith(each) for each in _IGNORED.get())


class _ByCategory(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return any(isinstance(each, type) and issubclass(category, each) for each in _IGNORED.get())


class _IgnoredHere(Warning, metaclass=_ByCategory):
    pass


_FILTERS = [("ignore", _ByMessage(), Warning, None, 0), ("ignore", None, _IgnoredHere, None, 0)]
_LOCK = threading.Lock()
_lists_in_use: list[Any] = []


def _withdraw(filters: Any) -> None:
    for entry in _FILTERS:
        with suppress(ValueError):
            filters.remove(entry)


@contextmanager
def ignoring(*unwanted: str | type[Warning]) -> Iterator[None]:
    """Ignore warnings of these categories, or whose messages start with these texts, in this thread alone."""
    token = _IGNORED.set(_IGNORED.get() + unwanted)
    with _LOCK:
        filters: Any = warnings.filters
        if filters[: len(_FILTERS)] != _FILTERS:
            _withdraw(filters)
            filters[:0] = _FILTERS
        _lists_in_use.append(filters)
    try:
        yield
    finally:
        _IGNORED.reset(token)
        with _LOCK:
            # Other code may have swapped the list for a copy meanwhile.
            del _lists_in_use[[each is filters for each in _lists_in_use].index(True)]
            if not any(each is filters for each in _lists_in_use):
                _withdraw(filters)
            if not _lists_in_use:
                _withdraw(warnings.filters)
