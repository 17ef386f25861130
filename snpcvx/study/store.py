"""A study's output folder: the settings that own it, and the journal from which it is resumed."""

import json
import os
import platform
from collections import Counter
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from snpcvx._errors import InputError, counted
from snpcvx._files import read_bytes, sync_folder, write_text
from snpcvx._journal import Journal
from snpcvx._version import __version__
from snpcvx.study.kind import Cell, Row

VERSION = 2
"""Version 1 named one snpcvx for the whole folder, in the settings; version 2 names one in each cell.
Its checksums go on after a "+", to cover a file's header and the modules that a function imports."""
SETTINGS, JOURNAL, RUNS, SUMMARY = "settings.json", "cells.jsonl", "runs.csv", "summary.md"
_LIBRARIES = ("numpy", "scipy", "cvxpy", "clarabel", "pandas", "matplotlib", "scikit-learn")
_REMEDY = "Choose another output folder, or delete this one to start afresh."


def cell_key(cell: Cell) -> str:
    return json.dumps(cell, sort_keys=True)


class Results:
    """The rows of the cells that have been run, by `cell_key`, and the version of snpcvx behind each."""

    def __init__(self, journal: Journal | None = None) -> None:
        self._journal = journal
        self.rows: dict[str, list[Row]] = {}
        self.versions: dict[str, str] = {}

    def add(self, cell: Cell, rows: list[Row]) -> None:
        self.rows[cell_key(cell)], self.versions[cell_key(cell)] = rows, __version__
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


def claim(folder: Path, settings: dict[str, Any], digest: Any, cells: list[Cell]) -> Results:
    """Take a folder for a study, and return the results already in it. A refusal changes nothing."""
    here = _environment()
    record = {
        "version": VERSION,
        "snpcvx": __version__,
        "source_sha256": digest,
        "study": settings,
        "environments": [here],
    }
    results = Results(Journal(folder / JOURNAL))
    if (folder / SETTINGS).exists():
        earlier = _read_record(folder / SETTINGS)
        known = _known_cases(record, earlier)
        changes = list(_differences(_identity(earlier), _identity(known)))
        if changes := changes + list(_changed_sources(earlier["source_sha256"], known["source_sha256"])):
            raise InputError(f"'{folder}' holds results of other settings: {'; '.join(changes)}. {_REMEDY}")
        # The settings keep naming the version that began the folder, which stands for cells that name none.
        record["snpcvx"] = earlier["snpcvx"]
        results = _read_journal(folder, earlier["snpcvx"])
        if dropped := sorted(results.rows.keys() - set(map(cell_key, cells))):
            raise InputError(
                f"'{folder}' holds results of other settings: the sweep no longer has {len(dropped):,} of "
                f"its cells, such as {dropped[0]}. {_REMEDY}"
            )
        record["environments"] = [each for each in earlier["environments"] if each != here] + [here]
    elif taken := [path for name in (JOURNAL, RUNS, SUMMARY, "*.png") for path in folder.glob(name)]:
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


def _read_journal(folder: Path, first_version: str) -> Results:
    path = folder / JOURNAL
    results = Results(journal := Journal(path))
    if not path.exists():
        if (folder / RUNS).exists():
            raise InputError(f"'{folder}' has lost its {JOURNAL}, so it cannot be resumed. {_REMEDY}")
        return results
    for number, entry in journal.read():
        try:
            key = cell_key(entry["cell"])
            results.rows[key] = [dict(row, status=row["status"]) for row in entry["rows"]]
            results.versions[key] = str(entry.get("snpcvx", first_version))
        except (ValueError, KeyError, TypeError):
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
    if "cases" in study:
        study["cases"] = {
            name: {key: value for key, value in case.items() if key != "sweep"}
            for name, case in study["cases"].items()
        }
    return study


def _changed_sources(old: Any, new: Any, place: str = "the source") -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for case in old.keys() & new.keys():
            yield from _changed_sources(old[case], new[case], f"the source of {case!r}")
    elif old != new and not (isinstance(new, str) and old == new.partition("+")[0]):
        yield f"the content of {place} (its samples, header or code) has changed"


def _known_cases(record: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """Leave out the cases that are new, since no earlier cell depends on them."""
    if "cases" not in record["study"]:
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
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _LIBRARIES},
        "system": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
    }
