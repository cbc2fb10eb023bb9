"""The report's tables, as rows of text under a row of headings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.report import style
from jaxfit.report.traces import Trace
from jaxfit.results.display import HEADINGS, cell, parameter_rows
from jaxfit.results.result import Result

Table = list[Sequence[str]]
_NEEDS = {True: "needed", False: "not needed", None: "unknown"}


def sweep_table(traces: Sequence[Trace], scores: Sequence[Mapping[str, Any]]) -> Table:
    keys = ("spikes_recorded", "spikes_predicted", "gamma", "subthreshold_rmse")
    headings = ("", "Spikes recorded", "Spikes of the model", "Γ", "Subthreshold RMSE (mV)")
    rows = zip(traces, scores, strict=False)
    return [headings, *((one.label, *(cell(own.get(key)) for key in keys)) for one, own in rows)]


def channels_were_removed(result: Result) -> bool:
    tests = result.details.get("channels", {}).values()
    return any(one.get("loss_increase") is not None for one in tests)


def channel_table(traces: Sequence[Trace], result: Result) -> Table:
    """Peaks, and shares of the charge that crosses each compartment's membrane either way."""
    names, tests = list(traces[0].run.currents), result.details.get("channels", {})
    charge, peak = np.zeros((len(names), 2)), np.zeros(len(names))
    for trace in traces:
        for row, current in enumerate(map(np.nan_to_num, trace.run.currents.values())):
            charge[row] += trace.sweep.dt * np.array(
                [-current.clip(max=0).sum(), current.clip(0).sum()]
            )
            peak[row] = max(peak[row], current.min(), current.max(), key=abs)
    # A per-area current counts in proportion to its compartment's area.
    model = result.model.with_values({})
    sizes = [one.size for one in model.compartments for _ in one.channels]
    charge *= np.array([1.0 if size is None else size.value for size in sizes])[:, None]
    shares = charge / np.maximum(charge.sum(axis=0), 1e-300)
    unit = style.unit(traces[0].current_unit)
    headings = ["Channel", f"Peak ({unit})", "Of inward charge", "Of outward charge"]
    removed = channels_were_removed(result)
    table: Table = [headings + ["Cost without it"] * removed + ["For these data"] * bool(tests)]
    for name, largest, (inward, outward) in zip(names, peak, shares, strict=True):
        cells = [name, style.rounded(largest), f"{inward:.1%}", f"{outward:.1%}"]
        if name in tests:
            rise = tests[name].get("loss_increase")
            cells += ["" if rise is None else f"{rise:+,.1%}"] * removed
            cells.append(_NEEDS[tests[name]["needed"]])
        table.append(cells + [""] * (len(table[0]) - len(cells)))
    return table


def parameter_table(result: Result) -> Table:
    rows = sorted(parameter_rows(result), key=lambda row: row[-1] == "fixed")
    return [HEADINGS, *((*row[:3], style.unit(row[3]), *row[4:]) for row in rows)]


def history_table(result: Result) -> Table:
    """A column for each plain value that any stage noted."""
    keys = dict.fromkeys(
        key
        for entry in result.history
        for key, value in entry.items()
        if not isinstance(value, Mapping | list | tuple | np.ndarray)
    )
    order = sorted(keys, key=lambda key: key == "seconds")
    headings = [key.replace("_", " ").capitalize() for key in order]
    return [headings, *([cell(entry.get(key)) for key in order] for entry in result.history)]


def provenance_table(result: Result) -> Table:
    origin = result.provenance
    rows: Table = [("Item", "Value"), ("Model", result.model.name), ("Method", result.method)]
    inputs = origin.get("inputs", ())
    for index, recording in enumerate(result.recordings):
        first, count = recording.sweeps[0], len(recording.sweeps)
        about = (
            f"{recording.clamp} clamp, {count} sweep{'s' * (count > 1)}, "
            f"{first.start:g} to {first.end:g} ms at {1 / first.dt:.4g} kHz"
        )
        chosen = [str(one.number) for one in recording.sweeps if one.number is not None]
        shift = recording.junction_potential
        rows += [
            (f"File {index}" if len(result.recordings) > 1 else "File", recording.source),
            ("Recording", about),
            ("Sweeps chosen", ", ".join(chosen)),
            ("Stimulus", recording.stimulus_source),
            ("Junction potential", f"{shift:g} mV subtracted" if shift else "not corrected"),
            ("SHA-256", inputs[index].get("sha256", "") if index < len(inputs) else ""),
        ]
    options = {key: v for key, v in origin.get("options", {}).items() if v not in (None, {}, [])}
    rows += [
        ("Options", ", ".join(f"{key} = {value}" for key, value in options.items())),
        *((key.capitalize(), cell(origin.get(key))) for key in ("seed", "finished", "seconds")),
        ("Device", cell(origin.get("device"))),
        ("Versions", ", ".join(f"{key} {v}" for key, v in origin.get("versions", {}).items())),
    ]
    return [row for row in rows if row[1]]
