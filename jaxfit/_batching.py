"""Running many fits as one: their compiled calls are gathered and made under `vmap`.

A fit decides its own course on the host, so each member of a batch runs in a thread of its own.
At a call of `together` it waits. When all are waiting, calls of one shape are stacked, sharded over
the devices and made at once. A member gets the answer that it would have got alone.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfit._parallel import core_count, parallel_map

Item = TypeVar("Item")
Output = TypeVar("Output")
_LANES = PartitionSpec("lanes")
_current: contextvars.ContextVar["_Batch | None"] = contextvars.ContextVar("batch", default=None)
# A call that spans several devices has them all to itself.
_devices = threading.Lock()


def prefers_batches() -> bool:
    """A lone CPU gains nothing from `vmap`, and is faster with one member on each core."""
    devices = jax.local_devices()
    return len(devices) > 1 or devices[0].platform != "cpu"


def device_memory() -> float:
    """In bytes, of each device."""
    devices = jax.local_devices()
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        return float(limit)
    if not hasattr(os, "sysconf"):
        return 4e9 / len(devices)
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / len(devices)


def batching() -> bool:
    """Whether this thread is a member of a batch, and so may call `together`."""
    return _current.get() is not None


def together(function: Callable[..., Output], static: tuple, *trees: Any) -> Output:
    """`function(*static, *trees)`, made under `vmap` with the other members' like calls."""
    batch = _current.get()
    assert batch is not None
    return batch.call(function, static, trees)


def map_members(
    function: Callable[[Item], Output],
    items: Iterable[Item],
    lanes: int | None = None,
    while_waiting: Callable[[], None] = lambda: None,
) -> list[Output]:
    """`map`, in order: as members of a batch, or on the cores where that is faster.

    `lanes` asks for a batch that makes so many calls at once. Within a batch, the items join it.
    """
    items, batch = list(items), _current.get()
    if batch is not None:
        return batch.join(function, items)
    if lanes is None and not (len(items) > 1 and prefers_batches()):
        return parallel_map(function, items)
    return _Batch(lanes or len(items)).run(function, items, while_waiting)


@functools.lru_cache(maxsize=32)
def vectorized(function: Callable[..., Any], static: tuple, devices: tuple) -> Callable[..., Any]:
    """For stacked arguments, of which each device takes an equal share."""
    mapped = jax.vmap(functools.partial(function, *static))
    if len(devices) > 1:
        specs: dict[str, Any] = {"in_specs": _LANES, "out_specs": _LANES, "check_vma": False}
        mapped = jax.shard_map(mapped, mesh=_mesh(devices), **specs)
    return jax.jit(mapped)


class _Call(NamedTuple):
    thread: int
    trees: tuple
    answer: Future


class _Batch:
    def __init__(self, lanes: int):
        self._devices = tuple(jax.local_devices()[:lanes])
        self._lanes = lanes + -lanes % len(self._devices)
        self._changed = threading.Condition()
        self._running, self._cancelled = 0, False
        # By function and shapes, in the order first seen. Serving the oldest lets stragglers
        # catch up, so that the members go through a fit's later stages together.
        self._waiting: dict[Any, list[_Call]] = {}
        # The last arguments at each position, and their stack: data stays on the devices.
        self._stacks: dict[int, tuple[list[Any], Any]] = {}
        # More members at work on the host than it has cores would only hold more memory.
        self._cores = threading.Semaphore(core_count())

    def run(
        self, function: Callable[[Item], Output], items: list[Item], check: Callable[[], None]
    ) -> list[Output]:
        """Start the members, and make their calls until all have ended."""
        results = self._start(function, items, awaited=False)
        try:
            while calls := self._next_calls(check):
                self._answer(*calls)
        except BaseException:
            self._cancel()
            raise
        return [result.result() for result in results]

    def join(self, function: Callable[[Item], Output], items: list[Item]) -> list[Output]:
        """From a member: start more, and wait for them."""
        if not items:
            return []
        results = self._start(function, items, awaited=True)
        self._wait_for(results)
        return [result.result() for result in results]

    def call(self, function: Callable[..., Any], static: tuple, trees: tuple) -> Any:
        leaves, structure = jax.tree.flatten(trees)
        key = (function, static, structure, tuple(map(np.shape, leaves)))
        answer: Future = Future()
        with self._changed:
            if self._cancelled:
                raise CancelledError
            self._waiting.setdefault(key, []).append(_Call(threading.get_ident(), trees, answer))
        self._wait_for([answer])
        return answer.result()

    def _wait_for(self, futures: Sequence[Future]) -> None:
        """Whoever ends the wait counts this member as running again, so that none is missed."""
        self._count(-1)
        self._cores.release()
        for future in futures:
            future.exception()
        self._cores.acquire()

    def _count(self, change: int) -> None:
        with self._changed:
            self._running += change
            self._changed.notify()

    def _start(self, function: Callable[[Any], Any], items: list, awaited: bool) -> list[Future]:
        results: list[Future] = [Future() for _ in items]

        def member(item: Any, result: Future) -> None:
            _current.set(self)
            with self._cores:
                try:
                    end = functools.partial(result.set_result, function(item))
                except BaseException as error:
                    end = functools.partial(result.set_exception, error)
            with self._changed:
                end()
                # The last one to end leaves its place in the count to the member that waits.
                self._count(0 if awaited and all(one.done() for one in results) else -1)

        self._count(len(items))
        for pair in zip(items, results, strict=True):
            threading.Thread(target=contextvars.copy_context().run, args=(member, *pair)).start()
        return results

    def _next_calls(self, check: Callable[[], None]) -> tuple[Any, list[_Call]] | None:
        with self._changed:
            check()
            # The timeout lets Ctrl-C through on every platform.
            while not self._changed.wait_for(lambda: not self._running, 1.0):
                check()
            for key, calls in self._waiting.items():
                if calls:
                    return key, sorted(calls, key=lambda one: one.thread)[: self._lanes]
        return None

    def _answer(self, key: Any, calls: list[_Call]) -> None:
        padded = calls + calls[:1] * (self._lanes - len(calls))
        columns = zip(*(one.trees for one in padded), strict=True)
        stacks = [self._stacked(position, list(trees)) for position, trees in enumerate(columns)]
        with _devices:
            answers = jax.device_get(vectorized(*key[:2], self._devices)(*stacks))
        served = {one.thread for one in calls}
        with self._changed:
            self._waiting[key] = [one for one in self._waiting[key] if one.thread not in served]
            self._running += len(calls)
            for lane, one in enumerate(calls):
                one.answer.set_result(jax.tree.map(lambda rows, at=lane: rows[at], answers))

    def _stacked(self, position: int, trees: list[Any]) -> Any:
        known, stack = self._stacks.get(position, ([], None))
        if list(map(id, known)) != list(map(id, trees)):
            stack = jax.tree.map(lambda *leaves: np.stack(leaves), *trees)
            stack = jax.device_put(stack, NamedSharding(_mesh(self._devices), _LANES))
            self._stacks[position] = trees, stack
        return stack

    def _cancel(self) -> None:
        with self._changed:
            self._cancelled = True
            for one in (one for calls in self._waiting.values() for one in calls):
                if not one.answer.done():
                    one.answer.set_exception(CancelledError())


def _mesh(devices: tuple) -> Mesh:
    return Mesh(np.array(devices), ("lanes",))
