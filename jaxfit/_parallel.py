"""Running compiled calls on all cores. JAX releases the GIL while they run."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import jax

from jaxfit._compile import is_outermost

Item = TypeVar("Item")
Output = TypeVar("Output")
_THREAD_NAME = "jaxfit-worker"


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(core_count(), 16), _THREAD_NAME)


def parallel_map(function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
    """`map`, in order. It is serial inside a JAX transformation or inside another call."""
    items = list(items)
    nested = threading.current_thread().name.startswith(_THREAD_NAME)
    if len(items) < 2 or core_count() < 2 or nested or not is_outermost():
        return [function(item) for item in items]
    return list(_pool().map(lambda item: jax.block_until_ready(function(item)), items))


@contextmanager
def meanwhile(job: Callable[[], object]) -> Iterator[None]:
    """Do `job` in a thread beside the block. The block's end waits for it, and raises its error."""
    with ThreadPoolExecutor(1) as pool:
        done = pool.submit(job)
        try:
            yield
        finally:
            done.result()
