"""Imported channels and Markov schemes: against NEURON, against gates, and fitted to data."""

import dataclasses
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import family_scores as families
import numpy as np
from matplotlib.figure import Figure
from step_families import SHEETS, fit_command, predict_other_half
from support import DATA, JAXFIT, run_process, within
from voltage_clamp import HERG_RMSE, herg_source

import jaxfit
from jaxfit import Channel, Compartment, Gate, Markov, Neuron, Parameter

HAY = DATA / "neuroml" / "hay" / "Soma_AllCML.cell.nml"
HAY_ON_LOAD = "--model", HAY, "--temperature", 34, "--passive-load"
# For each recording, the channel that was blocked and its change in percent.
BLOCKS = {
    "repeat": (None, 0),
    "sodium": ("NaTa_t", -30),
    "kv3": ("SKv3_1", -50),
    "sk": ("SK_E2", -70),
    "h": ("Ih", -70),
}
EFFECTS = "reduced", "increased"
LEMS = """<Lems><Target component="run"/>
<Include file="Cells.xml"/><Include file="Networks.xml"/><Include file="Simulation.xml"/>
<Include file="{file}"/>
<pulseGenerator id="pulse" delay="20ms" duration="280ms" amplitude="{nA}nA"/>
<network id="net" type="networkWithTemperature" temperature="{celsius}degC">
  <population id="cells" component="{name}" size="1"/>
  <explicitInput target="cells[0]" input="pulse"/></network>
<Simulation id="run" length="300ms" step="0.0001ms" target="net">
  <OutputFile id="out" fileName="v.dat"><OutputColumn id="v" quantity="cells[0]/v"/></OutputFile>
</Simulation></Lems>"""


def herg_scheme(recordings=None):
    gated = jaxfit.load_model("herg", recordings)
    rates = {name[-2:]: one for name, one in gated.parameters.items() if name[-2] == "p"}
    steps = {
        "p1 * exp(p2 * v)": ("C -> O", "IC -> I"),
        "p3 * exp(-p4 * v)": ("O -> C", "I -> IC"),
        "p5 * exp(p6 * v)": ("O -> I", "C -> IC"),
        "p7 * exp(-p8 * v)": ("I -> O", "IC -> C"),
    }
    transitions = {arrow: rate for rate, arrows in steps.items() for arrow in arrows}
    gates = [Gate("x", Markov(transitions, "O", rates))]
    return gated.with_channel(dataclasses.replace(gated.channels["herg"], gates=gates))


def sine_wave():
    path, how = herg_source("sine_wave")
    return jaxfit.read(path, **how)


def herg_currents():
    sine = sine_wave()
    gates, scheme = (
        jaxfit.simulate(m, sine).current for m in (jaxfit.load_model("herg"), herg_scheme())
    )
    yield {
        "Largest difference (nA)": np.abs(scheme - gates).max(),
        "Peak (nA)": np.abs(gates).max(),
    }


def herg_case(seed):
    sine = sine_wave()
    model = herg_scheme(sine)
    return jaxfit.Case(sine, model, "random", model, correct=lambda got: got["rmse"] <= HERG_RMSE)


def coupled_case(seed):
    """Two closed states, and inactivation from the open one alone, as no gates can have it."""
    names = {
        "C1 -> C2": (0.4, 0.03), "C2 -> C1": (0.1, -0.02), "C2 -> O": (0.8, 0.05),
        "O -> C2": (0.15, -0.04), "O -> I": (0.08, 0.01), "I -> O": (0.006, -0.025),
    }  # fmt: skip
    transitions, parameters = {}, {}
    for index, (arrow, (rate, slope)) in enumerate(names.items()):
        transitions[arrow] = f"k{index} * exp({np.sign(slope)} * z{index} * v)"
        parameters[f"k{index}"] = Parameter(rate, (1e-3, 10), "log", unit="1/ms")
        parameters[f"z{index}"] = Parameter(abs(slope), (2e-3, 0.15), "log", unit="1/mV")
    gate = Gate("x", Markov(transitions, "O", parameters))
    channel = Channel("k", Parameter(10, (1, 100), "log"), -90, [gate])
    truth = Neuron("coupled", [Compartment("soma", [channel], 1.0)])
    sweeps = [
        jaxfit.Sweep(0.1, voltage=np.repeat([-100.0, level, tail, 40], [50, 800, 400, 200]))
        for level, tail in zip(range(-40, 61, 20), (-120, -60, -110, -40, -70, -130), strict=True)
    ]
    data = jaxfit.simulate(truth, jaxfit.Recording(sweeps, clamp="voltage")).to_recording()
    return jaxfit.Case(data, truth, "random", truth, correct=within(1))


