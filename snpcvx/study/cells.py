"""The cells of a sweep: counting, listing and identifying them, without loading a heavy library."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from snpcvx._arrays import as_count
from snpcvx._errors import InputError
from snpcvx._limits import check_cells
from snpcvx.study.settings import Section

Cell = dict[str, Any]
Row = dict[str, Any]
Grid = Mapping[str, Sequence[Any]]

PARAMETER = "parameters."
"""The start of the name of an axis that is a parameter of the model, which keeps it apart from other columns."""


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


def coordinate(value: Any) -> Any:
    """Return what stands for a value in a cell and in a column. That of a list or a table is its JSON text."""
    return value if isinstance(value, int | float | str) else json.dumps(value)


def read_axis(table: Section, key: str) -> dict[Any, Any]:
    """Return the values listed under `key`, by their coordinates."""
    values = table.several(key)
    axis = {coordinate(value): value for value in values}
    if len(axis) < len(values) or any(value != value for value in values):
        raise InputError(f"{table.place(key)} must list each value only once, and no NaN.")
    return axis


def read_parameter_axes(sweep: Section) -> dict[str, dict[Any, Any]]:
    """Return the axes of [sweep.parameters], as `read_axis` does."""
    parameters = sweep.section("parameters", {})
    return {PARAMETER + name: read_axis(parameters, name) for name in parameters.values}


def refuse_fit_axes(sweep: Section, kind: str) -> Section:
    """Explain why a kind that compares tuned methods on cases does not have the axes of the other kinds."""
    for key in ("order", "solver", "penalty", "min_degree"):
        if key in sweep:
            raise InputError(
                f"{sweep.place(key)} is no axis of an {kind} study, whose methods choose their own settings. "
                "Remove it, or use the kind 'objective_gap', 'marginals' or 'box_probability'."
            )
    if "parameters" in sweep:
        raise InputError(
            f"{sweep.place('parameters')} is no axis of an {kind} study, in which each case has its own model. "
            "Give each value a case of its own."
        )
    return sweep


def least_cells(settings: Section) -> int:
    """Return a lower bound on the number of cells, without loading a source. The kind reports wrong settings."""
    try:
        if ":" in settings.text("kind"):  # A user's kind may lay out its own cells.
            return 0
        if "cases" not in settings:
            sweep = settings.section("sweep")
            sizes = [len(sweep.counts("samples")), len(sweep.counts("order"))]
            sizes += [len(sweep.several(key)) for key in ("solver", "penalty", "min_degree") if key in sweep]
            counted = sweep.counts("monte_carlo") if "monte_carlo" in sweep else []
            models = math.prod(map(len, read_parameter_axes(sweep).values()))
            return (math.prod(sizes) + len(counted)) * models * sweep.count("trials", 1)
        cases, total = settings.section("cases"), 0
        for case in map(cases.section, cases.values):
            sweep = (case if "sweep" in case else settings).section("sweep")
            trials = list(read_trials(sweep, "budget" if "budget" in sweep else "samples").values())
            # A short file lowers the larger sample counts to one and the same.
            total += trials[0] if "file" in case else sum(trials)
        return total
    except InputError:
        return 0


def expand(grids: Sequence[Grid]) -> list[Cell]:
    check_cells(sum(math.prod(map(len, grid.values())) for grid in grids))
    return [dict(zip(grid, at, strict=True)) for grid in grids for at in itertools.product(*grid.values())]


def has_failed(rows: list[Row]) -> bool:
    """Say whether a cell must run again: it has no rows, or one that failed."""
    return not rows or any(row["status"] == "failed" for row in rows)


def axes_of(grids: Sequence[Grid]) -> list[str]:
    return list(dict.fromkeys(axis for grid in grids for axis in grid))


def cell_key(cell: Cell, defaults: Mapping[str, Any]) -> str:
    """Return text that is the same for cells that mean the same: 2.0 is 2, and a default may be left out."""
    own = {
        axis: int(value) if isinstance(value, float) and value.is_integer() else value
        for axis, value in cell.items()
        if axis not in defaults or value != defaults[axis]
    }
    return json.dumps(own, sort_keys=True)
