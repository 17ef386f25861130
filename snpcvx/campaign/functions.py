"""A simulator that is a Python function."""

import inspect
import os
import sys
from collections.abc import Callable, Mapping
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from snpcvx._arrays import Vector, as_floats
from snpcvx._errors import InputError
from snpcvx._processes import in_own_worker
from snpcvx._text import described
from snpcvx.campaign.decks import Deck
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.folder import Folder
from snpcvx.campaign.outputs import Output, Readings, Unreadable, Used
from snpcvx.density.samples import column_labels
from snpcvx.simulation.outcomes import ends_the_call
from snpcvx.study.code import Code
from snpcvx.study.settings import Section

KEYS = ("function", "vectorized", "files")


@dataclass(frozen=True)
class Function:
    """A function that takes the inputs `by_name`, or else one array, with a row for the run if it is `vectorized`."""

    code: Code
    data: Deck
    outputs: tuple[Output, ...]
    by_name: bool
    vectorized: bool

    @classmethod
    def read(cls, simulator: Section, campaign: Campaign) -> "Function":
        code, names = Code.read(simulator.text("function"), campaign.path.parent), campaign.names
        for output in (each for each in campaign.outputs if each.pattern or each.file):
            raise InputError(
                f"outputs.{output.name} is sought in a file or a text, which a function does not have."
            )
        with redirect_stdout(sys.stderr), chdir(campaign.path.parent):
            signature = inspect.signature(code.function())
        forms: list[tuple[bool, tuple[None, ...], dict[str, None]]] = [(True, (), dict.fromkeys(names))]
        # If a later parameter is an input, the first is a misspelt one, and must not get them all.
        if set(names).isdisjoint(list(signature.parameters)[1:]):
            forms.append((False, (None,), {}))
        for by_name, arguments, keywords in forms:
            try:
                signature.bind(*arguments, **keywords)
            except TypeError:
                continue
            return cls(
                code,
                Deck.read(simulator, campaign.path.parent),
                campaign.outputs,
                by_name,
                simulator.flag("vectorized", True),
            )
        raise InputError(
            f"{code.target} takes {signature}. Give it a parameter for each of the inputs {', '.join(names)}, or one "
            "for an array of them all."
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Get a worker of ours ready as it starts, so that slow imports take none of a run's time."""
        self.__dict__.update(state)
        if in_own_worker():
            os.dup2(2, 1)  # Standard output is for the results.
            os.chdir(self.data.home)
            self.code.function()

    def identity(self) -> dict[str, Any]:
        return {"function": [self.code.target, self.code.digest(), self.vectorized]} | self.data.checksums()

    def stamps(self) -> set[tuple[Path, int, int]]:
        return self.data.stamps()

    def attempt(
        self,
        values: Mapping[str, float],
        run: int,
        folder: Folder,
        use: Callable[[Readings], Used],
        *,
        last: bool,
    ) -> Used:
        row = np.array(list(values.values()), dtype=float)
        function = self.code.function()
        try:
            given = function(**values) if self.by_name else function(row[None] if self.vectorized else row)
            return use(self._readings(given))
        except Unreadable:
            raise
        except BaseException as error:
            if ends_the_call(error):
                raise
            raise Unreadable(described(error)) from None

    def _readings(self, given: Any) -> Readings:
        if hasattr(given, "keys") and (isinstance(given, Mapping) or column_labels(given)):
            columns = {str(key): _values(given[key]) for key in list(given.keys())}
        else:
            values = _values(given)
            names = [each.column or each.name for each in self.outputs] or [
                f"y{k}" for k in range(len(values))
            ]
            if len(names) != len(values):
                raise Unreadable(f"it returned {len(values)} numbers for {len(names)} outputs")
            columns = dict(zip(names, values[:, None], strict=True))
        found = {}
        for output in self.outputs or map(Output, columns):
            keys = [output.column or output.name, *filter(None, [output.time])]
            for key in (key for key in keys if key not in columns or not columns[key].size):
                raise Unreadable(f"it returned no {key!r}, only {', '.join(map(repr, columns))}")
            if len({len(columns[key]) for key in keys}) > 1:
                raise Unreadable(f"it returned {keys[0]!r} and {keys[1]!r} with different lengths")
            found[output.name] = output.reduced(*(columns[key] for key in keys))
        return found


def _values(given: Any) -> Vector:
    return as_floats(given, "What it returns").ravel()
