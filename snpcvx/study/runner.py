"""Running the cells of a study and writing its outputs."""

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
from snpcvx._files import PathLike, write_text
from snpcvx._parallel import completed
from snpcvx._text import described
from snpcvx.simulation.outcomes import ends_the_call
from snpcvx.study import store
from snpcvx.study.kind import Cell, Kind, Row, expand
from snpcvx.study.kinds.accuracy import Accuracy
from snpcvx.study.kinds.box_probability import BoxProbability
from snpcvx.study.kinds.efficiency import Efficiency
from snpcvx.study.kinds.marginals import Marginals
from snpcvx.study.kinds.objective_gap import ObjectiveGap
from snpcvx.study.report import csv_text, markdown_table, markdown_text
from snpcvx.study.settings import Section

KINDS: dict[str, type[Kind]] = {
    "objective_gap": ObjectiveGap,
    "marginals": Marginals,
    "box_probability": BoxProbability,
    "accuracy": Accuracy,
    "efficiency": Efficiency,
}
_COMMON_KEYS = ("version", "kind", "title", "seed", "sweep")


def run_settings(
    settings: dict[str, Any],
    home: Path,
    output: PathLike | None,
    jobs: int | None,
    executor: "Workers | str | None",
    progress: bool,
) -> pd.DataFrame:
    """Do the work of `run_study`. The files that the settings name are looked for in `home`."""
    top = Section(settings).allow([*_COMMON_KEYS, *(key for kind in KINDS.values() for key in kind.keys)])
    check_choice("kind of study", name := top.get("kind"), KINDS)
    top.allow(_COMMON_KEYS + KINDS[name].keys)
    title = top.text("title", name.replace("_", " ").capitalize())
    jobs = joblib.cpu_count() if jobs is None else as_count(jobs, "jobs", 1)
    kind = KINDS[name](top, home)
    cells = expand(kind.grids)

    folder = None if output is None else Path(output).absolute()
    with connected(executor) as workers:
        done = store.Results() if folder is None else store.claim(folder, settings, kind.digest, cells)
        pending = [cell for cell in cells if _failed(done.rows.get(store.cell_key(cell)))]
        label, jobs = name if progress else None, min(jobs, len(cells))
        finished = completed(
            partial(_run_cell, kind), pending, jobs=jobs, executor=workers, progress=label, if_lost=_failure
        )
        with closing(finished):
            for k, rows in finished:
                done.add(pending[k], rows)

    results = [done.rows[store.cell_key(cell)] for cell in cells]
    runs = pd.DataFrame([cell | row for cell, rows in zip(cells, results, strict=True) for row in rows])
    runs["error"] = runs.pop("error") if "error" in runs else None
    coordinates = list(dict.fromkeys(axis for grid in kind.grids for axis in grid))
    if folder is not None:
        _write_outputs(folder, title, kind, runs, coordinates)
    if mix := done.mix_of_versions():
        warnings.warn(mix, SnpWarning, stacklevel=3)
    if failures := sum(map(_failed, results)):
        cause = next(iter(runs["error"].dropna()), "a solver failed")
        message = f"{failures:,} of {len(cells):,} cells failed (first cause: {cause}). See their rows."
        warnings.warn(message, SnpWarning, stacklevel=3)
    return runs


def _failed(rows: list[Row] | None) -> bool:
    return not rows or any(row["status"] == "failed" for row in rows)


def _run_cell(kind: Kind, cell: Cell) -> list[Row]:
    try:
        return kind.run(cell)
    except BaseException as error:  # Simulators that began as scripts call sys.exit.
        if ends_the_call(error):
            raise
        return _failure(described(error))


def _failure(reason: str) -> list[Row]:
    return [{"status": "failed", "error": reason}]


def _write_outputs(folder: Path, title: str, kind: Kind, runs: pd.DataFrame, coordinates: list[str]) -> None:
    from snpcvx.plots import save_figure

    write_text(folder / store.RUNS, csv_text(runs))
    parts = [f"# {markdown_text(title)}"]
    finished = runs[runs["error"].isna()]
    if len(finished):
        parts.append(kind.summary(finished))
        try:
            for name, figure in kind.figures(finished):
                save_figure(figure, folder / name)
                parts.append(f"![{Path(name).stem.replace('_', ' ')}]({name})")
        except (Exception, SystemExit) as error:
            # A figure may run the model again; the tables must survive that.
            parts.append(markdown_text(f"A figure failed: {described(error)}"))
            warnings.warn(parts[-1], SnpWarning, stacklevel=4)
    if len(failed := runs[runs["status"] == "failed"]):
        parts += ["## Failed runs", markdown_table(failed[[*coordinates, "error"]])]
    parts.append(f"Every run is in `{store.RUNS}`; the settings and versions are in `{store.SETTINGS}`.")
    write_text(folder / store.SUMMARY, "\n\n".join(parts) + "\n")
