"""Usage: in_neuron.py JSON. Runs mechanisms in NEURON, and saves the voltage every 0.01 ms.

The keys are `insert`, `set`, `celsius` and `nA`. The soma has 1000 um2; the step is at 20 ms.
"""

import json
import sys

import numpy as np
from neuron import h

STEP = 0.0001
given = json.loads(sys.argv[1])
soma = h.Section()
soma.L = soma.diam = (1000 / np.pi) ** 0.5
for name in given["insert"]:
    soma.insert(name)
    if hasattr(h, f"usetable_{name}"):
        setattr(h, f"usetable_{name}", 0)
for name, value in given["set"].items():
    setattr(soma, name, value)
clamp = h.IClamp(soma(0.5))
clamp.delay, clamp.dur, clamp.amp = 20, 1e9, given["nA"]
voltage = h.Vector().record(soma(0.5)._ref_v)
h.celsius, h.dt, h.secondorder = given["celsius"], STEP, 2
context = h.ParallelContext()
context.set_maxstep(10)
h.finitialize(-65)
context.psolve(300)
np.save("voltage.npy", voltage.as_numpy()[:: round(0.01 / STEP)])
