"""All that a worker needs in order to fit any member."""

import functools
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxfit.ensembles.member import Member
from jaxfit.ensembles.refit import Refitter, can_refit
from jaxfit.ensembles.variations import Variation
from jaxfit.ensembles.workers import stop_if_abandoned
from jaxfit.fitting.fit import fit
from jaxfit.results.result import Result

# These are already part of the base fit's model, or are the member's own.
_SETTLED = ("start", "seed", "free", "fix", "bounds", "electrode")
_preparing = threading.Lock()
# A batch that spans several devices has them all to itself.
_devices = threading.Lock()


@dataclass(frozen=True, eq=False)
class Plan:
    base: Result
    variation: Variation
    # The keywords of `fit`.
    keywords: Mapping[str, Any]
    batch_size: int = 1


def batch_size_for(plan: Plan, asked: int | None) -> int:
    """Only refits from the base fit run in step with one another."""
    refitter = _refitter(plan)
    if refitter is None:
        return 1
    return min(plan.variation.count, asked or refitter.batch_size())


def fit_members(plan: Plan, indices: Sequence[int]) -> list[Member]:
    with _preparing:
        refitter = _refitter(plan)
    if refitter is None:
        return [_fit_alone(plan, index) for index in indices]
    if plan.batch_size == 1 or jax.local_device_count() == 1:
        return refitter.run(indices, plan.batch_size, stop_if_abandoned)
    with _devices:
        return refitter.run(indices, plan.batch_size, stop_if_abandoned)


@functools.lru_cache(maxsize=1)
def _refitter(plan: Plan) -> Refitter | None:
    return Refitter(plan.base, plan.variation) if can_refit(plan.base, plan.variation) else None


def _fit_alone(plan: Plan, index: int) -> Member:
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
