"""All that a worker needs in order to fit any member."""

import functools
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxfit._batching import device_memory, map_members, prefers_batches
from jaxfit.ensembles.member import Member
from jaxfit.ensembles.refit import Refitter, can_refit, shoots
from jaxfit.ensembles.variations import Variation
from jaxfit.ensembles.workers import stop_if_abandoned
from jaxfit.errors import InputError
from jaxfit.fitting.fit import fit
from jaxfit.losses.problem import Problem
from jaxfit.losses.shooting.loss import Loss
from jaxfit.results.result import Result

# These are already part of the base fit's model, or are the member's own.
_SETTLED = ("start", "seed", "free", "fix", "bounds", "electrode")
_preparing = threading.Lock()
# A batch is saved only when its slowest member ends, and whole fits hold more on the host.
_MOST_REFITS, _MOST_FITS = 256, 64
_MEMORY_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Plan:
    base: Result
    variation: Variation
    # The keywords of `fit`.
    keywords: Mapping[str, Any]
    batch_size: int = 1


def batch_size_for(plan: Plan, asked: int | None) -> int:
    """As many members as fit in the devices' memory, unless one on each core is faster."""
    if not shoots(plan.base) or not (asked or prefers_batches()):
        return 1
    if asked:
        return min(plan.variation.count, asked)
    if refitter := _refitter(plan):
        loss, most = refitter.typical, _MOST_REFITS
    else:
        problem = Problem(plan.base.model, plan.base.recordings)
        loss, most = problem.loss(problem.whole()), _MOST_FITS
    each = min(most, members_that_fit(loss, device_memory()))
    return min(plan.variation.count, each * jax.local_device_count())


def members_that_fit(loss: Loss, memory: float) -> int:
    """How many members one device with `memory` bytes should take."""
    return max(1, int(_MEMORY_SHARE * memory // loss.arrays.bytes_needed))


def fit_members(plan: Plan, indices: Sequence[int]) -> list[Member]:
    with _preparing:
        refitter = _refitter(plan)

    def member(index: int) -> Member:
        try:
            if refitter is None:
                return _whole_fit(plan, index)
            return refitter.member(index, stop_if_abandoned)
        except InputError as error:
            return Member.failed(index, error)

    if plan.batch_size == 1:
        return list(map(member, indices))
    return map_members(member, indices, plan.batch_size, stop_if_abandoned)


@functools.lru_cache(maxsize=1)
def _refitter(plan: Plan) -> Refitter | None:
    # A refit takes the default steps and optimizer.
    usual = plan.keywords.keys().isdisjoint(("solver", "optimizer"))
    quick = usual and can_refit(plan.base, plan.variation)
    return Refitter(plan.base, plan.variation) if quick else None


def _whole_fit(plan: Plan, index: int) -> Member:
    """The whole method, whose course depends on what it finds."""
    devices = jax.local_devices()
    with jax.default_device(devices[index % len(devices)]):
        result = fit(
            plan.variation.data_of(index, plan.base.recordings),
            plan.base.model,
            start="random" if plan.variation.kind == "starts" else "model",
            seed=plan.variation.seed_of(index),
            on_progress=stop_if_abandoned,
            **{name: value for name, value in plan.keywords.items() if name not in _SETTLED},
        )
    return Member.of(index, result)
