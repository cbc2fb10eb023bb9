"""The step families, and how a prediction of one is scored, apart from jaxfit's own measures."""

import dataclasses

import numpy as np
from support import DATA

import jaxfit

REAL = {
    "171116sh_0018": "recordings/steps/171116sh_0018.abf",
    "0055_fsi": "recordings/steps/2019_07_24_0055_fsi.abf",
    "17o05028": "formats/abf/17o05028_ic_steps.abf",
    "olm1": "recordings/steps/olm1.npz",
    "olm2": "recordings/steps/olm2.npz",
    "C060109A1": "recordings/steps/layer5_C060109A1.npz",
    "C061128A1": "recordings/steps/layer5_C061128A1.npz",
    "b6": "recordings/steps/b6.npz",
    "DRN159": "recordings/raphe/DRN159_5ht_steps.abf",
    "04_0005": "recordings/repeats/2023_01_13_04_0005.abf",
}
SIMULATED = {"regular": "blocks/regular_control.npz", "pyramid": "blocks/pyramid_control.npz"}
FAMILIES = REAL | SIMULATED
# The count and the width are in percent, and the rest in mV.
LIMITS = {"count": 15, "level": 3, "threshold": 4, "peak": 5, "trough": 3, "width": 20}


def spike_level(name):
    """One cell's threshold lies above the usual level."""
    return 0.0 if name == "04_0005" else -15.0


def split(name):
    """Sweep indices: the strongest step and every second one below it, and the others."""
    sweeps = jaxfit.read(DATA / FAMILIES[name]).sweeps
    order = np.argsort([sweep.current.mean() for sweep in sweeps], kind="stable")[::-1]
    return sorted(order[::2].tolist()), sorted(order[1::2].tolist())


def read(name, sweeps):
    return jaxfit.read(DATA / FAMILIES[name], sweeps=sweeps)


def predicted_voltages(model, recording):
    blind = [dataclasses.replace(sweep, voltage=None) for sweep in recording.sweeps]
    run = jaxfit.simulate(model, dataclasses.replace(recording, sweeps=tuple(blind)))
    return [np.asarray(sweep.voltage) for sweep in run.sweeps]


def crossings(voltage, level):
    return np.flatnonzero((voltage[:-1] < level) & (voltage[1:] >= level))


def spike_rows(voltage, dt, level):
    """The 10 ms on either side of each peak."""
    reach, ups = round(10 / dt), crossings(voltage, level)
    downs = np.r_[crossings(-voltage, -level), len(voltage) - 1]
    ends = downs[np.searchsorted(downs, ups)]
    peaks = np.array(
        [up + voltage[up : end + 1].argmax() for up, end in zip(ups, ends, strict=True)]
    )
    peaks = peaks[(peaks >= reach) & (peaks < len(voltage) - reach)].astype(int)
    return voltage[peaks[:, None] + np.arange(-reach, reach + 1)]


def median_spike(voltages, dt, level):
    rows = np.concatenate([spike_rows(voltage, dt, level) for voltage in voltages])
    return np.median(rows, axis=0) if len(rows) else None


def shape(spike, dt):
    top, slope = len(spike) // 2, np.diff(spike) / dt
    first = max(0, top - round(3 / dt))
    steepest = first + slope[first:top].argmax()
    slow = np.flatnonzero(slope[:steepest] < 20)
    onset = slow[-1] if len(slow) else 0
    # Each slope lies midway between two samples.
    place = onset + 0.5 + np.interp(20, slope[onset : onset + 2], [0, 1])
    threshold = np.interp(place, np.arange(len(spike)), spike)
    half = (threshold + spike[top]) / 2
    sides = []
    for side in (spike[top::-1], spike[top:]):
        below = np.argmax(side < half)
        sides.append(below - (half - side[below]) / (side[below - 1] - side[below]))
    trough, width = spike[top:].min(), dt * sum(sides)
    return {"threshold": threshold, "peak": spike[top], "trough": trough, "width": width}


def levels(voltage, dt):
    size = round(100 / dt)
    return np.minimum(voltage, -30)[: len(voltage) // size * size].reshape(-1, size).mean(axis=1)


def errors(recording, predicted, level):
    """The model less the cell, for each of `LIMITS`."""
    dt, recorded = recording.sweeps[0].dt, [sweep.voltage for sweep in recording.sweeps]
    both = recorded, predicted
    cell, model = (np.array([len(crossings(one, level)) for one in side]) for side in both)
    found = dict.fromkeys(LIMITS, np.nan) | {"count": 100 * np.abs(model - cell).sum() / cell.sum()}
    cell, model = (np.concatenate([levels(one, dt) for one in side]) for side in both)
    found["level"] = np.sqrt(np.mean((model - cell) ** 2))
    cell, model = (median_spike(side, dt, level) for side in both)
    if model is not None:
        cell, model = shape(cell, dt), shape(model, dt)
        found |= {name: model[name] - cell[name] for name in cell}
        found["width"] *= 100 / cell["width"]
    return {name: float(value) for name, value in found.items()}


def misses(found):
    return [name for name, limit in LIMITS.items() if not abs(found[name]) <= limit]


def draw(axes, name, recording, predicted):
    """One row of a contact sheet: the weakest sweep with three strong ones, then the spike."""
    order = np.argsort([sweep.current.mean() for sweep in recording.sweeps])
    *traces, last = axes
    strong = order[
        np.linspace(len(order) // 2, len(order) - 1, len(traces) - 1).round().astype(int)
    ]
    level, dt = spike_level(name), recording.sweeps[0].dt
    for axis, indices in zip(traces, [order[: len(order) // 2], *strong[:, None]], strict=True):
        for index in indices:
            sweep = recording.sweeps[index]
            axis.plot(sweep.time, sweep.voltage, "k", lw=0.5)
            axis.plot(sweep.time, predicted[index], "r", lw=0.5)
    recorded = [sweep.voltage for sweep in recording.sweeps]
    for voltages, colour in ((recorded, "k"), (predicted, "r")):
        if (spike := median_spike(voltages, dt, level)) is not None:
            last.plot(dt * (np.arange(len(spike)) - len(spike) // 2), spike, colour, lw=0.8)
    last.set_xlim(-4, 10)
    traces[0].set_ylabel(name)
