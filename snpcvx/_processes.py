"""Local worker processes that can be stopped one at a time, with all that they have started.

Each worker is a loky executor of its own and has one task at a time. So when it dies or overruns, the task to
blame is known, and no other is lost.
"""

import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from math import inf
from typing import Any

from snpcvx._errors import InputError
from snpcvx._text import described
from snpcvx._threads import blas_threads

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# A killed parent cannot clean up, and a worker stuck in C code cannot notice. So a small process leads each
# worker's group, and ends the group when its pipe from the parent closes.
_GUARD = "import os; os.read(0, 1); os.killpg(0, 9)"
_GRACE_SECONDS = 5.0
"""Ample for an idle worker to flush its files and leave, yet a thread that a model left cannot hold up a call."""
_LONGEST_WAIT = 3600.0
"""Locks refuse very long waits, so those are made in parts."""
_STARTING = threading.Lock()

_worker: dict[str, Any] = {}
"""In a worker, what it was started with."""


@dataclass(frozen=True)
class Lost:
    """What stands for the result of a task whose worker died or was stopped."""

    reason: str


def in_own_worker() -> bool:
    return bool(_worker)


def ask_for_more_time() -> None:
    """Let the task of this worker, if this is one, have its time once more."""
    if "extensions" in _worker:
        _worker["extensions"].release()


def _settle(group: int | None, path: list[str], packed: bytes, extensions: Any) -> None:
    if group is not None:
        os.setpgid(0, group)
        # Outside the terminal's own group, a program that read from it would be suspended.
        with open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), 0)
    sys.path[:] = path
    _worker.update(packed=packed, extensions=extensions)


def _load() -> str | None:
    """Unpack the function, and return what went wrong, if anything did."""
    try:
        if "function" not in _worker:
            _worker["function"] = pickle.loads(_worker["packed"])
    except (Exception, SystemExit) as error:
        return described(error)
    return None


def _work(task: Any) -> Any:
    _load()  # loky replaces a worker whose memory has grown.
    try:
        with blas_threads(1):
            return _worker["function"](task)
    finally:
        for stream in (sys.stdout, sys.stderr):
            with suppress(Exception):
                stream.flush()


def _cause_of_death(error: BaseException) -> str:
    status = re.search(r"exit codes of the workers are \{(\w+)\((-?\d+)\)", str(error))
    if status is None:
        return "its process died"
    name, code = status.groups()
    return f"its process exited with status {code}" if name == "EXIT" else f"its process died of {name}"


class _Worker:
    """One process. `future` is its start or its latest task, and `index` is that of a task not yet collected."""

    def __init__(self, packed: bytes) -> None:
        from joblib.externals import loky

        self._guard: subprocess.Popen[bytes] | None = None
        if os.name == "posix":
            command = [sys.executable, "-I", "-S", "-c", _GUARD]
            self._guard = subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0)
        context = loky.backend.get_context("loky")
        self._extensions = context.Semaphore(0)
        self._executor = loky.ProcessPoolExecutor(
            1,
            context=context,
            initializer=_settle,
            initargs=(self._guard and self._guard.pid, list(sys.path), packed, self._extensions),
            env=dict.fromkeys(_THREAD_VARIABLES, "1"),
        )
        self.index: int | None = None
        self.is_new = True
        self.seconds = self.deadline = inf
        # Dask's workers are daemons, which may have no children lest those be orphaned. The guard sees to that.
        with _STARTING:
            here = multiprocessing.current_process()
            daemon, here.daemon = here.daemon, False
            try:
                self.future: Future[Any] = self._executor.submit(_load)
            finally:
                here.daemon = daemon

    def check_start(self) -> None:
        try:
            problem = self.future.result()
        except BrokenExecutor as error:
            problem = _cause_of_death(error)
        if problem is not None:
            raise InputError(
                f"A worker process cannot load the model ({problem}). Put the model in a module that can be "
                "imported, or use jobs=1 without a timeout."
            )

    def give(self, index: int, task: Any, seconds: float) -> None:
        while self._extensions.acquire(False):
            pass
        self.future = self._executor.submit(_work, task)
        self.is_new = False
        self.index, self.seconds, self.deadline = index, seconds, time.monotonic() + seconds

    def is_overdue(self) -> bool:
        while time.monotonic() >= self.deadline and self._extensions.acquire(False):
            self.deadline += self.seconds
        return time.monotonic() >= self.deadline

    def stop(self) -> None:
        """Return once the process and all that it started have ended. An idle one may leave by itself."""
        try:
            if self.future.done() and self._guard is not None:
                leaving = threading.Thread(target=self._executor.shutdown, daemon=True)
                leaving.start()
                leaving.join(_GRACE_SECONDS)
            else:
                # This follows the tree of processes, and so finds those that have left the group.
                self._executor.shutdown(kill_workers=True)
        finally:
            if self._guard is not None:
                with suppress(OSError):
                    os.killpg(self._guard.pid, signal.SIGKILL)
                self._guard.communicate()


