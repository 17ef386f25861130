"""Telling whether the runs in a store were made by the model at hand."""

import os
import sys
from typing import Any

from snpcvx._text import inert
from snpcvx.simulation.noise import held_sources, reseed, seed_from, shared_sources, state_of
from snpcvx.simulation.runfile import Mark, RunFile
from snpcvx.simulation.survey import Survey, digest, is_per_process

_LEAST_PROCESS = 1000
"""Containers number their processes from 1, and values that small are far more often parameters."""


class Provenance:
    """Marks a model's runs for a store, and compares the model with the marks that are there already.

    A mark has the checksum of the `code`, which holds for one version of `python`; those of the `values`, with
    None for one that changed while the model ran and so is no parameter; and for each generator that gave
    `noise`, the checksum of the state in which it began.
    """

    def __init__(self, model: Any, file: RunFile) -> None:
        self._model, self._file = model, file
        survey = Survey(model)
        self._code = survey.code
        process = os.getpid() if os.getpid() >= _LEAST_PROCESS else None
        self._values: dict[str, str | None] = {
            label: digest(text) for label, text in survey.values.items() if not is_per_process(text, process)
        }
        self._sources = held_sources(survey) | shared_sources()
        self._starts = self._states()
        self._after_first: dict[str, str] = {}
        self._noise: dict[str, str] = {}
        self._batches = 0
        self._has_skipped = False

    def change(self) -> str | None:
        """Return what differs from a model whose results the store holds, or None."""
        marks = self._file.marks
        state = {label for mark in marks for label, value in mark["values"].items() if value is None}
        for mark in self._file.marks_of_results():
            if mark["python"] == sys.implementation.cache_tag and mark["code"] != self._code:
                return "its code"
            for label, value in mark["values"].items():
                if label not in state and self._values.get(label, value) != value:
                    return f"the value of {inert(label.removeprefix('model.'))}"
        return None

    def skip_used_noise(self) -> None:
        """Move on any generator that a restarted program has seeded as before, lest it repeat the stored noise."""
        if self._has_skipped:
            return
        self._has_skipped = True
        used = {pair for mark in self._file.marks for pair in mark["noise"].items()}
        for label, start in used & self._starts.items():
            reseed(self._sources[label], seed_from(start, len(self._file.records)))

    def mark(self) -> Mark:
        """Return the mark for a batch that has just been run."""
        self._batches += 1
        if self._batches.bit_count() == 1:  # Looking takes milliseconds, so it is done ever more rarely.
            now = Survey(self._model).values
            for label, value in self._values.items():
                if label not in now or digest(now[label]) != value:
                    self._values[label] = None
            # The first batch may draw fixed data. Only noise goes on being drawn.
            states = self._states()
            self._after_first = self._after_first or states
            self._noise |= {k: self._starts[k] for k in states if states[k] != self._after_first[k]}
        python = sys.implementation.cache_tag
        return {
            "python": python,
            "code": self._code,
            "values": dict(self._values),
            "noise": dict(self._noise),
        }

    def _states(self) -> dict[str, str]:
        return {label: digest(state_of(source)) for label, source in self._sources.items()}
