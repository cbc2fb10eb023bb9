"""Usage: run_in_neuron.py FOLDER DT STEP. Plays current.npy into the exported cell."""

import sys
from pathlib import Path

import numpy as np
from neuron import h

folder, dt, step = Path(sys.argv[1]), float(sys.argv[2]), float(sys.argv[3])
sys.path.insert(0, str(folder))
import cell as exported  # noqa: E402

current = np.load(folder / "current.npy")
cell = exported.Cell()
clamp = h.IClamp(cell.soma(0.5))
clamp.dur = 1e9
played = h.Vector(current)
played.play(clamp._ref_amp, dt)
rows = {
    f"{name}_voltage": h.Vector().record(one(0.5)._ref_v) for name, one in cell.sections.items()
}
for name, one in cell.sections.items():
    if one.has_membrane("ca_ion"):
        rows[f"{name}_calcium"] = h.Vector().record(one(0.5)._ref_cai)
h.dt, h.secondorder = step, 2
context = h.ParallelContext()
context.set_maxstep(10)
h.finitialize(0)
context.psolve(dt * len(current))
signals = {name: np.array(row)[:: round(dt / step)][: len(current)] for name, row in rows.items()}
voltage = next(iter(signals.values()))
if hasattr(exported, "as_recorded"):
    voltage = exported.as_recorded(voltage, current, dt)
np.savez(folder / "response.npz", voltage=voltage, name=ascii(exported.NAME), **signals)
