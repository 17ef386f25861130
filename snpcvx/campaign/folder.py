"""A campaign's output folder: its one writer, and the record of the simulator whose runs it holds."""

import json
import os
import platform
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from snpcvx._arrays import Vector
from snpcvx._errors import InputError
from snpcvx._files import read_bytes, write_text
from snpcvx._journal import Journal
from snpcvx.campaign.layout import Layout
from snpcvx.simulation.outcomes import Halt
from snpcvx.simulation.runfile import RunFile

FORMAT, VERSION = "snpcvx-campaign", 1
RECORD, STORE, RUNS, MODEL, REPORT = "campaign.json", "runs.jsonl", "runs.csv", "model.json", "report.html"
_LOCK = ".lock"
_TRIES, _PAUSE = 5, 0.05
"""A run that looks whether it is still wanted holds the lock for an instant, so a writer tries a few times."""


def _locks(file: IO[str], *, alone: bool) -> bool:
    """Try to lock a file until it is closed, or its process ends. Where there are no locks, say yes."""
    try:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return alone
    return True


@dataclass(frozen=True)
class Folder:
    """A folder that one call, known by its `token`, writes to."""

    path: Path
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    host: str = field(default_factory=platform.node)

    @classmethod
    @contextmanager
    def claimed(cls, path: Path) -> Iterator["Folder"]:
        taken = [name for name in (STORE, RUNS, MODEL, REPORT) if (path / name).exists()]
        if taken and not (path / RECORD).exists():
            raise InputError(
                f"'{path}' holds '{taken[0]}' but no {RECORD}, so a campaign could overwrite other work. "
                "Choose another output folder."
            )
        try:
            path.mkdir(parents=True, exist_ok=True)
            lock = (path / _LOCK).open("a+")
        except OSError as error:
            raise InputError(
                f"Cannot write to the folder '{path}': {error.strerror}. Choose another."
            ) from None
        with lock:
            for left in reversed(range(_TRIES)):
                if _locks(lock, alone=True):
                    break
                if not left:
                    raise InputError(
                        f"Another campaign is writing to '{path}'. Wait for it, or end it first."
                    )
                time.sleep(_PAUSE)
            folder = cls(path)
            lock.truncate(0)
            print(folder.token, end="", file=lock, flush=True)
            try:
                yield folder
            finally:
                folder.give_up()

    def is_held(self) -> bool:
        """Say whether the call still wants its runs, in whichever process this is asked."""
        try:
            with (self.path / _LOCK).open() as lock:
                # Some shared file systems show a lock only on the machine that holds it.
                return lock.read() == self.token and (
                    platform.node() != self.host or not _locks(lock, alone=False)
                )
        except OSError:  # This worker does not see the folder.
            return True

    def check_held(self) -> None:
        if not self.is_held():
            raise Halt(
                f"The campaign was stopped, or another has taken over '{self.path}'. Finished runs are kept."
            )

    def give_up(self) -> None:
        """Let every run that is under way end."""
        with suppress(OSError):
            os.truncate(self.path / _LOCK, 0)

    def earlier(self, identity: dict[str, Any]) -> dict[str, Any] | None:
        """Return the folder's record, if it is of this `identity`. Refuse another's, unless all its runs failed."""
        store = self.path / STORE
        if not ((self.path / RECORD).exists() and store.exists() and store.stat().st_size):
            return None
        before = (record := _read_record(self.path / RECORD))["identity"]
        if not (
            changed := [
                _in_words(key) for key in {**identity, **before} if identity.get(key) != before.get(key)
            ]
        ):
            return record
        if RunFile(store).width is None:
            return None
        raise InputError(
            f"The runs in '{self.path}' are of another campaign: {', '.join(changed[:5])} changed since. Undo "
            "that, choose another output folder, or delete this one to start afresh."
        )

    def holds(self, point: Vector) -> bool:
        """Say whether a run at these inputs was made."""
        return any(record.input == point.tolist() for record in RunFile(self.path / STORE).records)

    def forget_failures(self) -> None:
        """Take the failed runs out of the store, so that they are made again."""
        RunFile(self.path / STORE)  # This refuses a damaged one.
        header, *runs = (fields for _, fields in Journal(self.path / STORE).read())
        kept = [header, *(run for run in runs if "reason" not in run)]
        write_text(self.path / STORE, "".join(json.dumps(fields) + "\n" for fields in kept))

    def begin(self, identity: dict[str, Any], layout: Layout) -> None:
        record: dict[str, Any] = {"format": FORMAT, "version": VERSION, "identity": identity}
        record["outputs"] = [each.name for each in layout.outputs]
        record["times"] = None if layout.times is None else layout.times.tolist()
        write_text(self.path / RECORD, json.dumps(record, indent=1) + "\n")
        (self.path / STORE).unlink(missing_ok=True)

    def for_run(self, run: int) -> Path:
        """Make an empty folder for a run. That of an earlier run with its number is left alone."""
        (runs := self.path / "runs").mkdir(parents=True, exist_ok=True)
        name, copy = f"{run:04d}", 1
        while True:
            with suppress(FileExistsError):
                (runs / name).mkdir()
                return runs / name
            name = f"{run:04d}-{(copy := copy + 1)}"


def _in_words(key: str) -> str:
    kind, _, name = key.partition(":")
    listed = {"inputs": "the inputs' names or order", "outputs": "the outputs' names or order"}
    return listed.get(kind, f"the {kind} '{name}'" if name else f"the {kind}")


def _read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(read_bytes(path))
        if record["format"] == FORMAT and record["version"] > VERSION:
            raise InputError(f"'{path}' has the later format {record['version']}. Upgrade snpcvx.")
        if (
            record["format"] == FORMAT
            and isinstance(record["identity"], dict)
            and {"outputs", "times"} <= set(record)
        ):
            return dict(record)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError):
        pass
    raise InputError(f"'{path}' is damaged, or is no record of a campaign. Choose another output folder.")
