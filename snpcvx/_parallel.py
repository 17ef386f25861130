"""Running independent tasks here, on local processes, on an executor or on a Dask cluster."""

import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import Any, Generic, TypeVar, cast

from snpcvx._arrays import as_count
from snpcvx._cluster import Workers, is_client, on_cluster
from snpcvx._processes import Lost, Processes
from snpcvx._threads import blas_threads

Task = TypeVar("Task")
Result = TypeVar("Result")

_MAX_PENDING = 1024
_SECONDS_BETWEEN_LINES = 10.0


def as_jobs(jobs: int) -> int:
    return -1 if jobs == -1 else as_count(jobs, "jobs (or -1 for every core)", 1)


class Pool(Generic[Task, Result]):
    """Runs a function on tasks, each with one BLAS thread. Its local processes last until `close`.

    Parameters
    ----------
    function : callable
        Takes one task. If it raises, the other tasks are cancelled and the error passes on.
    jobs : int
        The number of local processes: 1 stays in this process and -1 uses every core.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Used instead of local processes, and left open.
    seconds : callable, optional
        From a task to the time that it may take. Only a process can be stopped, so every task then runs in
        one of ours, also with one job or on an executor.
    own_threads : bool
        Whether tasks that run in this process, one after another, keep all of its BLAS threads.
    """

    def __init__(
        self,
        function: Callable[[Task], Result],
        *,
        jobs: int = 1,
        executor: "Workers | None" = None,
        seconds: Callable[[Task], float] | None = None,
        own_threads: bool = False,
    ) -> None:
        self._function: Callable[[Task], Any] = function
        self._executor, self._seconds, self._own_threads = executor, seconds, own_threads
        self._processes: Processes | None = None
        jobs = as_jobs(jobs)
        if executor is None and (jobs != 1 or seconds):
            from joblib import cpu_count

            self._processes = Processes(function, cpu_count() if jobs == -1 else jobs)
        elif seconds:
            self._function = partial(_in_own_process, function, seconds)

    def completed(self, tasks: Iterable[Task]) -> Generator[tuple[int, Result | Lost], None, None]:
        """Yield each task's index and result as it finishes; `Lost` if its process died or overran."""
        function, executor, todo = self._function, self._executor, list(tasks)
        if not todo:
            return
        if self._processes is not None:
            results = self._processes.completed(todo, self._seconds)
        elif is_client(executor):
            results = on_cluster(partial(_run, function), list(enumerate(todo)), executor, _MAX_PENDING)
        elif executor is not None:
            results = _on_executor(function, todo, cast(Executor, executor))
        elif self._own_threads:
            results = ((index, function(task)) for index, task in enumerate(todo))
        else:
            results = (_run(function, index, task) for index, task in enumerate(todo))
        # Some BLAS limits hold for a whole process. Unless this thread sets one first, an executor's threads
        # lift each other's.
        with nullcontext() if executor is None else blas_threads(1), closing(results):
            yield from results

    def close(self) -> None:
        if self._processes is not None:
            self._processes.close()


def completed(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    jobs: int = 1,
    executor: "Workers | None" = None,
    progress: str | None = None,
    if_lost: Callable[[str], Result] | None = None,
) -> Generator[tuple[int, Result], None, None]:
    """Yield ``(index, function(tasks[index]))`` as the tasks finish, on a `Pool` of their own.

    `progress` is the label of a report on standard error. When a task's process dies, `if_lost` makes a result
    from the reason; without it, the loop ends with an error.
    """
    todo = list(tasks)
    with (
        closing(Pool(function, jobs=jobs, executor=executor)) as pool,
        closing(pool.completed(todo)) as results,
        reporting(progress, len(todo)) as advance,
    ):
        for index, result in results:
            if isinstance(result, Lost):
                if if_lost is None:
                    raise ChildProcessError(f"Task {index} was lost: {result.reason}. Try it with jobs=1.")
                result = if_lost(result.reason)
            advance(1)
            yield index, result


def _in_own_process(function: Callable[[Task], Any], seconds: Callable[[Task], float], task: Task) -> Any:
    with closing(Processes(function, 1)) as processes:
        return dict(processes.completed([task], seconds))[0]


def _run(function: Callable[[Task], Result], index: int, task: Task) -> tuple[int, Result]:
    with blas_threads(1):
        return index, function(task)


def _on_executor(
    function: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor
) -> Generator[tuple[int, Result], None, None]:
    waiting = enumerate(tasks)
    # A short queue keeps the workers busy, and lets a fault in the first results stop the rest.
    most = min(2 * (getattr(executor, "_max_workers", None) or _MAX_PENDING), _MAX_PENDING)
    pending: set[Future[tuple[int, Result]]] = set()
    try:
        while True:
            for index, task in islice(waiting, most - len(pending)):
                pending.add(executor.submit(_run, function, index, task))
            if not pending:
                return
            done, pending = wait(pending, return_when=FIRST_COMPLETED)
            # Finished work is handed over before a failure ends the loop.
            for future in sorted(done, key=lambda future: future.exception() is not None):
                yield future.result()
    finally:
        for future in pending:
            future.cancel()


@contextmanager
def reporting(label: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished tasks: on a bar in a terminal, in occasional lines in a log."""
    if label is None or not total:
        yield lambda count: None
        return

    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_terminal or console.is_jupyter:
        with progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=console,
            redirect_stdout=False,
        ) as bar:
            task = bar.add_task(label, total=total)
            yield lambda count: bar.advance(task, count)
        return

    done = 0
    start = reported = time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, reported
        done += count
        now = time.monotonic()
        if done == total or now - reported >= _SECONDS_BETWEEN_LINES:
            console.out(f"{label}: {done}/{total} in {now - start:.0f} s", highlight=False)
            reported = now

    yield advance
