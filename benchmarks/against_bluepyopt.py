"""BluePyOpt and jaxfit on step families, with the Hay channels. It needs the `peers` extra.

JAXFIT_PEER_SECONDS is BluePyOpt's time for each cell. Pictures and fits are kept in the folder
that JAXFIT_SHEETS names.
"""

import functools
import os
import tempfile

import family_scores as families
import numpy as np
from importing import HAY_ON_LOAD, hay_on_load
from matplotlib.figure import Figure
from step_families import SHEETS, predict_other_half

import jaxfit

SECONDS = float(os.environ.get("JAXFIT_PEER_SECONDS", 900))
# A layer 5 cell like the channels' own, another regular-spiking cell, and an interneuron.
CELLS = "C060109A1", "171116sh_0018", "olm1"
# The twin's conductances that are to be found, in mS/cm2, and its other values.
HIDDEN = {"NaTa_t.g": 1500, "SKv3_1.g": 600, "SK_E2.g": 1.5, "load.leak.g": 0.07}
KNOWN = {"load.size": 10, "load.coupling": 10, "load.leak.reversal": -72, "electrode.resistance": 5}


def scored(name, tool, held_out, predicted):
    from peers import step_features

    errors = families.errors(held_out, predicted, families.spike_level(name))
    scores = step_features.scores(held_out.sweeps, predicted)
    figure = Figure(figsize=(22, 3), layout="constrained")
    families.draw(figure.subplots(1, 5), name, held_out, predicted)
    SHEETS.mkdir(parents=True, exist_ok=True)
    figure.savefig(SHEETS / f"{name}-{tool}.png", dpi=80)
    return {"Cell": name, "Tool": tool, **errors, "Misses": ", ".join(families.misses(errors))} | {
        "Mean score": scores.mean(),
        "Median score": np.median(scores),
        "Missing features": f"{(scores == step_features.MISSING).sum()} of {len(scores)}",
    }


def evolved(name, model, fitted, held_out, seconds):
    from peers.feature_evolution import ibea

    with tempfile.TemporaryDirectory() as folder:
        jaxfit.export_model(model, folder)
        found = ibea(model, folder, fitted.sweeps, held_out.sweeps, seconds)
    row = scored(name, "bluepyopt", held_out, found.predicted)
    jaxfit.save_model(model.with_values(found.values), SHEETS / f"{name}-bluepyopt.toml")
    return row | {"Seconds": seconds, "Evaluations": found.evaluations}


def twin(seconds):
    """A cell that the model can express, to show that the peer is set up to succeed."""
    model = hay_on_load().with_fixed(KNOWN).with_free(HIDDEN)

    def recorded(*sizes):
        steps = [
            jaxfit.stimuli.steps(one, start=200, stop=500, duration=600, dt=0.05) for one in sizes
        ]
        stimulus = jaxfit.Recording([one.sweeps[0] for one in steps])
        return jaxfit.simulate(model.with_values(HIDDEN), stimulus).to_recording(0.1)

    yield evolved("twin", model, recorded(-0.1, 0.3, 0.5, 0.7), recorded(-0.05, 0.4, 0.6), seconds)


def by_bluepyopt(name, seconds):
    fitted, held_out = (families.read(name, sweeps) for sweeps in families.split(name))
    yield evolved(name, hay_on_load(), fitted, held_out, seconds)


def by_jaxfit(name, tool, *options):
    run, _, held_out, predicted = predict_other_half(name, f"{name}-{tool}", *options)
    return scored(name, tool, held_out, predicted) | {"Seconds": run.seconds}


def same_and_default(name):
    held_out = families.read(name, families.split(name)[1])
    # A score compares each spike with the mean of all, so the cell's own is not 0.
    yield scored(name, "recording", held_out, [one.voltage for one in held_out.sweeps])
    yield by_jaxfit(name, "jaxfit-hay", *HAY_ON_LOAD)
    yield by_jaxfit(name, "jaxfit-default")


def free_gates():
    return (by_jaxfit(name, "jaxfit-gates", *HAY_ON_LOAD, "--free-gates") for name in CELLS)


# A study for each cell and tool, since the harness saves and resumes by the study.
STUDIES = {
    "twin": functools.partial(twin, min(SECONDS, 120)),
    **{f"jaxfit-{name}": functools.partial(same_and_default, name) for name in CELLS},
    "free-gates": free_gates,
    **{f"bluepyopt-{name}": functools.partial(by_bluepyopt, name, SECONDS) for name in CELLS},
}
