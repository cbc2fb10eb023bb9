"""What `jaxfit inspect` says about a recording."""

from typing import Any

import numpy as np

from jaxfit.recordings.recording import Recording, Samples, Sweep
from jaxfit.recordings.spikes import find_spikes, noise_level
from jaxfit.recordings.units import other_quantity


def summarize(recording: Recording) -> dict[str, Any]:
    """Plain numbers and text, ready for JSON. Times are in ms."""
    units = {"voltage": "mV", "current": recording.current_unit}
    sweeps = [_summarize_sweep(sweep, recording.clamp) for sweep in recording.sweeps]
    spikes = [sweep["spikes"] for sweep in sweeps if sweep["spikes"] is not None]
    noises = [sweep["noise"] for sweep in sweeps if sweep["noise"] is not None]
    return {
        "source": recording.source,
        "clamp": recording.clamp,
        "sweeps": len(sweeps),
        "rate_hz": sweeps[0]["rate_hz"],
        "dt_ms": sweeps[0]["dt_ms"],
        "response_unit": units[other_quantity(recording.clamp)],
        "stimulus_unit": units[recording.clamp],
        "stimulus_source": recording.stimulus_source or None,
        "site": recording.site,
        "other_signals": list(recording.sweeps[0].others),
        "spikes": sum(spikes) if spikes else None,
        "noise": float(np.median(noises)) if noises else None,
        "junction_potential_mV": recording.junction_potential,
        "checksum": recording.checksum,
        "warnings": list(recording.warnings),
        "per_sweep": sweeps,
    }


def _summarize_sweep(sweep: Sweep, clamp: str) -> dict[str, Any]:
    response, stimulus = getattr(sweep, other_quantity(clamp)), getattr(sweep, clamp)
    can_spike = clamp == "current" and response is not None
    return {
        "name": sweep.name or None,
        "samples": len(sweep),
        "rate_hz": float(f"{1000 / sweep.dt:.12g}"),
        "dt_ms": sweep.dt,
        "start_ms": sweep.start,
        "duration_ms": float(f"{len(sweep) * sweep.dt:.12g}"),
        "response": _extent(response),
        "stimulus": _extent(stimulus),
        "holding": sweep.holding,
        "masked": 0 if sweep.mask is None else int(sweep.mask.sum()),
        "spikes": len(find_spikes(response, sweep.dt)) if can_spike else None,
        "noise": None if response is None else noise_level(response),
    }


def _extent(signal: Samples | None) -> dict[str, float] | None:
    if signal is None:
        return None
    return {"first": float(signal[0]), "min": float(signal.min()), "max": float(signal.max())}
