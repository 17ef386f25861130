"""The samples of a cell: from the study's source, at the cell's parameters, with their weights."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from snpcvx._arrays import Matrix, Vector, as_shares
from snpcvx._errors import InputError
from snpcvx.study.cells import PARAMETER, Cell, coordinate, read_parameter_axes
from snpcvx.study.settings import Section
from snpcvx.study.sources import Simulator, Source, read_source


class Drawn(NamedTuple):
    """Samples, less any of weight 0. The weights are None if the source has none."""

    points: Matrix
    weights: Vector | None

    def mean(self, function: Callable[[Matrix], Any]) -> float:
        return float(np.average(function(self.points), weights=self.weights))


class Sampling:
    """The [source] of a study, and the `axes` that [sweep.parameters] gives it.

    Cells that differ only in the parameters have the same inputs, so their difference is that of the models.
    """

    def __init__(self, settings: Section, folder: Path) -> None:
        table, seed = settings.section("source"), settings.count("seed")
        self._values = read_parameter_axes(settings.section("sweep"))
        self.axes = {axis: list(values) for axis, values in self._values.items()}
        if self.axes and "file" in table:
            raise InputError(
                "sweep.parameters needs a 'system' or a 'function' in [source], as a file has no parameters. "
                "Remove it."
            )
        first = {axis: values[0] for axis, values in self.axes.items()}
        self.source = source = read_source(table, seed, folder, self._parameters(first))
        self.names = source.names
        for axis, values in self.axes.items():
            for value in values[1:]:
                if (
                    read_source(table, seed, folder, self._parameters(first | {axis: value})).names
                    != self.names
                ):
                    raise InputError(
                        f"The model has other outputs at sweep.{axis} = {value!r} than at {values[0]!r}. "
                        "Give each a study of its own."
                    )
        unswept = source.usual_parameters() if isinstance(source, Simulator) else {}
        unswept |= table.section("parameters", {}).values
        self.defaults = {PARAMETER + name: coordinate(value) for name, value in unswept.items()}

    @property
    def models(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def source_of(self, cell: Cell) -> Source:
        if not isinstance(self.source, Simulator):
            return self.source
        return replace(self.source, parameters=self.source.parameters | self._parameters(cell))

    def draw(self, cell: Cell) -> Drawn:
        return self._drawn(self.source_of(cell).draw(int(cell["samples"]), int(cell["trial"])))

    def held_out(self, cell: Cell, count: int) -> Drawn:
        return self._drawn(self.source_of(cell).held_out(count, int(cell["trial"])))

    def _parameters(self, cell: Cell) -> dict[str, Any]:
        return {axis.removeprefix(PARAMETER): values[cell[axis]] for axis, values in self._values.items()}

    def _drawn(self, table: Matrix) -> Drawn:
        if not self.source.weighted:
            return Drawn(table, None)
        weights = as_shares(table[:, -1], len(table))
        return Drawn(table[weights > 0, :-1], weights[weights > 0])
