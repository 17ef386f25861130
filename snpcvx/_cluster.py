"""Running tasks on a Dask cluster. Dask is imported only once a client or an address is given."""

import logging
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Executor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from snpcvx._errors import InputError
from snpcvx._extras import require
from snpcvx._threads import blas_threads
from snpcvx._version import __version__

if TYPE_CHECKING:
    from distributed import Client

Workers: TypeAlias = "Executor | Client"
Result = TypeVar("Result")

_CONNECT_SECONDS = 5
_DASK_DEFAULT_TIMEOUT = "30s"
# Above this size, such as with a file of samples, the function is sent once rather than with every task.
_SHARED_BYTES = 100_000


def is_client(executor: object) -> bool:
    return "distributed" in sys.modules and isinstance(executor, sys.modules["distributed"].Client)


@contextmanager
def connected(executor: "Workers | str | None") -> Iterator["Workers | None"]:
    """Check a user's `executor`. An address becomes a client for the length of the block."""
    if isinstance(executor, str):
        with _connect(executor) as client:
            yield client
        return
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            "executor must be a concurrent.futures.Executor, a Dask client or the address of a Dask "
            f"scheduler, not {executor!r}."
        )
    yield executor


def _connect(address: str) -> "Client":
    # Given no address, Dask would start a cluster of its own.
    if not address.strip():
        raise InputError("The scheduler's address is empty. Give the one that `dask scheduler` prints.")
    distributed = require("distributed", "dask")
    configured = require("dask", "dask").config.get("distributed.comm.timeouts.connect")
    timeout = _CONNECT_SECONDS if configured == _DASK_DEFAULT_TIMEOUT else configured
    try:
        return distributed.Client(address.strip(), timeout=timeout, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints, such as tcp://127.0.0.1:8786."
        ) from None


def on_cluster(
    function: Callable[..., Result], calls: Sequence[tuple[Any, ...]], client: Any, most_pending: int
) -> Generator[Result, None, None]:
    """Yield ``function(*call)`` for each call as it finishes. Dask repeats the calls of a worker that dies."""
    import cloudpickle
    from distributed import as_completed

    if client.status != "running" or client.asynchronous:
        raise InputError("The Dask client is closed or asynchronous. Pass an open, synchronous one.")
    if not client.nthreads():
        logging.getLogger("snpcvx").warning("Waiting for workers. Start some with `dask worker ADDRESS`.")

    # Nested, so that it travels by value: the scheduler then needs neither snpcvx nor the user's modules,
    # and a worker that lacks them reports it as the outcome of a task.
    def unpack_and_run(version: str, packed_function: bytes, packed_call: bytes) -> Any:
        import pickle

        from snpcvx import _version

        if _version.__version__ != version:
            raise ImportError(f"it has snpcvx {_version.__version__}, not {version}")
        return pickle.loads(packed_function)(*pickle.loads(packed_call))

    try:
        packed = cloudpickle.dumps(partial(_with_one_thread, function))
    except Exception as error:
        raise InputError(
            f"The model cannot be sent to Dask workers ({error}). Open files and connections inside it."
        ) from error
    # Scattered data would be lost with its worker, whereas the scheduler can repeat a task.
    shared = client.submit(bytes, packed, pure=False) if len(packed) > _SHARED_BYTES else packed
    waiting = iter(calls)
    pending = set()
    arrivals = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        if batch := [cloudpickle.dumps(call) for call in islice(waiting, count)]:
            # Dask would otherwise answer a repeated call from memory, though a model may be random.
            futures = client.map(
                unpack_and_run, [__version__] * len(batch), [shared] * len(batch), batch, pure=False
            )
            pending.update(futures)
            arrivals.update(futures)

    try:
        with _explained(client):
            submit(most_pending)
            for future in arrivals:
                result = future.result()
                pending.discard(future)
                yield result
                submit(1)
    finally:
        if pending and client.status == "running":
            with suppress(OSError):
                client.cancel(list(pending))


@contextmanager
def _explained(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    kept = "What had finished is kept in the output folder or store, if there is one."
    try:
        yield
    except ImportError as error:
        raise InputError(
            f"A Dask worker cannot load the task: {error}. Install snpcvx {__version__} and the model's "
            "modules on every worker, or send a module with client.upload_file."
        ) from error
    except KilledWorker as error:
        raise ChildProcessError(
            f"One task ended every Dask worker that tried it. Look for a crash or a lack of memory in their "
            f"logs. {kept}"
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise ConnectionError(f"The Dask scheduler was lost, or cancelled the work. {kept}") from error


class _SharedLimit:
    """One BLAS thread while any of a worker's threads has a task, lest the first to finish lift the limit."""

    def __init__(self) -> None:
        self._lock, self._limit, self._users = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(blas_threads(1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_LIMIT = _SharedLimit()


def _with_one_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    with _LIMIT:
        return function(*arguments)
