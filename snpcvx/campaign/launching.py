"""Running a program so that neither it nor anything that it starts outlives its time, or us."""

import atexit
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from snpcvx.campaign import guard
from snpcvx.campaign.outputs import STDERR, STDOUT

_LOOK_EVERY = 0.05
"""The seconds between two looks at whether a run is still wanted. One that finishes so soon after Ctrl-C is lost."""


class _Guard:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def tell(self, number: int) -> None:
        """Pass on a session to watch or, negated, one to forget. 0 only starts the guard."""
        with self._lock:
            if self._process is None or self._process.poll() is not None:
                command = [sys.executable, "-I", "-S", guard.__file__]
                self._process = subprocess.Popen(command, 0, stdin=subprocess.PIPE, start_new_session=True)
            assert self._process.stdin is not None
            self._process.stdin.write(b"%d\n" % number)

    def close(self) -> None:
        with self._lock:
            if self._process is not None:
                self._process.communicate()
                self._process = None


_guard = _Guard()
atexit.register(_guard.close)


def launch(
    command: Sequence[str], folder: Path, timeout: float | None, wanted: Callable[[], bool]
) -> int | None:
    """Run a command in a folder, and return its exit status; or None if it overran, or was no longer `wanted`."""
    _guard.tell(0)
    finished, stopped = threading.Event(), threading.Event()
    deadline = time.monotonic() + (timeout or float("inf"))

    def watch() -> None:
        while not finished.wait(min(_LOOK_EVERY, max(deadline - time.monotonic(), 0))):
            if time.monotonic() >= deadline or not wanted():
                stopped.set()
                return guard.end_session(process.pid)

    with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=out, stderr=err, cwd=folder, start_new_session=True
        )
    try:
        _guard.tell(process.pid)
        # `wait` with a time-out polls, which would add up to 50 ms to every run.
        threading.Thread(target=watch, daemon=True).start()
        status = process.wait()
    finally:
        finished.set()
        guard.end_session(process.pid)
        process.wait()
        _guard.tell(-process.pid)
    # While we were suspended, as by Ctrl-Z, a run may have ended in time by itself.
    return None if stopped.is_set() and status == -signal.SIGKILL else status
