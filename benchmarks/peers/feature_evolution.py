"""BluePyOpt's IBEA on eFEL's features, with NEURON's variable step, on every core.

It follows BluePyOpt's layer 5 example. The cell is a soma on a passive load, as jaxfit exports it.
"""

import importlib.util
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import bluepyopt
import numpy as np
from bluepyopt import ephys

from peers import step_features
from peers.common import PER_AREA, Box

# The example breeds 100 on a cluster. On two cores that would leave few generations.
OFFSPRING = 20
_SOMA = ephys.locations.NrnSeclistCompLocation("soma", "somatic", 0, 0.5)
# Forked workers find it here.
_evaluator = None


class Outcome(NamedTuple):
    values: dict
    # Its own simulator's response to each of the sweeps to predict.
    predicted: list
    evaluations: int


class _Cell(ephys.models.CellModel):
    """Its parameters are places in the unit box, so that they have jaxfit's bounds and scales."""

    def __init__(self, model, script, rest):
        self.box, self.script, self.rest = Box(model), script, rest
        self.fixed = {name: float(value) for name, value in model.values.items()}
        places = [ephys.parameters.NrnParameter(name, bounds=(0, 1)) for name in self.box.names]
        super().__init__("cell", params=places)

    def values(self):
        return self.fixed | self.box.values([one.value for one in self.params.values()])

    def instantiate(self, sim=None):
        cell, values = self.script.Cell(), self.values()
        cell.initializer, sim.neuron.h.v_init = None, self.rest
        soma, load = cell.sections.values()
        soma.L = soma.diam = np.sqrt(values["area"] / np.pi)
        load.L = load.diam = soma.diam * np.sqrt(values["load.size"])
        load.Ra = 50 * np.pi * load.diam / (values["load.coupling"] * values["area"] / PER_AREA)
        prefix = f"jf_{self.script.NAME}"
        setattr(soma, f"initial_{prefix}_soma_calcium", values["calcium.rest"])
        for name in self.box.names:
            owner, _, field = name.rpartition(".")
            if owner not in ("", "load", "electrode"):
                suffix = "soma_calcium" if owner == "calcium" else owner.replace(".", "_")
                section = load if owner.startswith("load.") else soma
                setattr(
                    section, f"{'gbar' if field == 'g' else field}_{prefix}_{suffix}", values[name]
                )
        self.icell = SimpleNamespace(somatic=[soma], cell=cell)

    def destroy(self, sim=None):
        self.icell = None


class _ThroughElectrode(ephys.recordings.CompRecording):
    def __init__(self, name, cell, pulses):
        super().__init__(name, _SOMA)
        self.cell, self.pulses = cell, pulses

    @property
    def response(self):
        times, values = np.array(self.tvector), self.cell.values()

        def charged(since):
            return -np.expm1(-np.maximum(times - since, 0) / values["electrode.tau"])

        current = sum(
            one.step_amplitude
            * (
                (charged(one.step_delay) if one.step_delay else 1)
                - charged(one.step_delay + one.step_duration)
            )
            for one in self.pulses
        )
        voltage = np.array(self.varvector) + values["electrode.resistance"] * current
        return ephys.responses.TimeVoltageResponse(self.name, times, voltage)


def _protocol(name, sweep, duration, cell):
    starts = np.r_[0, np.flatnonzero(np.diff(sweep.current)) + 1]
    lengths = np.diff(starts, append=len(sweep))
    pulses = [
        ephys.stimuli.NrnSquarePulse(
            sweep.current[start], start * sweep.dt, length * sweep.dt, duration, _SOMA
        )
        for start, length in zip(starts, lengths, strict=True)
    ]
    return ephys.protocols.SweepProtocol(name, pulses, [_ThroughElectrode(name, cell, pulses)])


def _targets(sweeps, step):
    """Three steps that fire, as in the example, and the weakest of all."""
    ordered = sorted(sweeps, key=lambda one: one.current.mean())
    firing = np.flatnonzero(step_features.spike_counts(ordered, step))
    chosen = firing[np.linspace(0, len(firing) - 1, 3).round().astype(int)]
    return [ordered[index] for index in sorted({0, *chosen})]


def _compiled(folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path}
    subprocess.run(["nrnivmodl"], cwd=folder, env=environment, check=True, capture_output=True)
    spec = importlib.util.spec_from_file_location("cell", Path(folder, "cell.py"))
    script = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(script)
    return script


def _evaluate(point):
    return _evaluator.init_simulator_and_evaluate_with_lists(point)


def _evolve(seconds, seed):
    """BluePyOpt has no limit on time. What is unfinished at the deadline gets the worst score."""
    deadline, is_over, evaluations = time.perf_counter() + seconds, threading.Event(), 0

    def evaluate_all(_, individuals):
        nonlocal evaluations
        waiting, found = pool.imap(_evaluate, map(list, individuals)), []
        try:
            for _ in individuals:
                found.append(waiting.next(max(deadline - time.perf_counter(), 0)))
        except multiprocessing.TimeoutError:
            is_over.set()
        evaluations += len(found)
        worst = [float(step_features.MISSING)] * len(_evaluator.objectives)
        return found + [worst] * (len(individuals) - len(found))

    with multiprocessing.get_context("fork").Pool() as pool:
        search = bluepyopt.optimisations.DEAPOptimisation(
            _evaluator, seed=seed, offspring_size=OFFSPRING, map_function=evaluate_all
        )
        _, hall_of_fame, _, _ = search.run(max_ngen=sys.maxsize, terminator=is_over)
    return list(hall_of_fame[0]), evaluations


def ibea(model, folder, fitted, others, seconds, seed=1):
    """`folder` holds the model as NMODL. Compiling that is not counted in `seconds`."""
    global _evaluator
    step = step_features.step_of(fitted)
    targets = _targets(fitted, step)
    cell = _Cell(model, _compiled(folder), float(np.median([one.voltage[0] for one in fitted])))
    protocols = {
        str(index): _protocol(str(index), sweep, step_features.duration(sweep, step), cell)
        for index, sweep in enumerate(targets)
    }
    _evaluator = ephys.evaluators.CellEvaluator(
        cell,
        cell.box.names,
        protocols,
        step_features.BySweep(step_features.calculator(targets, step).objectives),
        # A process for each sweep would cost more than so small a cell does.
        isolate_protocols=False,
        sim=ephys.simulators.NrnSimulator(),
    )
    best, evaluations = _evolve(seconds, seed)

    def predicted(sweep):
        protocol = _protocol("v", sweep, sweep.dt * len(sweep), cell)
        trace = _evaluator.run_protocol(protocol, _evaluator.param_dict(best), isolate=False)["v"]
        if trace is None:
            return np.full(len(sweep), np.nan)
        return np.interp(sweep.dt * np.arange(len(sweep)), trace["time"], trace["voltage"])

    return Outcome(cell.box.values(best), list(map(predicted, others)), evaluations)
