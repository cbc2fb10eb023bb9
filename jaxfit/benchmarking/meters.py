"""Measuring this process: its time spent compiling, and its peak memory."""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jax import monitoring

Span = tuple[float, float]


@contextmanager
def compilation_spans() -> Iterator[list[Span]]:
    """When JAX was tracing, compiling, or loading compiled code."""
    spans: list[Span] = []

    def note(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((start_time, end_time))

    monitoring.register_event_time_span_listener(note)
    try:
        yield spans
    finally:
        monitoring.unregister_event_time_span_listener(note)


def covered(spans: list[Span]) -> float:
    """The time within any of the spans, which nest and overlap."""
    total, reached = 0.0, -float("inf")
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


def process_costs(launched: float | None) -> dict[str, Any]:
    """The time since `launched`, and the peak memory; nothing if the process is shared."""
    if launched is None:
        return {}
    return {"process_seconds": time.time() - launched, "gigabytes": _peak_gigabytes()}


def _peak_gigabytes() -> float | None:
    """Of this process, or of its largest child if that is more; None on Windows."""
    if sys.platform == "win32":
        return None
    import resource

    per_unit = 1 if sys.platform == "darwin" else 1024
    own, child = (
        per_unit * resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    # On Linux that figure starts at the parent's size, and this one does not.
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            own = 1024 * int(found[1])
    return max(own, child) / 1e9
