"""A study's output folder: the settings that own it, and the journal from which it is resumed."""

import json
import os
import platform
from collections import Counter
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from snpcvx._commit import commit
from snpcvx._errors import InputError, counted
from snpcvx._files import read_bytes, sync_folder, write_text
from snpcvx._journal import Journal
from snpcvx._version import __version__
from snpcvx.study.cells import Cell, Row, cell_key, expand, has_failed
from snpcvx.study.kind import Kind

VERSION = 2
"""Version 1 named one snpcvx for the whole folder, in the settings; version 2 names one in each cell.
Its checksums go on after a "+", to cover a file's header and the modules that a function imports.
Its settings also list the cells, as grids, and say what the names of solvers and of a user's kind stood for."""
SETTINGS, JOURNAL, RUNS, SUMMARY = "settings.json", "cells.jsonl", "runs.csv", "summary.md"
HISTORY, TABLE = "history.csv", "table_{}.tex"
_LIBRARIES = ("numpy", "scipy", "cvxpy", "clarabel", "pandas", "matplotlib", "scikit-learn")
_RELEASED_AXES = ("method", "case", "samples", "budget", "order", "solver", "trial")
"""The axes of version 1, from the slowest to the fastest."""
_REMEDY = "Choose another output folder, or delete this one to start afresh."


class Results:
    """The cells that have been run, by `cell_key`: each one's rows, and the version of snpcvx behind them."""

    def __init__(self, defaults: Mapping[str, Any], journal: Journal | None = None) -> None:
        self._defaults, self._journal = defaults, journal
        self.cells: dict[str, Cell] = {}
        self.rows: dict[str, list[Row]] = {}
        self.versions: dict[str, str] = {}

    def key(self, cell: Cell) -> str:
        return cell_key(cell, self._defaults)

    def of(self, cell: Cell) -> list[Row]:
        """Return a cell's rows, or none if it has not been run."""
        return self.rows.get(self.key(cell), [])

    def note(self, cell: Cell, rows: list[Row], version: str) -> None:
        key = self.key(cell)
        self.cells[key], self.rows[key], self.versions[key] = cell, rows, version

    def add(self, cell: Cell, rows: list[Row]) -> None:
        self.note(cell, rows, __version__)
        if self._journal is not None:
            self._journal.append([{"cell": cell, "rows": rows, "snpcvx": __version__}])

    def mix_of_versions(self) -> str | None:
        """Return a sentence if the cells were not all computed by this version."""
        counts = Counter(self.versions.values())
        if counts.keys() <= {__version__}:
            return None
        shares = " and ".join(f"{version} ({counted(count, 'cell')})" for version, count in counts.items())
        return (
            f"These results were computed by snpcvx {shares}, and this is {__version__}. Versions may differ in "
            "their numbers; to compute every cell with this one, choose a new output folder."
        )


def claim(folder: Path, settings: dict[str, Any], kind: Kind, cells: list[Cell]) -> Results:
    """Take a folder for a study, and return the results already in it. A refusal changes nothing."""
    here = _environment()
    record = {
        "version": VERSION,
        "snpcvx": __version__,
        "source_sha256": kind.digest,
        "kind_sha256": kind.code_digest,
        "solvers": kind.solvers,
        "study": settings,
        "environments": [here],
        "defaults": kind.defaults,
        "grids": [{axis: list(values) for axis, values in grid.items()} for grid in kind.grids],
    }
    results = Results(kind.defaults, Journal(folder / JOURNAL))
    ours = (
        JOURNAL,
        RUNS,
        SUMMARY,
        HISTORY,
        TABLE.format("*"),
        "*.png",
        *map("{}.pdf".format, kind.figure_names),
    )
    if (folder / SETTINGS).exists():
        earlier = _read_record(folder / SETTINGS)
        known = _known_cases(record, earlier)
        changes = [*_differences(_identity(earlier), _identity(known))]
        changes += _changed_sources(earlier["source_sha256"], known["source_sha256"])
        if not changes:
            results = _read_journal(folder, earlier["snpcvx"], kind.defaults)
            changes += _changed_code(earlier, record, results)
        if not changes and (dropped := sorted(results.rows.keys() - set(map(results.key, cells)))):
            changes.append(f"the sweep no longer has {len(dropped):,} of its cells, such as {dropped[0]}")
        if changes:
            raise InputError(f"'{folder}' holds results of other settings: {'; '.join(changes)}. {_REMEDY}")
        # The settings keep naming the version that began the folder, which stands for cells that name none.
        record["snpcvx"] = earlier["snpcvx"]
        record["environments"] = [each for each in earlier["environments"] if each != here] + [here]
    elif taken := [path for name in ours for path in folder.glob(name)]:
        raise InputError(
            f"'{folder}' holds '{taken[0].name}' but no {SETTINGS}, so a study could overwrite other work. "
            "Choose another output folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder '{folder}': {error.strerror}. Choose another.") from None
    write_text(folder / SETTINGS, json.dumps(record, indent=2) + "\n")
    (folder / JOURNAL).touch()
    sync_folder(folder)
    sync_folder(folder.parent)
    return results


