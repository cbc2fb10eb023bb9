"""Running jobs on this machine's cores or on a Dask cluster, and collecting them as they end."""

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

from jaxfit._parallel import core_count
from jaxfit.errors import InputError, import_extra

Job = TypeVar("Job")
_CONNECT_SECONDS = 10
# Jobs that wait at the scheduler, beyond those that its workers can run.
_QUEUED = 256
# A context variable, so that the members of a batch inherit it.
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


class _Abandoned(BaseException):
    """Nobody is waiting for this job any more."""


def stop_if_abandoned(*_: object) -> None:
    """Jobs call this now and then, so that Ctrl-C need not wait for them."""
    abandoned = _abandoned.get()
    if abandoned is not None and abandoned.is_set():
        raise _Abandoned


class Workers:
    """A pool of threads, one for each core."""

    def __init__(self) -> None:
        self._abandoned = threading.Event()
        self._threads = max(core_count(), jax.local_device_count())
        self._pool: Any = ThreadPoolExecutor(
            self._threads, initializer=_abandoned.set, initargs=(self._abandoned,)
        )

    def run(
        self, work: Callable[[Any, Job], Any], shared: Any, jobs: Iterable[Job]
    ) -> Iterator[tuple[Job, Any]]:
        """Yield each job as it ends, with what `work(shared, job)` returned or raised."""
        waiting, shared = iter(jobs), self._share(shared)
        running: dict[Future, Job] = {}
        while True:
            for job in itertools.islice(waiting, max(0, self._capacity() - len(running))):
                running[self._pool.submit(work, shared, job)] = job
            if not running:
                return
            # The timeout lets Ctrl-C through on every platform.
            for future in wait(running, 1.0, FIRST_COMPLETED).done:
                yield running.pop(future), self._outcome(future)

    def close(self) -> None:
        self._abandoned.set()
        self._pool.shutdown(cancel_futures=True)

    def _share(self, shared: Any) -> Any:
        return shared

    def _capacity(self) -> int:
        return 2 * self._threads

    def _outcome(self, future: Future) -> Any:
        return future.exception() or future.result()


class ClusterWorkers(Workers):
    """The workers of a Dask scheduler. They need jaxfit, but none of the files."""

    def __init__(self, scheduler: Any):
        distributed = import_extra("distributed", "cluster", "Running on a cluster")
        self._own = not isinstance(scheduler, distributed.Client)
        self._client = scheduler
        if self._own:
            try:
                self._client = distributed.Client(
                    scheduler, timeout=_CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, TypeError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {scheduler} ({error}). Give the address "
                    "that `dask scheduler` printed, such as tcp://127.0.0.1:8786."
                ) from None
        self._pool = self._client.get_executor(pure=False)
        self._threads = sum(self._client.nthreads().values())

    def close(self) -> None:
        if self._client.status == "running":
            self._pool.shutdown(wait=False)
        if self._own:
            self._client.close()

    def _share(self, shared: Any) -> Any:
        # Unlike scattered data, a task's result is made again if its worker dies.
        return self._client.submit(_same, shared, pure=False)

    def _capacity(self) -> int:
        if self._client.status != "running":
            raise _lost()
        return self._threads + _QUEUED

    def _outcome(self, future: Future) -> Any:
        if future.cancelled() or isinstance(future.exception(), CancelledError):
            raise _lost()
        return super()._outcome(future)


@contextmanager
def open_workers(scheduler: Any) -> Iterator[Workers]:
    """`scheduler` is None, an address, or a Dask client or cluster."""
    if isinstance(scheduler, str) and not scheduler.strip():
        raise InputError("The scheduler's address is empty; give one, or leave out --scheduler.")
    workers = Workers() if scheduler is None else ClusterWorkers(scheduler)
    try:
        yield workers
    finally:
        workers.close()


def _same(value: Any) -> Any:
    return value


def _lost() -> InputError:
    return InputError(
        "The Dask scheduler went away or cancelled the work. What had finished is saved; "
        "run the same command again to resume."
    )
