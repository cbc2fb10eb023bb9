"""Solvers, optimizers and batches: whether the routes agree, and what each costs."""

import functools
import itertools
import time

import jax
import numpy as np
from speed import median_seconds

import jaxfit
from jaxfit._batching import map_members
from jaxfit._parallel import parallel_map
from jaxfit.simulation.predict import predict

LOSSES = {
    "shooting": functools.partial(jaxfit.shooting_loss, order=4),
    "rpda": functools.partial(jaxfit.rpda_loss, block=16, order=4),
    "nudged": functools.partial(jaxfit.nudged_loss, gain=0.5, order=4),
    "multiple shooting": functools.partial(jaxfit.multiple_shooting_loss, segment=40),
}
CONDUCTANCES = ("na.g", "k.g")
ROUTES = [
    ("rpda", None, "gauss-newton"),
    ("rpda", None, "adam"),
    ("rpda", None, "lbfgs"),
    ("rpda", "tsit5", "gauss-newton"),
    ("rpda", "kvaerno5", "gauss-newton"),
    ("rpda", "kvaerno5", "adam"),
    ("multiple-shooting", None, "gauss-newton"),
    ("multiple-shooting", "kvaerno5", "lbfgs"),
]


def twin(name, duration=30, dt=0.025):
    """A model, and its spikes under a step with 0.2 mV of noise."""
    truth = jaxfit.load_model(name)
    amplitude, unit = (12, "uA/cm2") if name == "hh" else (2.5, "nA")
    times = {"start": 2, "stop": duration - 2, "duration": duration, "dt": dt}
    return truth, predict(truth, jaxfit.stimuli.steps(amplitude, unit=unit, **times)).to_recording(
        0.2
    )


def agreement():
    """Relative differences from the default steps, a little away from the true conductances.

    Those steps follow the samples, so closer samples show how much of the difference is theirs.
    """
    for name, dt in itertools.product(("hh", "rvlm"), (0.025, 0.005)):
        truth, recording = twin(name, 10, dt)
        model = truth.with_free("*.g")
        for kind, build in LOSSES.items():
            usual = build(model, recording)
            point = usual.start(model)
            point[: len(usual.names)] -= 0.002
            cost, gradient = jax.value_and_grad(usual)(point)
            for solver in ("tsit5", "kvaerno5"):
                found = build(model, recording, solver=solver).linearize(point)
                yield {
                    "Model": name,
                    "Step (ms)": dt,
                    "Loss": kind,
                    "Solver": solver,
                    "Cost": float(abs(found.cost / cost - 1)),
                    "Gradient": float(
                        np.linalg.norm(found.gradient - gradient) / np.linalg.norm(gradient)
                    ),
                }


def costs():
    """Fits of two `hh` conductances from mid-range: one that compiles, and then the same again."""
    truth, recording = twin("hh")
    for method, solver, optimizer in ROUTES:
        route, seconds = {"method": method, "solver": solver, "optimizer": optimizer}, []
        jax.clear_caches()
        for _ in range(2):
            began = time.perf_counter()
            result = jaxfit.fit(recording, "hh", free=CONDUCTANCES, **route)
            seconds.append(time.perf_counter() - began)
        errors = [abs(result.model.values[name] / truth.values[name] - 1) for name in CONDUCTANCES]
        yield {
            "Method": method,
            "Solver": solver or "default",
            "Optimizer": optimizer,
            "First (s)": seconds[0],
            "Again (s)": seconds[1],
            "Worst error (%)": 100 * float(max(errors)),
            "Status": result.status,
        }


def starts():
    """Ten steps of RPDA on all of `rvlm` from 64 random starts: on threads, and as one batch."""
    loss = jaxfit.rpda_loss(*twin("rvlm"), block=4)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (64, len(loss.start())))

    def descend(point):
        return jaxfit.minimize(loss, point, steps=10, barrier=0.01).point

    singly = functools.partial(parallel_map, descend, points)
    batched = functools.partial(map_members, descend, points, lanes=len(points))
    yield {
        "Devices": jax.local_device_count(),
        "Threads (s)": median_seconds(singly, 1),
        "Batch (s)": median_seconds(batched, 1),
        "Largest difference": float(np.abs(np.subtract(singly(), batched())).max()),
    }


STUDIES = {one.__name__: one for one in (agreement, costs, starts)}
