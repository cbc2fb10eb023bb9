"""Steps that were not recorded: midway between two whose responses differ much.

A model can fit both and yet stall, or race, in between. A cell's rate climbs about evenly.
"""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxfit.methods.auto.settings import SETTINGS
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording, Sweep, find_spikes
from jaxfit.simulation.free_run import LONGEST_STEP
from jaxfit.simulation.predict import predict


def unevenness(model: Neuron, recordings: Sequence[Recording]) -> float:
    """The free run's miss of the neighbours' mean count at such steps, as a share of that mean."""
    missed = expected = 0.0
    for recording in recordings:
        if gaps := _gaps(recording):
            sweeps, counts = zip(*gaps, strict=True)
            run = predict(model, dataclasses.replace(recording, sweeps=sweeps), step=LONGEST_STEP)
            fired = [_count(one.voltage, at.dt) for one, at in zip(run.sweeps, sweeps, strict=True)]
            missed, expected = (
                missed + np.abs(np.subtract(fired, counts)).sum(),
                expected + sum(counts),
            )
    return float(missed / max(expected, SETTINGS.fewest_between))


def _gaps(recording: Recording) -> list[tuple[Sweep, float]]:
    """Only between sweeps that both fire, since the rheobase may lie anywhere else."""
    counted = [
        (one, one.current, _count(one.voltage, one.dt))
        for one in recording.sweeps
        if one.current is not None and one.voltage is not None and not one.others
    ]
    counted.sort(key=lambda one: one[1].mean())
    wide = SETTINGS.wide_gap * max((count for *_, count in counted), default=0)
    return [
        (Sweep(sweep.dt, (weak + strong) / 2, holding=sweep.holding), (few + many) / 2)
        for (sweep, weak, few), (other, strong, many) in itertools.pairwise(counted)
        if few > 0 and many - few > wide and (len(weak), sweep.dt) == (len(strong), other.dt)
        if np.corrcoef(weak, strong)[0, 1] > 0.9
    ]


def _count(voltage: np.ndarray, dt: float) -> int:
    return len(find_spikes(np.asarray(voltage), dt))
