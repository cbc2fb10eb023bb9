"""Where jaxfit's own time goes: whole commands, the Jacobian, and long recordings."""

import functools
import statistics
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
from support import JAXFIT, RVLM_CLEAN, run_process, rvlm_twin, worst_error
from voltage_clamp import herg_arguments

import jaxfit
from jaxfit._compile import compiled, fused_scan
from jaxfit.losses.shooting.trajectory import Setting, follow, offsets_from, opening_carry
from jaxfit.optimize.space import decode
from jaxfit.simulation.predict import predict

RVLM = jaxfit.load_model("rvlm")


def median_seconds(function, repeats):
    """After one call that compiles."""
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def commands():
    """`jaxfit fit` from mid-range, report included: once with an empty cache, then five times."""
    cases = {"rvlm": (RVLM_CLEAN, "--window", "0:200", "--model", "rvlm"), "herg": herg_arguments()}
    for name, arguments in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            fit = (*JAXFIT, "fit", *arguments, "--out", Path(folder, "fit"), "--overwrite")
            cold, *warm = (run_process(*fit, cache=Path(folder, "cache")) for _ in range(6))
        yield {
            "Model": name,
            "Cold (s)": cold.seconds,
            "Warm, median (s)": statistics.median(run.seconds for run in warm),
            "Warm, longest (s)": max(run.seconds for run in warm),
            "GB": cold.gigabytes,
        }


def second_fit():
    """Fits from random starts, within a process that has made one."""
    twin, seeds, fits = rvlm_twin(), iter(range(6)), []

    def fit():
        fits.append(jaxfit.fit(twin, "rvlm", start="random", seed=next(seeds)))

    yield {"Median of 5 (s)": median_seconds(fit, 5)}
    yield from ({"Stage": one["stage"], "Seconds": one["seconds"]} for one in fits[-1].history)


def _curvature_by_jacfwd(loss, scan, either_order):
    """The loss's own steps, without their padding, differentiated as any function would be."""
    steps = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), loss._chunks[0])
    equations, signals = loss.equations, loss.signals

    def residuals(point, steps, setting):
        setting = setting if either_order else Setting(substeps=None)
        values, (local,) = decode(loss.space, point)
        own = equations.coefficients(values), offsets_from(equations, local)
        start = opening_carry(equations, signals, steps.target[0])
        path = follow(equations, signals, *own, setting, start, steps, scan)[1]
        return (jnp.sqrt(steps.weight) * path.residual).ravel()

    @compiled()
    def normal_equations(point, steps, setting):
        jacobian, miss = jax.jacfwd(lambda at: (residuals(at, steps, setting),) * 2, has_aux=True)(
            point
        )
        return 2 * jacobian.T @ jacobian / loss.total_weight, jacobian.T @ miss

    return functools.partial(normal_equations, steps=jax.device_put(steps), setting=loss.setting)


def jacobian():
    """The normal equations of one Gauss-Newton iteration on the RVLM twin's 10,001 samples."""
    loss = jaxfit.shooting_loss(RVLM, rvlm_twin())
    point = loss.start(RVLM)
    own, seconds = (
        loss.linearize(point).curvature,
        median_seconds(lambda: loss.linearize(point), 30),
    )
    yield {"By": "the structured Jacobian", "ms": 1e3 * seconds, "Ratio": 1, "Difference": 0}
    scans = {
        "the same scan": (fused_scan, True),
        "that scan, stripped of its fourth-order branch": (fused_scan, False),
        "the stripped scan as a plain lax.scan": (jax.lax.scan, False),
    }
    for name, how in scans.items():
        build = functools.partial(_curvature_by_jacfwd(loss, *how), point)
        theirs = median_seconds(build, 10)
        yield {
            "By": f"jacfwd through {name}",
            "ms": 1e3 * theirs,
            "Ratio": theirs / seconds,
            "Difference": float(abs(build()[0] - own).max() / abs(own).max()),
        }


def lengths():
    """One iteration, and the whole warm command, on ever longer twins with 0.25 mV of noise."""
    with tempfile.TemporaryDirectory() as folder:
        path, out, cache = (Path(folder, name) for name in ("twin.csv", "fit", "cache"))
        fit = (*JAXFIT, "fit", path, "--model", "rvlm", "--out", out, "--overwrite")
        for samples in (10_000, 100_000, 1_000_000):
            stimulus = jaxfit.stimuli.random_steps(0.02 * samples, amplitudes=(-5, 5), seed=1)
            recording = predict(RVLM, stimulus).to_recording(0.25)
            loss = jaxfit.shooting_loss(RVLM, recording)
            iteration = median_seconds(functools.partial(loss.linearize, loss.start(RVLM)), 5)
            jaxfit.write_csv(recording, path)
            if not cache.exists():
                run_process(*fit, cache=cache)
            run, result = run_process(*fit, cache=cache), jaxfit.load(out)
            yield {
                "Samples": samples,
                "Iteration (ms)": 1e3 * iteration,
                "Command (s)": run.seconds,
                "GB": run.gigabytes,
                "RMSE": result.rmse,
                "Worst parameter (%)": worst_error(result, RVLM),
            }


STUDIES = {one.__name__: one for one in (commands, second_fit, jacobian, lengths)}
