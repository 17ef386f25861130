"""A simulator that is a program."""

import errno
import os
import shutil
import signal
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from snpcvx._errors import InputError, SnpWarning
from snpcvx._text import described, inert
from snpcvx.campaign.decks import Deck, checksum, filled, names_in, stamp
from snpcvx.campaign.description import Campaign
from snpcvx.campaign.folder import Folder
from snpcvx.campaign.launching import launch
from snpcvx.campaign.outputs import (
    STDERR,
    STDOUT,
    Interrupted,
    Output,
    Readings,
    Unreadable,
    Used,
    read_run,
    text_of,
)
from snpcvx.simulation.outcomes import Halt
from snpcvx.study.settings import Section

KEYS = ("command", "templates", "files", "keep")
_REMEDIES = {
    errno.ENOENT: " Install it, or give its full path. Each argument is an entry of its own.",
    errno.EACCES: " Make it executable, by chmod +x.",
    errno.ENOEXEC: " Start a script with a line such as #!/bin/sh, or name its interpreter first.",
}
_TERMINATED = {status for number in (1, 2, 15) for status in (-number, 128 + number)}
"""The statuses after SIGHUP, SIGINT and SIGTERM: a program's own, and those that a shell about it passes on."""
_TAIL_BYTES, _TAIL_LINES = 600, 8
"""So much of the end of each stream is recorded with a failure. The rest stays in its folder."""


@dataclass(frozen=True)
class Command:
    """A command `line`, run beside its `deck`. `own` is the program's path, if it lies beside the campaign."""

    line: tuple[str, ...]
    deck: Deck
    outputs: tuple[Output, ...]
    timeout: float | None
    keep: bool
    own: Path | None

    @classmethod
    def read(
        cls, simulator: Section, campaign: Campaign, timeout: float | None, usual: Mapping[str, float]
    ) -> "Command":
        if os.name != "posix":
            raise InputError(
                "A command runs on Linux and macOS only. Use WSL, a function, or design and collect."
            )
        line, home = simulator.get("command"), campaign.path.parent
        if not isinstance(line, list) or not line or not all(isinstance(each, str) for each in line):
            raise InputError(
                f'simulator.command must list the program and its arguments, such as ["ngspice", "-b", "a.cir"], '
                f"not {line!r}. No shell splits it."
            )
        if not campaign.outputs:
            raise InputError(
                "The campaign has no outputs. Say under [outputs] where the command leaves each."
            )
        for output in (each for each in campaign.outputs if each.pattern is None and each.column is None):
            raise InputError(f"outputs.{output.name} needs a 'pattern' or a 'column', by which it is found.")
        deck, values = Deck.read(simulator, home), {**usual, "run": 0}
        texts = {f"the template '{each.name}'": each.text for each in deck.templates}
        texts |= {f"argument {k} of the command": text for k, text in enumerate(line)}
        used = {name for place, text in texts.items() for name in names_in(text, place, values)}
        if not used & usual.keys():
            raise InputError(
                f"No input reaches the simulator. Write {{{{ {campaign.names[0]} }}}} where its value goes, in the "
                "command or in a file listed under simulator.templates."
            )
        if unused := [name for name in usual if name not in used]:
            warnings.warn(
                f"No template or argument uses the input {', '.join(unused)}.", SnpWarning, stacklevel=2
            )
        beside = not Path(line[0]).is_absolute() and not deck.holds(line[0]) and (home / line[0]).is_file()
        own = home / line[0] if beside and ("/" in line[0] or not shutil.which(line[0])) else None
        return cls(tuple(line), deck, campaign.outputs, timeout, simulator.flag("keep", False), own)

    def identity(self) -> dict[str, Any]:
        own = {"program": checksum(self.own)} if self.own else {}
        return {"command": list(self.line)} | self.deck.checksums() | own

    def stamps(self) -> set[tuple[Path, int, int]]:
        return self.deck.stamps() | ({stamp(self.own)} if self.own else set())

    def attempt(
        self,
        values: Mapping[str, float],
        run: int,
        folder: Folder,
        use: Callable[[Readings], Used],
        *,
        last: bool,
    ) -> Used:
        """Make one run, and `use` its outputs. Its folder is kept if either fails and this is the `last` attempt."""
        place, keep = folder.for_run(run), self.keep
        try:
            self._run({**values, "run": run}, place, folder)
            try:
                return use(read_run(self.outputs, place))
            except Unreadable as error:
                raise Unreadable(f"exit status 0, but {error}") from None
        except Unreadable as error:
            keep |= last
            where = place.relative_to(folder.path).as_posix()
            raise type(error)(f"{error}; its folder is {where}{_tails(place)}") from None
        finally:
            if not keep:
                shutil.rmtree(place, ignore_errors=True)

    def _prepared(self, values: Mapping[str, float], place: Path) -> list[str]:
        """Fill a run's folder, and return its command line."""
        try:
            self.deck.write(place, values)
            line = [filled(each, values) for each in self.line]
        except OSError:  # A full disk is no fault of these inputs.
            raise
        except Exception as error:
            raise Unreadable(f"its deck cannot be filled in ({described(error)})") from None
        # An output file that came along from an earlier run is dated 0, so that it cannot pass for this run's.
        for name in {each.file for each in self.outputs} - {
            None,
            *(each.name for each in self.deck.templates),
        }:
            with suppress(FileNotFoundError):
                os.utime(place / str(name), (0, 0))
        return [str(self.own or (place / line[0] if self.deck.holds(line[0]) else line[0])), *line[1:]]

    def _run(self, values: Mapping[str, float], place: Path, folder: Folder) -> None:
        line = self._prepared(values, place)
        try:
            status = launch(line, place, self.timeout, folder.is_held)
        except (OSError, ValueError) as error:
            reason, remedy = getattr(error, "strerror", error), _REMEDIES.get(getattr(error, "errno", 0), "")
            if isinstance(error, FileNotFoundError) and Path(line[0]).is_file():
                remedy = (
                    " Check its first line: the interpreter's path, and that it does not end as on Windows."
                )
            raise Halt(f"Cannot start {self.line[0]!r}: {reason}.{remedy}") from None
        folder.check_held()
        if status is None:
            raise Unreadable(f"timed out after {self.timeout:g} s")
        if status:
            cause = f" ({signal.strsignal(-status)})" if status < 0 else ""
            raise (Interrupted if status in _TERMINATED else Unreadable)(f"exit status {status}{cause}")


def _tails(place: Path) -> str:
    parts = []
    for stream, name in (("output", STDOUT), ("error output", STDERR)):
        with suppress(OSError), (place / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            if lines := text_of(file.read()).strip().splitlines()[-_TAIL_LINES:]:
                parts += [f"Its {stream} ends:", *(f"  {inert(line, keep=chr(9))}" for line in lines)]
    return "".join(f"\n{part}" for part in parts)
