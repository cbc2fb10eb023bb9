"""Intracellular recordings in NWB 2. Each electrode and clamp mode is a series.

A stimulus is placed by its own starting time. Outside it, a current is 0 and a command voltage
stays at its nearest value. A template stands in for a missing stimulus. Zeros or NaN that pad the
end of a sweep are dropped. The file's bias current is added to any stimulus, unless `--bias` comes
with `--steps` or `--stimulus`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from jaxfit.errors import InputError, import_extra
from jaxfit.recordings.channels import Channel, RawSweep, Series, SweepLabel
from jaxfit.recordings.formats.nwb_sweeps import Part, StoredSweep, stored_sweeps
from jaxfit.recordings.limits import check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Clamp, Samples
from jaxfit.recordings.units import find_unit

_SHORTEST_PADDING = 20
# In V. No voltage jumps so far in one sample and then stays at exactly 0.
_JUMP_TO_PADDING = 0.002


def read(path: Path, options: Options) -> list[Series]:
    h5py = import_extra("h5py", "formats", "Reading NWB files")
    with h5py.File(path, "r") as file:
        if "nwb_version" not in file.attrs:
            raise InputError("It is HDF5 but not NWB 2. Export the signals as NWB 2, NumPy or CSV.")
    pynwb = import_extra("pynwb", "formats", "Reading NWB files")
    with pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as io:
        sweeps = stored_sweeps(io.read(), pynwb.icephys.PatchClampSeries)
        if not sweeps:
            raise InputError("It holds no intracellular recordings (patch-clamp series).")
        parts = [part for sweep in sweeps for part in sweep if part]
        check_values(sum(len(range(len(stored.data))[rows]) for stored, rows in parts))
        groups: dict[tuple[str, Clamp], list[StoredSweep]] = {}
        for sweep in sweeps:
            response = sweep.response.stored
            clamp: Clamp = "voltage" if response.unit.lower().startswith("a") else "current"
            groups.setdefault((response.electrode.name, clamp), []).append(sweep)
        return [_series(electrode, clamp, group) for (electrode, clamp), group in groups.items()]


def _series(electrode: str, clamp: Clamp, sweeps: list[StoredSweep]) -> Series:
    series = Series([], f"{electrode}/{clamp} clamp", clamp, labels=list(map(_label, sweeps)))
    units = ("V", "A") if clamp == "current" else ("A", "V")
    responses = [_response(sweep.response, clamp, series.warnings) for sweep in sweeps]
    series.channels.append(Channel("response", units[0], responses))

    def account(
        name: str, parts: list[Part | None], delays: list[float], notes: list[str]
    ) -> Channel:
        traces = [
            _on_times_of(response, part, delay, clamp, notes) if part else _absent(response, sweep)
            for response, part, delay, sweep in zip(responses, parts, delays, sweeps, strict=True)
        ]
        return Channel(name, units[1], traces, origin="NWB stimulus series")

    played = [sweep.stimulus or sweep.template for sweep in sweeps]
    delays, none = [_delay(sweep, series.warnings) for sweep in sweeps], [0.0] * len(sweeps)
    name = "stimulus" if any(sweep.stimulus for sweep in sweeps) or not any(played) else "template"
    stimulus = account(name, played, delays, series.warnings)
    if all(np.isnan(trace.values).all() for trace in stimulus.traces):
        series.missing_stimulus = "It has no stimulus series for its responses"
        return series
    series.channels.append(stimulus)
    if any(delays):
        series.spares.append(account("stimulus, without its starting time", played, none, []))
    if any(sweep.stimulus and sweep.template for sweep in sweeps):
        templates = [sweep.template or sweep.stimulus for sweep in sweeps]
        series.spares.append(account("template", templates, none, []))
    return series


def _label(sweep: StoredSweep) -> SweepLabel:
    stored = [part.stored for part in sweep if part]
    numbers = [int(each.sweep_number) for each in stored[:2] if each.sweep_number is not None]
    described = [(each.stimulus_description or "").strip() for each in stored]
    protocols = [text for text in described if text.upper() not in ("", "N/A", "NA", "NONE")]
    return SweepLabel(numbers[0] if numbers else None, protocols[0] if protocols else "")


def _response(part: Part, clamp: Clamp, notes: list[str]) -> RawSweep:
    """Without the NaN or zeros that some programs pad a stopped sweep with."""
    trace, zero = _trace(part), part.stored.offset or 0
    length = _length_without(np.isnan(trace.values))
    values = trace.values[:length]
    if (kept := _length_without(values == zero)) <= length - _SHORTEST_PADDING:
        # A current may rest at 0, but not lose its noise there.
        recent = np.diff(values[max(0, kept - 5 * _SHORTEST_PADDING) : kept])
        is_noisy = np.sum(recent > 0) > _SHORTEST_PADDING / 2 < np.sum(recent < 0)
        if is_noisy or (clamp == "current" and abs(values[kept - 1] - zero) > _JUMP_TO_PADDING):
            notes.append("Zeros that pad the end of a sweep were dropped.")
            length = kept
    elif clamp == "current" and np.all(values == zero):
        trace = replace(trace, values=np.full(len(trace.values), np.nan))
    bias = 1e9 * float(np.nan_to_num(getattr(part.stored, "bias_current", None) or 0))
    time = None if trace.time is None else trace.time[:length]
    return replace(trace, values=trace.values[:length], time=time, bias=float(f"{bias:.7g}"))


def _length_without(is_padding: np.ndarray) -> int:
    """The length before a final run of padding; the whole, if there is nothing else."""
    return len(is_padding) - int(np.argmin(is_padding[::-1])) if len(is_padding) else 0


def _absent(response: RawSweep, sweep: StoredSweep) -> RawSweep:
    # Without a stimulus the sweep is refused, but only if the user keeps it.
    level = 0.0 if sweep.response.stored.neurodata_type == "IZeroClampSeries" else np.nan
    return replace(response, values=np.full(len(response.values), level))


def _delay(sweep: StoredSweep, notes: list[str]) -> float:
    """The seconds from the response's start to the stimulus's. A template starts with the sweep."""
    if sweep.stimulus is None:
        return 0.0
    (start, end), (onset, offset) = sweep.response.extent(), sweep.stimulus.extent()
    if min(end, offset) - max(start, onset) < 1e-6:
        notes.append(
            "A stimulus and its response do not overlap in time, and are taken to start together."
        )
        return 0.0
    return onset - start if abs(onset - start) > 1e-9 else 0.0


def _on_times_of(
    response: RawSweep, part: Part, delay: float, clamp: Clamp, notes: list[str]
) -> RawSweep:
    stimulus = _trace(part)
    wanted, given = _seconds(response), _seconds(stimulus) + delay
    if len(given) < 2 or len(wanted) < 2:
        return replace(response, values=np.full(len(wanted), np.nan))
    # Each sample holds until the next, to the nearest of the response's samples.
    slack = 0.499 * min(np.median(np.diff(wanted)), np.median(np.diff(given)))
    index = np.searchsorted(given, wanted + slack, side="right") - 1
    values = stimulus.values[np.maximum(index, 0)]
    # A stimulus with times of its own may list only its changes, and then its last one holds.
    end = given[-1] + stimulus.dt / 1000 if stimulus.dt else np.inf
    outside = (index < 0) | (wanted + slack >= end)
    if outside.sum() > 2:
        level = "0" if clamp == "current" else "its nearest value"
        notes.append(f"A stimulus covers only part of its response, and is {level} elsewhere.")
        values = np.where(outside, 0.0, values) if clamp == "current" else values
    return replace(response, values=values)


def _seconds(trace: RawSweep) -> Samples:
    return np.arange(len(trace.values)) * trace.dt / 1000 if trace.dt else np.asarray(trace.time)


def _trace(part: Part) -> RawSweep:
    stored, rows = part
    values = np.asarray(stored.data[rows], dtype=np.float64).reshape(-1)
    # The conversion is often stored as float32, which makes 0.001 slightly more than that.
    values = values * float(f"{stored.conversion:.7g}") + (stored.offset or 0)
    if stored.rate:
        return RawSweep(values, dt=1000 / float(stored.rate))
    time = np.asarray(stored.timestamps[rows], dtype=np.float64)
    return RawSweep(values, time=time - time[0], time_unit=find_unit("s"))
