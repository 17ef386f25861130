"""What a kind of study provides, and the sweep that the kinds share."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

from snpcvx._arrays import as_count
from snpcvx._errors import InputError
from snpcvx._limits import check_cells, check_series
from snpcvx.study.settings import Section

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from snpcvx.study.sources import Source

Cell = dict[str, Any]
Row = dict[str, Any]
Grid = Mapping[str, Sequence[Any]]

SWEEP_KEYS = ("samples", "order", "solver", "trials")


class Kind(Protocol):
    """A kind of study. An instance is sent to other processes, so it holds only what can be pickled."""

    keys: ClassVar[tuple[str, ...]]
    """Its own top-level keys in a study file."""
    grids: list[Grid]
    """Every combination of the values of a grid is a cell."""
    digest: Any
    """The checksum of its source; with several cases, a dict of them."""

    def __init__(self, settings: Section, folder: Path) -> None:
        """Check all settings before the first cell is run. Files that they name are looked for in `folder`."""

    def run(self, cell: Cell) -> list[Row]:
        """Return the flat rows of one cell, each with a `status`. They must depend on no other cell."""

    def summary(self, runs: "pd.DataFrame") -> str:
        """Return Markdown about the rows of the cells that raised no error."""

    def figures(self, runs: "pd.DataFrame") -> Iterator[tuple[str, "Figure"]]:
        """Yield figures of those rows, each with its file name."""


def read_sweep(sweep: Section, source: "Source", held_out: int = 0) -> Grid:
    """Return the grid over sample count, order, solver and trial."""
    dim = len(source.names)
    samples = sweep.counts("samples", minimum=dim + 1)
    orders = sweep.counts("order", minimum=2)
    check_series(dim, max(orders))
    source.check_supply(max(samples), held_out)
    return {
        "samples": samples,
        "order": orders,
        "solver": sweep.choices("solver", ("auto", "clarabel", "newton"), "auto"),
        "trial": trial_range(sweep.count("trials", 1, minimum=1)),
    }


def read_trials(sweep: Section, key: str, minimum: int = 1) -> dict[int, int]:
    """Return the number of trials for each count under `key`, in ascending order of the counts."""
    counts = [as_count(count, sweep.place(key), minimum) for count in sweep.several(key)]
    given, place = sweep.get("trials", 1), sweep.place("trials")
    trials = given if isinstance(given, list) else [given] * len(counts)
    if len(trials) != len(counts):
        raise InputError(
            f"{place} has {len(trials)} entries and {sweep.place(key)} {len(counts)}. "
            "Give one number, or one for each entry."
        )
    return dict(sorted(zip(counts, [as_count(each, place, 1) for each in trials], strict=True)))


def trial_range(count: int) -> range:
    # The bound only keeps len() from overflowing; `expand` refuses far fewer.
    return range(min(count, 2**62))


def least_cells(settings: Section) -> int:
    """Return a lower bound on the number of cells, without loading a source. The kind reports wrong settings."""
    try:
        if "cases" not in settings:
            sweep = settings.section("sweep")
            sizes = (
                len(sweep.counts("samples")),
                len(sweep.counts("order")),
                len(sweep.several("solver", "auto")),
            )
            counted = sweep.counts("monte_carlo") if "monte_carlo" in sweep else []
            return (math.prod(sizes) + len(counted)) * sweep.count("trials", 1)
        cases, total = settings.section("cases"), 0
        for case in map(cases.section, cases.values):
            sweep = (case if "sweep" in case else settings).section("sweep")
            trials = list(read_trials(sweep, "budget" if "budget" in sweep else "samples").values())
            # A short file lowers the larger sample counts to one and the same.
            total += trials[0] if "file" in case else sum(trials)
        return total
    except InputError:
        return 0


def expand(grids: list[Grid]) -> list[Cell]:
    check_cells(sum(math.prod(map(len, grid.values())) for grid in grids))
    return [dict(zip(grid, at, strict=True)) for grid in grids for at in itertools.product(*grid.values())]
