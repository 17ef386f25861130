"""Running independent tasks here, on local processes, on an executor or on a Dask cluster."""

import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from itertools import islice
from typing import TypeVar, cast

from snpcvx._arrays import as_count
from snpcvx._cluster import Workers, is_client, on_cluster
from snpcvx._threads import blas_threads

Task = TypeVar("Task")
Result = TypeVar("Result")

_MAX_PENDING = 1024
_SECONDS_BETWEEN_LINES = 10.0


def as_jobs(jobs: int) -> int:
    return -1 if jobs == -1 else as_count(jobs, "jobs (or -1 for every core)", 1)


def completed(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    jobs: int = 1,
    executor: "Workers | None" = None,
    progress: str | None = None,
    own_threads: bool = False,
) -> Generator[tuple[int, Result], None, None]:
    """Yield ``(index, function(tasks[index]))`` as the tasks finish, each run with one BLAS thread.

    Parameters
    ----------
    function : callable
        Takes one task. If it raises, the tasks not yet started are cancelled and the error passes on.
    tasks : iterable
    jobs : int
        The number of local processes: 1 stays in this process and -1 uses every core.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Used instead of local processes, and left open.
    progress : str, optional
        The label of a progress report on standard error.
    own_threads : bool
        Whether tasks that run in this process, one after another, keep all of its BLAS threads.
    """
    jobs = as_jobs(jobs)
    todo = list(tasks)
    if not todo:
        return
    if is_client(executor):
        results = on_cluster(partial(_run, function), list(enumerate(todo)), executor, _MAX_PENDING)
    elif executor is not None:
        results = _on_executor(function, todo, cast(Executor, executor))
    elif jobs == 1 and own_threads:
        results = ((index, function(task)) for index, task in enumerate(todo))
    elif jobs == 1 or len(todo) < 2:
        results = (_run(function, index, task) for index, task in enumerate(todo))
    else:
        results = _on_processes(function, todo, jobs)
    # Some BLAS limits hold for a whole process. Unless this thread sets one first, an executor's threads
    # lift each other's.
    shared_limit = nullcontext() if executor is None else blas_threads(1)
    with shared_limit, closing(results), reporting(progress, len(todo)) as advance:
        for result in results:
            advance(1)
            yield result


def _run(function: Callable[[Task], Result], index: int, task: Task) -> tuple[int, Result]:
    with blas_threads(1):
        return index, function(task)


def _on_executor(
    function: Callable[[Task], Result], tasks: Sequence[Task], executor: Executor
) -> Generator[tuple[int, Result], None, None]:
    waiting = enumerate(tasks)
    pending: set[Future[tuple[int, Result]]] = set()
    try:
        while True:
            for index, task in islice(waiting, _MAX_PENDING - len(pending)):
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


def _on_processes(
    function: Callable[[Task], Result], tasks: Sequence[Task], jobs: int
) -> Generator[tuple[int, Result], None, None]:
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=1, initializer=_die_with, initargs=(os.getpid(),)):
        # Batching would hold finished results back, where a kill loses them.
        pool = Parallel(jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        results = pool(delayed(_run)(function, index, task) for index, task in enumerate(tasks))
    yield from results


def _die_with(parent: int) -> None:
    """End this worker soon after its parent, which cannot clean up if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    # Windows does not hand orphans to a new parent, so there is nothing to watch.
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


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
