"""Writing a stimulus as an Axon Text File, which Clampex plays as a "stimulus file"."""

import math

import numpy as np

from jaxfit._files import PathLike, atomic_path
from jaxfit.errors import InputError
from jaxfit.recordings.recording import Recording, Samples

# Clampex stays at the holding level for one part in this many, at each end of a sweep.
UNPLAYED_PARTS = 64


def write_atf(stimulus: Recording, path: PathLike) -> None:
    """One column for each sweep: the injected current in pA, or the command voltage in mV.

    Clampex never plays the first and last 1/64 of a sweep. A stimulus that is away from its
    holding level there is written with enough of that level before and after it.
    """
    sweeps, current_clamp = stimulus.sweeps, stimulus.clamp == "current"
    if current_clamp and stimulus.current_unit != "nA":
        raise InputError("An amplifier takes pA, not a current per area; give the stimulus in nA.")
    rows = [getattr(sweep, stimulus.clamp) for sweep in sweeps]
    if any(row is None for row in rows) or len({(len(one), one.dt) for one in sweeps}) > 1:
        raise InputError("An ATF file needs a stimulus in every sweep, all sampled alike.")
    unit, scale = ("pA", 1e3) if current_clamp else ("mV", 1.0)
    played = as_played(stimulus)
    table = np.column_stack([np.arange(len(played)) * sweeps[0].dt / 1e3, scale * played])
    top, length = np.ceil(np.abs(table[:, 1:]).max()) + 1, len(table) * sweeps[0].dt
    records = [
        ["AcquisitionMode=Episodic Stimulation"],
        ["Comment="],
        [f"YTop={top:.0f}"],
        [f"YBottom={-top:.0f}"],
        [f"SyncTimeUnits={1e3 * sweeps[0].dt:g}"],
        ["SweepStartTimesMS=" + ",".join(f"{length * i:.3f}" for i in range(len(sweeps)))],
        ["SignalsExported=IN 0"],
        ["Signals=", *["IN 0"] * len(sweeps)],
    ]
    titles = ["Time (s)", *(f"Trace #{i + 1} ({unit})" for i in range(len(sweeps)))]
    lines = ["ATF\t1.0", f"{len(records)}\t{len(titles)}"]
    lines += ["\t".join(f'"{field}"' for field in fields) for fields in (*records, titles)]
    with atomic_path(path) as scratch, scratch.open("w", encoding="ascii", newline="\r\n") as file:
        np.savetxt(file, table, "%.10g", "\t", header="\n".join(lines), comments="")


def as_played(stimulus: Recording) -> Samples:
    """Samples by sweeps, with as much of the holding level at each end as Clampex needs."""
    table = np.column_stack([getattr(sweep, stimulus.clamp) for sweep in stimulus.sweeps])
    usual = np.zeros(len(table[0])) if stimulus.clamp == "current" else table[0]
    pairs = zip(stimulus.sweeps, usual, strict=True)
    holding = [level if sweep.holding is None else sweep.holding for sweep, level in pairs]
    unplayed = len(table) // UNPLAYED_PARTS
    if np.all(table[:unplayed] == holding) and np.all(table[len(table) - unplayed :] == holding):
        return table
    margin = np.tile(holding, (math.ceil(len(table) / (UNPLAYED_PARTS - 2)), 1))
    return np.concatenate([margin, table, margin])
