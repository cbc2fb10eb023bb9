"""Warning of large swings of the voltage that were not counted as spikes."""

import numpy as np

from jaxfit.recordings.recording import Recording, Sweep, sweep_numbers
from jaxfit.recordings.spikes import Indices, find_spikes

# In mV: how far an event rises above the median and its surroundings, and its lowest peak.
_HEIGHT, _LOWEST_PEAK = 40.0, -20.0
# In ms. Briefer events are glitches, and longer ones are the levels of steps.
_DURATIONS = (0.3, 200.0)
_SURROUNDINGS = 20.0


def uncounted_events(recording: Recording) -> list[str]:
    if recording.clamp != "current":
        return []
    found = [
        (number, sweep.start + sweep.dt * int(onset))
        for number, sweep in zip(sweep_numbers(recording), recording.sweeps, strict=True)
        for onset in _onsets(sweep)
    ]
    if not found:
        return []
    return [
        f"{len(found)} large event(s) of the voltage are not shaped like spikes and are not "
        f"counted, the first in sweep {found[0][0]} at {found[0][1]:g} ms. Look at "
        "`jaxfit inspect --plot`; --mask leaves artefacts out."
    ]


def _onsets(sweep: Sweep) -> Indices:
    voltage, none = sweep.voltage, np.empty(0, np.intp)
    if voltage is None:
        return none
    peak = max(float(np.median(voltage[:: 1 + len(sweep) // 5000])) + _HEIGHT, _LOWEST_PEAK)
    # An event lasts until well below its peak, so that noise does not cut it into several.
    is_high = voltage > peak - _HEIGHT / 2
    crossings = 1 + np.flatnonzero(is_high[1:] != is_high[:-1])[int(is_high[0]) :]
    starts, ends = crossings[: len(crossings) // 2 * 2].reshape(-1, 2).T
    if not len(starts):
        return none
    durations = sweep.dt * (ends - starts)
    tops = np.maximum.reduceat(voltage[: ends[-1]], starts)
    reach = np.rint(np.linspace(0, _SURROUNDINGS / sweep.dt, 30)).astype(np.intp)
    sides = (
        voltage.take(where, mode="clip").min(axis=1)
        for where in (starts[:, None] - reach, ends[:, None] + reach)
    )
    is_event = tops >= np.maximum(peak, np.maximum(*sides) + _HEIGHT)
    is_event &= (durations >= _DURATIONS[0]) & (durations <= _DURATIONS[1])
    if sweep.mask is not None:
        is_event &= ~sweep.mask[(starts + ends) // 2]
    if not is_event.any():
        return none
    spikes = find_spikes(voltage, sweep.dt)
    return starts[is_event & (np.searchsorted(spikes, starts) == np.searchsorted(spikes, ends))]
