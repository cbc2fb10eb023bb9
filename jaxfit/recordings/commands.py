"""Checking a computed command against the channel that measured it.

A steady difference is taken for the amplifier's holding level, and is added. Any other difference,
even a brief pulse, makes the measured channel win.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxfit.recordings.channels import RawSweep
from jaxfit.recordings.edges import block_means
from jaxfit.recordings.recording import Clamp, Samples

# In ms: the briefest pulse looked for, and the blocks by which a filter may delay it.
_BRIEFEST, _SLACK = 0.1, 4
# In nA and mV. Spikes and clamp errors leave smaller blips on a monitor.
_SMALLEST_PULSE = {"current": 0.05, "voltage": 10.0}


def steady_offsets(
    commands: list[RawSweep], measurements: list[RawSweep], clamp: Clamp
) -> Samples | None:
    """Each sweep's steady difference between measurement and command, if they otherwise agree."""
    if [len(trace.values) for trace in commands] != [len(trace.values) for trace in measurements]:
        return None
    span = max(trace.values.max() for trace in commands) - min(t.values.min() for t in commands)
    offsets = []
    for command, measurement in zip(commands, measurements, strict=True):
        difference = measurement.values - command.values
        offset = np.median(difference)
        # Judged where the command is away from its start too, however briefly that is.
        away = np.abs(command.values - command.values[0]) > 0.1 * span
        noise = np.median(np.abs(np.diff(measurement.values)))
        errors = [np.percentile(np.abs(difference - offset), 95) - 4 * noise]
        errors += [abs(np.median(difference[away]) - offset)] if away.any() else []
        if not max(errors) <= 0.1 * span:
            return None
        stray = _stray_pulse(command.values + offset, measurement.values, command.dt or _BRIEFEST)
        if stray > max(0.5 * span, 10 * noise, _SMALLEST_PULSE[clamp]):
            return None
        offsets.append(offset)
    return np.array(offsets)


def _stray_pulse(command: Samples, measured: Samples, dt: float) -> float:
    """The height of the largest pulse, however brief, that one signal has and the other lacks."""
    width = max(1, round(_BRIEFEST / dt))
    if len(command) < width * (2 * _SLACK + 3):
        return 0.0
    pair = block_means(command, width), block_means(measured, width)
    # Only blocks that differ much need a second look.
    difference = np.abs(pair[0] - pair[1])
    suspects = np.flatnonzero(difference >= min(_SMALLEST_PULSE.values()))
    strays = []
    for one, other in (pair, pair[::-1]):
        nearby = sliding_window_view(np.pad(other, _SLACK, "edge"), 2 * _SLACK + 1)[suspects]
        beyond = np.zeros(len(one))
        beyond[suspects] = np.maximum(
            one[suspects] - nearby.max(axis=1), nearby.min(axis=1) - one[suspects]
        )
        # A glitch of a single block is not a pulse.
        strays.append(np.minimum(beyond[1:], beyond[:-1]).max())
    return float(max(strays))
