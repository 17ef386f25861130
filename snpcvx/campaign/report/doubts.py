"""Gathering the warnings of an analysis, so that a report can list them."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from snpcvx._errors import SnpWarning

_CAMPAIGN_WORDS = (
    (
        r"runs failed, first row (\d+) with input \[.*?\] \(([^\n]*).*\)\. Their outputs are NaN.*",
        r"runs failed, first run \1 (\2).",
    ),
    (r"Pass the region to propagate as focus=", "Name the region as the campaign's focus"),
    (r"pass the region to propagate as focus=", "name the region as the campaign's focus"),
    (r" Add runs that cover it\.", ""),
    (r"pass failed='ignore'", 'write failed = "ignore"'),
    (r" The result's own probability and quantile allow for that.*| See `failures`\.", ""),
)


def in_campaign_words(text: str) -> str:
    for pattern, replacement in _CAMPAIGN_WORDS:
        text = re.sub(pattern, replacement, text, flags=re.DOTALL)
    return text


class Doubts:
    """Distinct reasons for doubt. `worded` puts the library's advice in the terms that the reader has."""

    def __init__(self, worded: Callable[[str], str] = in_campaign_words) -> None:
        self._worded, self._topic, self._untrue = worded, "", ""
        self._topics: dict[str, list[str]] = {}

    @property
    def texts(self) -> list[str]:
        return [f"{', '.join(topics)}: {text}" if topics else text for text, topics in self._topics.items()]

    def append(self, text: str) -> None:
        if self._untrue and text.startswith(self._untrue):
            return
        topics = self._topics.setdefault(self._worded(text), [])
        if self._topic and self._topic not in topics:
            topics.append(self._topic)

    @contextmanager
    def about(self, topic: str) -> Iterator[None]:
        """Say of the doubts that arise in a block what they concern."""
        self._topic = topic
        try:
            yield
        finally:
            self._topic = ""

    @contextmanager
    def unless(self, opening: str) -> Iterator[None]:
        """Drop a block's doubts that open with some words, which the caller knows to be untrue."""
        self._untrue = opening
        try:
            yield
        finally:
            self._untrue = ""

    @contextmanager
    def gathering(self, stacklevel: int = 1) -> Iterator[None]:
        """Gather a block's warnings, and give them once its work is safely done."""
        show, before = warnings.showwarning, set(self.texts)

        def note(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, SnpWarning):
                self.append(str(message))
            else:
                show(message, category, *where, **more)

        with warnings.catch_warnings(action="always", category=SnpWarning):
            warnings.showwarning = note
            yield
        for text in (text for text in self.texts if text not in before):
            warnings.warn(text, SnpWarning, stacklevel=stacklevel + 2)