def read(folder: Path) -> tuple[list[Cell], Results]:
    """Return the cells of the study in a folder, in the order of its sweep, and the results that it has."""
    if not (folder / SETTINGS).is_file():
        raise InputError(
            f"'{folder}' is no study's output, as it has no {SETTINGS}. Give the folder that has."
        )
    record = _read_record(folder / SETTINGS)
    results = _read_journal(folder, record["snpcvx"], record["defaults"])
    if record["grids"]:
        return expand(record["grids"]), results
    return _in_released_order(list(results.cells.values()), record["study"]), results


def _in_released_order(cells: list[Cell], study: dict[str, Any]) -> list[Cell]:
    """Sort the cells of a folder that lists no grids: numbers ascend, and names come as in the settings."""
    solvers = study.get("sweep", {}).get("solver", "auto")
    listed = solvers if isinstance(solvers, list) else [solvers]
    names = {"method": ["snp"], "case": list(study.get("cases", ())), "solver": listed}

    def rank(axis: str, value: Any) -> Any:
        return [*names.get(axis, ()), value].index(value) if isinstance(value, str) else value

    # The keys of a journal's cells come in any order.
    cells = [{axis: cell[axis] for axis in _RELEASED_AXES if axis in cell} | cell for cell in cells]
    return sorted(cells, key=lambda cell: [rank(*item) for item in cell.items()])


def _read_journal(folder: Path, first_version: str, defaults: Mapping[str, Any]) -> Results:
    path = folder / JOURNAL
    results = Results(defaults, journal := Journal(path))
    if not path.exists():
        if (folder / RUNS).exists():
            raise InputError(
                f"'{folder}' has lost its {JOURNAL}, so it cannot be opened or resumed. {_REMEDY}"
            )
        return results
    for number, entry in journal.read():
        try:
            rows = [dict(row, status=row["status"]) for row in entry["rows"]]
            results.note(entry["cell"], rows, str(entry.get("snpcvx", first_version)))
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"Line {number} of '{path}' is damaged. Delete it to run its cell again."
            ) from None
    return results


def _read_record(path: Path) -> dict[str, Any]:
    content = read_bytes(path)
    try:
        record = json.loads(content)
        later = record["version"] > VERSION
        if not later:
            _identity(record), record["source_sha256"]
            record["environments"], record["snpcvx"] = list(record["environments"]), str(record["snpcvx"])
            record["defaults"] = dict(record.get("defaults", {}))
            record["solvers"] = {name: dict(each) for name, each in record.get("solvers", {}).items()}
            grids = record.get("grids", ())
            record["grids"] = [{axis: list(values) for axis, values in grid.items()} for grid in grids]
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"'{path}' is damaged, or is not a study's. Choose another output folder.") from None
    if later:
        raise InputError(
            f"'{path}' has version {record['version']}, but this snpcvx reads up to {VERSION}. "
            "Upgrade snpcvx."
        )
    return record


def _identity(record: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that a cell's rows depend on, its coordinates aside. So a sweep may grow."""
    study = {key: value for key, value in record["study"].items() if key not in ("title", "sweep")}
    if not _is_own_kind(record):
        study.pop("solver_options", None)  # See `_changed_code`.
    if _has_cases(record):
        study["cases"] = {
            name: {key: value for key, value in case.items() if key != "sweep"}
            for name, case in study["cases"].items()
        }
    return study


def _is_own_kind(record: dict[str, Any]) -> bool:
    """Say whether the kind is the user's, in whose settings a key may mean anything."""
    return ":" in record["study"]["kind"]


def _has_cases(record: dict[str, Any]) -> bool:
    return "cases" in record["study"] and not _is_own_kind(record)


def _changed_code(earlier: dict[str, Any], record: dict[str, Any], results: Results) -> Iterator[str]:
    """Compare the kind and the solvers. Failed cells run again, so code that gave nothing else may change."""
    kept = [cell for key, cell in results.cells.items() if not has_failed(results.rows[key])]
    if kept and earlier.get("kind_sha256") != record["kind_sha256"]:
        yield f"the code of the kind {record['study']['kind']!r} has changed"
    for name, now in record["solvers"].items():
        if any(cell.get("solver") == name for cell in kept):
            was = earlier["solvers"].get(name, {})
            yield from _differences(was.get("options", {}), now.get("options", {}), f"solver_options.{name}")
            if was.get("code") != now.get("code"):
                yield f"the code of the solver {name!r} has changed"


def _changed_sources(old: Any, new: Any, place: str = "the source") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for case in old.keys() & new.keys():
            yield from _changed_sources(old[case], new[case], f"the source of {case!r}")
    elif old != new and not (isinstance(new, str) and old == new.partition("+")[0]):
        yield f"the content of {place} (its samples, header or code) has changed"


def _known_cases(record: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """Leave out the cases that are new, since no earlier cell depends on them."""
    if not _has_cases(record):
        return record
    known = [name for name in record["study"]["cases"] if name in earlier["study"].get("cases", ())]
    return record | {
        "study": record["study"] | {"cases": {name: record["study"]["cases"][name] for name in known}},
        "source_sha256": {name: record["source_sha256"][name] for name in known},
    }


def _differences(old: Any, new: Any, place: str = "") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            yield from _differences(old.get(key), new.get(key), f"{place}.{key}" if place else key)
    elif old != new:
        was, now = ("not set" if value is None else f"{value!r:.40}" for value in (old, new))
        yield f"{place} was {was} and is now {now}"


def _environment() -> dict[str, Any]:
    return {
        "snpcvx": __version__,
        "commit": commit(),
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _LIBRARIES},
        "system": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
    }
