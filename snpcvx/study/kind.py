"""What a kind of study provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from snpcvx.study.cells import Cell, Grid, Row
from snpcvx.study.settings import Section

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from snpcvx.study.report import Table

COMMON_KEYS = ("version", "kind", "title", "seed", "sweep")


class Kind(ABC):
    """A kind of study. An instance is sent to other processes, so it holds only what can be pickled."""

    keys: ClassVar[tuple[str, ...]] = ()
    """Its own top-level keys in a study file."""
    figure_names: ClassVar[tuple[str, ...]] = ("*",)
    """Patterns for the names of its figures, so that a user's own files of these names are not overwritten."""
    grids: list[Grid]
    """Every combination of the values of a grid is a cell."""
    digest: Any = None
    """The checksum of its source; with several cases, a dict of them."""
    code_digest: str | None = None
    """The checksum of the kind's own code, if that is the user's."""
    defaults: Mapping[str, Any] = {}
    """The value that a cell stands for on each axis that it lacks. So a sweep may gain that axis later."""
    solvers: Mapping[str, Mapping[str, Any]] = {}
    """What each solver's name stands for: its options and its code."""

    @abstractmethod
    def __init__(self, settings: Section, folder: Path) -> None:
        """Check all settings before the first cell is run. Files that they name are looked for in `folder`."""

    @abstractmethod
    def run(self, cell: Cell) -> list[Row]:
        """Return the rows of one cell, each with a `status`. They must depend on no other cell.

        A row is flat, but for its `history`: a dict that holds, for each stage, a dict of columns.
        """

    @abstractmethod
    def summary(self, runs: "pd.DataFrame") -> Iterable["str | Table"]:
        """Yield Markdown paragraphs and tables about the rows of the cells that raised no error."""

    @abstractmethod
    def figures(self, runs: "pd.DataFrame") -> Iterator[tuple[str, "Figure"]]:
        """Yield figures of those rows, each with its file name, less the suffix."""
