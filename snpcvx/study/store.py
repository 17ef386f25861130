"""A study's output folder: the settings that own it, and the journal from which it is resumed."""

import json
import os
import platform
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

from snpcvx._errors import InputError
from snpcvx._files import read_bytes, write_text
from snpcvx._version import __version__
from snpcvx.study.kind import Cell, Row

VERSION = 1
SETTINGS, JOURNAL, RUNS, SUMMARY = "settings.json", "cells.jsonl", "runs.csv", "summary.md"
_LIBRARIES = ("numpy", "scipy", "cvxpy", "clarabel", "pandas", "matplotlib", "scikit-learn")
_REMEDY = "Choose another output folder, or delete this one to start afresh."


def cell_key(cell: Cell) -> str:
    return json.dumps(cell, sort_keys=True)


def claim(folder: Path, settings: dict[str, Any], digest: Any, cells: list[Cell]) -> dict[str, list[Row]]:
    """Take a folder for a study, and return the rows already in it by cell. A refusal changes nothing."""
    here = _environment()
    record = {
        "version": VERSION,
        "snpcvx": __version__,
        "source_sha256": digest,
        "study": settings,
        "environments": [here],
    }
    done: dict[str, list[Row]] = {}
    if (folder / SETTINGS).exists():
        earlier = _read_record(folder / SETTINGS)
        if changes := list(_differences(_identity(earlier), _identity(_known_cases(record, earlier)))):
            raise InputError(f"'{folder}' holds results of other settings: {'; '.join(changes)}. {_REMEDY}")
        done = _read_journal(folder)
        if dropped := sorted(done.keys() - set(map(cell_key, cells))):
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
    # Rewriting drops a line that a kill cut short, to which the next one would be glued.
    write_text(folder / JOURNAL, "".join(_line(json.loads(key), rows) for key, rows in done.items()))
    return done


def append(folder: Path, cell: Cell, rows: list[Row]) -> None:
    with open(folder / JOURNAL, "a", encoding="utf-8", newline="\n") as journal:
        journal.write(_line(cell, rows))


def _line(cell: Cell, rows: list[Row]) -> str:
    return json.dumps({"cell": cell, "rows": rows}) + "\n"


def _read_journal(folder: Path) -> dict[str, list[Row]]:
    path = folder / JOURNAL
    if not path.exists():
        if (folder / RUNS).exists():
            raise InputError(f"'{folder}' has lost its {JOURNAL}, so it cannot be resumed. {_REMEDY}")
        return {}
    done = {}
    *whole_lines, _ = read_bytes(path).split(b"\n")
    for number, line in enumerate(whole_lines, 1):
        try:
            entry = json.loads(line)
            done[cell_key(entry["cell"])] = [dict(row, status=row["status"]) for row in entry["rows"]]
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"Line {number} of '{path}' is damaged. Delete it to run its cell again."
            ) from None
    return done


def _read_record(path: Path) -> dict[str, Any]:
    content = read_bytes(path)
    try:
        record = json.loads(content)
        later = record["version"] > VERSION
        if not later:
            _identity(record)
            record["environments"] = list(record["environments"])
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"'{path}' is damaged, or is not a study's. Choose another output folder.") from None
    if later:
        raise InputError(
            f"'{path}' has version {record['version']}, but this snpcvx reads up to {VERSION}. "
            "Upgrade snpcvx."
        )
    return record


def _identity(record: dict[str, Any]) -> dict[str, Any]:
    """Return all that a cell's rows depend on, its coordinates aside. So a sweep may grow."""
    study = {key: value for key, value in record["study"].items() if key not in ("title", "sweep")}
    if "cases" in study:
        study["cases"] = {
            name: {key: value for key, value in case.items() if key != "sweep"}
            for name, case in study["cases"].items()
        }
    return study | {"snpcvx": record["snpcvx"], "the content of the source": record["source_sha256"]}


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
        "python": platform.python_version(),
        **{name: metadata.version(name) for name in _LIBRARIES},
        "system": f"{platform.system()} {platform.machine()}",
        "cores": os.cpu_count(),
    }
