"""Intracellular recordings in NWB 2. Each electrode and clamp mode is a series."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit.errors import InputError, import_extra
from jaxfit.recordings.channels import Channel, Series, Trace
from jaxfit.recordings.limits import check_values
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Clamp
from jaxfit.recordings.units import find_unit

# A response and its stimulus, each with the rows of it that belong to the sweep.
Part = tuple[Any, slice]
Pair = tuple[Part, Part | None]
_WHOLE = slice(None)


def read(path: Path, options: Options) -> list[Series]:
    h5py = import_extra("h5py", "formats", "Reading NWB files")
    with h5py.File(path, "r") as file:
        if "nwb_version" not in file.attrs:
            raise InputError("It is HDF5 but not NWB 2. Export the signals as NWB 2, NumPy or CSV.")
    pynwb = import_extra("pynwb", "formats", "Reading NWB files")
    with pynwb.NWBHDF5IO(str(path), "r", load_namespaces=True) as io:
        content = io.read()
        pairs = _listed_pairs(content) or _matched_pairs(content, pynwb.icephys.PatchClampSeries)
        if not pairs:
            raise InputError("It holds no intracellular recordings (patch-clamp series).")
        parts = [part for pair in pairs for part in pair if part]
        check_values(sum(len(range(len(stored.data))[rows]) for stored, rows in parts))
        groups: dict[tuple[str, Clamp], list[Pair]] = {}
        for pair in pairs:
            response = pair[0][0]
            clamp: Clamp = "voltage" if response.unit.lower().startswith("a") else "current"
            groups.setdefault((response.electrode.name, clamp), []).append(pair)
        return [_series(electrode, clamp, group) for (electrode, clamp), group in groups.items()]


def _listed_pairs(content: Any) -> list[Pair]:
    """The pairs of the intracellular recordings table, which newer files have."""
    table = content.intracellular_recordings
    if table is None:
        return []

    def parts(category: str, column: str) -> list[Part | None]:
        return [
            (stored, slice(first, first + count)) if stored is not None and first >= 0 else None
            for first, count, stored in table.category_tables[category][column].data[:]
        ]

    pairs = zip(parts("responses", "response"), parts("stimuli", "stimulus"), strict=True)
    return [(response, stimulus) for response, stimulus in pairs if response]


def _matched_pairs(content: Any, patch_clamp_series: Any) -> list[Pair]:
    """Pairs by electrode and sweep number, or else in order or by starting time."""

    def by_sweep(group: Any) -> dict[tuple[str, Any, int], Any]:
        found: dict[tuple[str, Any, int], Any] = {}
        stored: list[Any] = [
            each for each in group.values() if isinstance(each, patch_clamp_series)
        ]
        for each in sorted(stored, key=_recording_order):
            is_matched_by_time = each.sweep_number is None and len(content.stimulus) != len(
                content.acquisition
            )
            key = (
                each.electrode.name,
                each.starting_time if is_matched_by_time else each.sweep_number,
            )
            found[(*key, sum(known[:2] == key for known in found))] = each
        return found

    stimuli = by_sweep(content.stimulus)
    return [
        ((response, _WHOLE), (stimuli[key], _WHOLE) if key in stimuli else None)
        for key, response in by_sweep(content.acquisition).items()
    ]


def _recording_order(stored: Any) -> tuple[int, float, str]:
    padded = re.sub(r"\d+", lambda digits: digits[0].zfill(12), stored.name)
    return int(stored.sweep_number or 0), float(stored.starting_time or 0), padded


def _series(electrode: str, clamp: Clamp, pairs: list[Pair]) -> Series:
    responses, stimuli, biases = [], [], []
    for (stored, rows), part in pairs:
        response = _trace(stored, rows)
        # Some acquisition programs pad a sweep that was stopped early with NaN.
        length = len(response.values) - int(np.argmax(~np.isnan(response.values[::-1])))
        responses.append(
            response if response.dt is None else replace(response, values=response.values[:length])
        )
        if part is None:
            # Without a stimulus the sweep is refused, but only if the user keeps it.
            level = 0.0 if stored.neurodata_type == "IZeroClampSeries" else np.nan
            stimulus = replace(response, values=np.full(len(response.values), level))
        else:
            stimulus = _trace(*part)
        if stimulus.dt is not None and stimulus.dt == response.dt and length < len(response.values):
            stimulus = replace(stimulus, values=stimulus.values[:length])
        biases.append(float(np.nan_to_num(getattr(stored, "bias_current", None) or 0)))
        stimuli.append(replace(stimulus, values=stimulus.values + biases[-1]))
    units = ("V", "A") if clamp == "current" else ("A", "V")
    series = Series([Channel("response", units[0], responses)], f"{electrode}/{clamp} clamp", clamp)
    if all(np.isnan(trace.values).all() for trace in stimuli):
        series.missing_stimulus = "It has no stimulus series for its responses"
    else:
        origin = "NWB stimulus series"
        series.channels.append(Channel("stimulus", units[1], stimuli, origin=origin))
    if any(biases):
        series.warnings.append(
            f"The file's bias current (up to {1e9 * max(biases, key=abs):.3g} nA) is added to the "
            "stimulus."
        )
    return series


def _trace(stored: Any, rows: slice) -> Trace:
    values = np.asarray(stored.data[rows], dtype=np.float64).reshape(-1)
    # The conversion is often stored as float32, which makes 0.001 slightly more than that.
    values = values * float(f"{stored.conversion:.7g}") + (stored.offset or 0)
    if stored.rate:
        return Trace(values, dt=1000 / float(stored.rate))
    time = np.asarray(stored.timestamps[rows], dtype=np.float64)
    return Trace(values, time=time - time[0], time_unit=find_unit("s"))
