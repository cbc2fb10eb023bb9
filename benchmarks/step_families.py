"""Fitting `soma` to half of a step family with default options, and predicting the other half.

Fits and contact sheets are kept in the folder that JAXFIT_SHEETS names, or in a temporary one.
"""

import os
import tempfile
from pathlib import Path
from unittest import mock

import family_scores as families
import numpy as np
from matplotlib.figure import Figure
from support import DATA, JAXFIT, run_process

import jaxfit
from jaxfit.methods.auto import predictive

SHEETS = Path(os.environ.get("JAXFIT_SHEETS") or Path(tempfile.gettempdir(), "jaxfit-families"))


def warm_cache():
    """As for a user, only the first fit with a model compiles it."""
    return SHEETS / "compiled"


def fit_command(name, *arguments):
    """The whole command, with its report."""
    command = *JAXFIT, "fit", *arguments, "--out", SHEETS / name, "--overwrite"
    run = run_process(*command, cache=warm_cache())
    return run, jaxfit.load(SHEETS / name)


def predict_other_half(name, tag, *options):
    """Fit half of a family. Returns the run and the result, the other half and its prediction."""
    fitted, others = families.split(name)
    sweeps, held_out = ",".join(map(str, fitted)), families.read(name, others)
    run, result = fit_command(tag, DATA / families.FAMILIES[name], "--sweeps", sweeps, *options)
    return run, result, held_out, families.predicted_voltages(result.model, held_out)


def scored(cases, sheet):
    figure = Figure(figsize=(22, 1.9 * len(cases)), layout="constrained")
    for (name, seed), axes in zip(cases, figure.subplots(len(cases), 5), strict=True):
        tag = f"{name}-{seed}"
        run, result, recording, predicted = predict_other_half(name, tag, "--seed", seed)
        errors = families.errors(recording, predicted, families.spike_level(name))
        families.draw(axes, name, recording, predicted)
        figure.savefig(SHEETS / sheet, dpi=80)
        verdict = {"Misses": ", ".join(families.misses(errors)), "Status": result.status}
        cost = {"Seconds": run.seconds, "GB": run.gigabytes}
        yield {"Cell": name, "Seed": seed, **errors, **verdict, **cost}


def cells():
    yield from scored([(name, 0) for name in families.FAMILIES], "cells.png")


def seeds():
    names = "171116sh_0018", "0055_fsi", "olm1"
    yield from scored([(name, seed) for name in names for seed in (1, 2)], "seeds.png")


def gradient_error(loss, point, step):
    """The worst relative difference from a central one, along three random directions."""
    directions = np.random.default_rng(0).normal(size=(3, len(point)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    ends = [
        [loss.linearize(point + side * step * one).cost for one in directions] for side in (1, -1)
    ]
    differences = (np.array(ends[0]) - np.array(ends[1])) / (2 * step)
    return float(np.abs(directions @ loss.linearize(point).gradient / differences - 1).max())


def gradients():
    """At the last point of each stage, in percent. Steps are in the unit box."""
    run_stage, stages = predictive.run_stage, []

    def recorded(*arguments):
        stages.append(run_stage(*arguments))
        return stages[-1]

    for name in families.FAMILIES:
        stages.clear()
        with mock.patch.object(predictive, "run_stage", recorded):
            result = jaxfit.fit(families.read(name, families.split(name)[0]))
        converged = sum(one["converged"] for one in result.history if "cost" in one)
        row = {"Cell": name, "Stages": len(stages), "Converged": converged}
        for step in (1e-7, 1e-5, 1e-3):
            errors = 100 * np.array([gradient_error(*stage, step) for stage in stages])
            row |= {
                f"Worst at {step:g}": errors.max(),
                f"Within 20 at {step:g}": (errors < 20).sum(),
            }
        yield row


def unusual_cells():
    """A cell that fires at rest, and one with small spikes on a plateau."""
    pieces = sorted((DATA / "recordings" / "pacemaker").glob("*.csv"))
    run, result = fit_command("pacemaker", *pieces)
    spontaneous = jaxfit.read(pieces[-1])
    (sweep,), (voltage,) = (
        spontaneous.sweeps,
        families.predicted_voltages(result.model, spontaneous),
    )
    for source, row in (("cell", sweep.voltage), ("model", voltage)):
        intervals = sweep.dt * np.diff(families.crossings(row, -15.0))
        rate = 1e3 / intervals.mean() if len(intervals) else 0.0
        yield {"Cell": "pacemaker", "Figure": f"{source}: {rate:.2f} Hz", "Seconds": run.seconds}
    run, result = fit_command("190619B", DATA / "recordings" / "steps" / "190619B_0003.abf")
    verdict = " ".join([result.status, result.message, *result.scores["fitted"]["unusual"]])
    yield {"Cell": "190619B_0003", "Figure": verdict, "Seconds": run.seconds}


STUDIES = {study.__name__: study for study in (cells, seeds, gradients, unusual_cells)}