class Processes:
    """Up to `count` workers for one function. They start when first needed, and last until `close`."""

    def __init__(self, function: Callable[[Any], Any], count: int) -> None:
        self._function, self._count = function, count
        self._packed: bytes | None = None
        self._workers: list[_Worker] = []

    def completed(
        self, tasks: Sequence[Any], seconds: Callable[[Any], float] | None = None
    ) -> Generator[tuple[int, Any], None, None]:
        """Yield each index with its result, or with `Lost`. A task may take ``seconds(task)`` once it starts."""
        waiting = deque(enumerate(tasks))
        try:
            while waiting or self._busy():
                while len(self._workers) < min(self._count, len(waiting) + len(self._busy())):
                    self._workers.append(_Worker(self._pack()))
                self._hand_out(waiting, seconds)
                if active := [w for w in self._workers if w.index is not None or not w.future.done()]:
                    pause = min(min(w.deadline for w in active) - time.monotonic(), _LONGEST_WAIT)
                    # A worker that has become ready since the tasks were handed out must not be kept waiting.
                    if not waiting or len(active) == len(self._workers):
                        wait([w.future for w in active], max(pause, 0), FIRST_COMPLETED)
                # Finished work is handed over before an error ends the loop.
                for worker in sorted(self._busy(), key=lambda w: not w.future.done() or _raised(w.future)):
                    yield from self._collect(worker)
        finally:
            self._stop(self._busy())

    def close(self) -> None:
        self._stop(list(self._workers))

    def _busy(self) -> list[_Worker]:
        return [worker for worker in self._workers if worker.index is not None]

    def _pack(self) -> bytes:
        import cloudpickle

        if self._packed is None:
            try:
                self._packed = cloudpickle.dumps(self._function)
            except Exception as error:
                raise InputError(
                    f"The model cannot be sent to a worker process ({described(error)}). Open files and "
                    "connections inside it, or use jobs=1 without a timeout."
                ) from error
        return self._packed

    def _hand_out(self, waiting: deque[tuple[int, Any]], seconds: Callable[[Any], float] | None) -> None:
        for worker in list(self._workers):
            if waiting and worker.index is None and worker.future.done():
                if worker.is_new:
                    worker.check_start()
                index, task = waiting[0]
                try:
                    worker.give(index, task, seconds(task) if seconds else inf)
                except BrokenExecutor:  # It died while idle, which is no fault of this task.
                    self._stop([worker])
                else:
                    waiting.popleft()

    def _collect(self, worker: _Worker) -> Generator[tuple[int, Any], None, None]:
        index = worker.index
        assert index is not None
        if not worker.future.done():
            if worker.is_overdue():
                self._stop([worker])
                yield index, Lost(f"timed out after {worker.seconds:g} s")
        elif isinstance(error := worker.future.exception(), BrokenExecutor):
            self._stop([worker])
            yield index, Lost(_cause_of_death(error))
        else:
            worker.index, worker.deadline = None, inf
            yield index, worker.future.result()

    def _stop(self, workers: list[_Worker]) -> None:
        with ExitStack() as stack:  # Every one is stopped, even after a second Ctrl-C.
            for worker in workers:
                self._workers.remove(worker)
                stack.callback(worker.stop)


def _raised(future: Future[Any]) -> bool:
    return future.exception() is not None
