"""`ensemble`: a base fit, and then many more of the same cell."""

import dataclasses
from collections.abc import Callable, Iterator
from numbers import Integral
from pathlib import Path
from typing import Any

from jaxfit._files import PathLike
from jaxfit.ensembles import storage
from jaxfit.ensembles.collection import Ensemble
from jaxfit.ensembles.member import Member
from jaxfit.ensembles.plan import Plan, batch_size_for, fit_members
from jaxfit.ensembles.records import fingerprint, settled_keywords
from jaxfit.ensembles.variations import choose_variation
from jaxfit.ensembles.workers import Workers, open_workers
from jaxfit.errors import InputError
from jaxfit.fitting.fit import fit
from jaxfit.fitting.monitor import Progress
from jaxfit.fitting.prepare import ModelSource, load_model
from jaxfit.losses.problem import Recordings, as_tuple
from jaxfit.results.result import load
from jaxfit.results.storage import INDEX as BASE_INDEX


def ensemble(
    recordings: Recordings,
    model: ModelSource = "soma",
    *,
    starts: int | None = None,
    noise: float | None = None,
    draws: int | None = None,
    windows: str | tuple[float, float] | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    scheduler: Any = None,
    batch_size: int | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    **options: Any,
) -> Ensemble:
    """Fit the recordings once, and then once for each member.

    Args:
        recordings, model, on_progress: As for `fit`.
        starts: This many members, each from a random start.
        noise: With `draws` members, each adding white noise of this size to the response.
        windows: (length, stride) in ms: a member for each window that fits in the sweeps.
        out: A folder in which members are saved as they finish. The same call resumes there.
        overwrite: Start afresh in `out`.
        scheduler: The address of a Dask scheduler, or a Dask client or cluster.
        batch_size: How many members share one `vmap`. The results do not depend on it.
        options: Those of `fit`.

    Returns:
        The base fit and the members, with their statistics in each parameter's own unit.
    """
    recordings, keywords = as_tuple(recordings), settled_keywords(options)
    variation = choose_variation(recordings, keywords["seed"], starts, noise, draws, windows)
    if batch_size is not None and not (isinstance(batch_size, Integral) and batch_size > 0):
        raise InputError(f"The batch size is {batch_size!r}; give a whole number, 1 or more.")
    neuron, folder = load_model(model, recordings), None if out is None else Path(out)
    # Without the count, so that a finished ensemble can be given more members.
    digest = fingerprint(recordings, neuron, keywords, vars(variation) | {"count": None})
    resumes = folder is not None and storage.check_resumable(folder, digest, overwrite)

    with open_workers(scheduler) as workers:
        members: dict[int, Member] = {}
        if folder is not None and resumes and (folder / BASE_INDEX).exists():
            base, members = load(folder), storage.read_members(folder, variation.count)
            storage.write_index(folder, digest, variation)
        else:
            base = fit(recordings, neuron, on_progress=on_progress, **keywords)
            if folder is not None:
                storage.clear(folder)
                storage.write_index(folder, digest, variation)
                base.save(folder)
        # An error may have been the machine's, so those members get another try.
        members = {index: one for index, one in members.items() if one.status != "failed"}
        left = [index for index in range(variation.count) if index not in members]
        report = on_progress or (lambda _: None)
        report(Progress("members", len(members), variation.count, None))
        for member in _fitted(workers, Plan(base, variation, keywords), left, batch_size):
            members[member.index] = member
            if folder is not None:
                storage.write_member(folder, member)
            report(Progress("members", len(members), variation.count, None))

    done = Ensemble(base, variation, tuple(members[index] for index in sorted(members)))
    if folder is not None:
        done.write_csv(folder / storage.TABLE)
    return done


def _fitted(
    workers: Workers, plan: Plan, indices: list[int], batch_size: int | None
) -> Iterator[Member]:
    if not indices:
        return
    size = batch_size_for(plan, batch_size)
    batches = [indices[first : first + size] for first in range(0, len(indices), size)]
    again = []
    for batch, outcome in workers.run(
        fit_members, dataclasses.replace(plan, batch_size=size), batches
    ):
        if not isinstance(outcome, BaseException):
            yield from outcome
        elif size == 1:
            yield Member.failed(batch[0], outcome)
        else:
            again += batch
    # One member's error, or a want of memory, must not cost its whole batch.
    yield from _fitted(workers, plan, sorted(again), 1)