def spike_times(voltage, dt):
    before = families.crossings(voltage, -15)
    return dt * (before + (-15 - voltage[before]) / (voltage[before + 1] - voltage[before]))


def spikes_in_neuron(cell, celsius, size):
    """jNeuroML, from the package pyneuroml, translates the files for NEURON. It needs Java."""
    (jar,) = Path(importlib.util.find_spec("pyneuroml").origin).parent.glob("lib/jNeuroML*.jar")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    name = ElementTree.parse(cell).find("{*}cell").get("id")
    translate = "java", "-jar", jar, "run.xml", "-neuron", "-nogui"
    with tempfile.TemporaryDirectory() as folder:
        for source in cell.parent.glob("*.nml"):
            shutil.copyfile(source, Path(folder, source.name))
        simulation = LEMS.format(file=cell.name, name=name, celsius=celsius, nA=size)
        Path(folder, "run.xml").write_text(simulation)
        for command in (translate, ["nrnivmodl"], [sys.executable, "run_nrn.py"]):
            environment = os.environ | {"PATH": path}
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return spike_times(1e3 * np.loadtxt(Path(folder, "v.dat"))[:, 1], 1e-4)


def beside_neuron(cell, celsius, size):
    stimulus = jaxfit.stimuli.steps(size, start=20, stop=300, duration=300, dt=0.01)
    voltage = jaxfit.simulate(jaxfit.load_model(cell, temperature=celsius), stimulus).voltage
    ours, theirs = spike_times(np.asarray(voltage), 0.01), spikes_in_neuron(cell, celsius, size)
    worst = np.abs(ours - theirs).max() if len(ours) == len(theirs) > 0 else np.nan
    counts = {"Spikes": len(ours), "In NEURON": len(theirs)}
    return {"Cell": cell.name, "Step (nA)": size, **counts, "Largest difference (ms)": worst}


def hay_in_neuron():
    return (beside_neuron(HAY, 34, size) for size in (0.03, 0.1))


def hay_on_load():
    """The model that the flags of HAY_ON_LOAD give."""
    return jaxfit.load_model(HAY, temperature=34, passive_load=True)


def hay_on_pyramid():
    figure = Figure((22, 6), layout="constrained")
    for seed, axes in enumerate(figure.subplots(3, 5)):
        options = *HAY_ON_LOAD, "--seed", seed
        run, _, held_out, predicted = predict_other_half("pyramid", f"hay-{seed}", *options)
        errors = families.errors(held_out, predicted, families.spike_level("pyramid"))
        families.draw(axes, "pyramid", held_out, predicted)
        figure.savefig(SHEETS / "hay.png", dpi=80)
        verdict = {"Misses": ", ".join(families.misses(errors)), "Seconds": run.seconds}
        yield {"Seed": seed, **errors, **verdict}


def hay_blocks():
    """A block is named if its channel is found reduced, and no other is found changed."""
    fit_command("hay-control", DATA / families.FAMILIES["pyramid"], *HAY_ON_LOAD)
    for block, (channel, true) in BLOCKS.items():
        after = DATA / "blocks" / f"pyramid_{block}.npz"
        run = run_process(*JAXFIT, "compare", SHEETS / "hay-control", after, "--json")
        found = json.loads(run.stdout)["channels"]
        changed = {name: one for name, one in found.items() if one["verdict"] in EFFECTS}
        verdicts = {name: one["verdict"] for name, one in changed.items()}
        yield {
            "Recording": block,
            "Blocked": f"{channel} {true:+}%" if channel else "none",
            "Found": ", ".join(f"{n} {one['change_percent']:+.0f}%" for n, one in changed.items()),
            "Among them": bool(channel) and verdicts.get(channel) == "reduced",
            "Named": verdicts == ({channel: "reduced"} if channel else {}),
            "Seconds": run.seconds,
        }


PROBLEMS = {"herg-scheme": herg_case, "coupled-scheme": coupled_case}
STUDIES = {
    "herg-currents": herg_currents,
    "hay-in-neuron": hay_in_neuron,
    "hay-on-pyramid": hay_on_pyramid,
    "hay-blocks": hay_blocks,
}
SEEDS = 10
