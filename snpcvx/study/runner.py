"""Running the cells of a study."""

import warnings
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from snpcvx._arrays import as_count
from snpcvx._cluster import Workers, connected
from snpcvx._errors import SnpWarning, check_choice
from snpcvx._files import PathLike
from snpcvx._parallel import completed
from snpcvx._text import described
from snpcvx.simulation.outcomes import ends_the_call
from snpcvx.study import store
from snpcvx.study.cells import Cell, Row, expand, has_failed
from snpcvx.study.kind import COMMON_KEYS, Kind
from snpcvx.study.kinds.accuracy import Accuracy
from snpcvx.study.kinds.box_probability import BoxProbability
from snpcvx.study.kinds.efficiency import Efficiency
from snpcvx.study.kinds.marginals import Marginals
from snpcvx.study.kinds.objective_gap import ObjectiveGap
from snpcvx.study.kinds.own import OwnKind
from snpcvx.study.outputs import write_outputs
from snpcvx.study.rows import runs_table, without_histories
from snpcvx.study.settings import Section

KINDS: dict[str, type[Kind]] = {
    "objective_gap": ObjectiveGap,
    "marginals": Marginals,
    "box_probability": BoxProbability,
    "accuracy": Accuracy,
    "efficiency": Efficiency,
}


def run_settings(
    settings: dict[str, Any],
    home: Path,
    output: PathLike | None,
    jobs: int | None,
    executor: "Workers | str | None",
    progress: bool,
) -> pd.DataFrame:
    """Do the work of `run_study`. The files that the settings name are looked for in `home`."""
    top = Section(settings)
    make = _kind_of(top)
    name = top.text("kind").rpartition(":")[2]
    title = top.text("title", name if make is OwnKind else name.replace("_", " ").capitalize())
    jobs = joblib.cpu_count() if jobs is None else as_count(jobs, "jobs", 1)
    kind = make(top, home)
    cells = expand(kind.grids)

    folder = None if output is None else Path(output).absolute()
    with connected(executor) as workers:
        done = store.Results(kind.defaults) if folder is None else store.claim(folder, settings, kind, cells)
        pending = [cell for cell in cells if has_failed(done.of(cell))]
        label, jobs = name if progress else None, min(jobs, len(cells))
        finished = completed(
            partial(_run_cell, kind), pending, jobs=jobs, executor=workers, progress=label, if_lost=_failure
        )
        with closing(finished):
            for k, rows in finished:
                done.add(pending[k], rows)

    results = [done.of(cell) for cell in cells]
    runs = runs_table(cells, results)
    if folder is not None:
        write_outputs(folder, title, kind, runs)
    if mix := done.mix_of_versions():
        warnings.warn(mix, SnpWarning, stacklevel=3)
    if failures := sum(map(has_failed, results)):
        cause = next(iter(runs["message"][runs["status"] == "failed"].dropna()), "none was given")
        message = f"{failures:,} of {len(cells):,} cells failed (first cause: {cause}). See their rows."
        warnings.warn(message, SnpWarning, stacklevel=3)
    return without_histories(runs)


def _kind_of(top: Section) -> type[Kind]:
    if isinstance(name := top.get("kind", None), str) and ":" in name:
        return OwnKind
    top.allow([*COMMON_KEYS, *(key for kind in KINDS.values() for key in kind.keys)])
    check_choice("kind of study", name := top.get("kind"), KINDS)
    top.allow(COMMON_KEYS + KINDS[name].keys)
    return KINDS[name]


def _run_cell(kind: Kind, cell: Cell) -> list[Row]:
    try:
        return kind.run(cell)
    except BaseException as error:  # Simulators that began as scripts call sys.exit.
        if ends_the_call(error):
            raise
        return _failure(described(error))


def _failure(reason: str) -> list[Row]:
    return [{"status": "failed", "error": reason}]
