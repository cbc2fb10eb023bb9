"""Voltage clamp: the comparison of methods, recovery from poor starts, and two real cells."""

import functools
import tempfile
from pathlib import Path

import numpy as np
from support import DATA, JAXFIT, run_process, table, within

import jaxfit

APPENDIX_B_LEVELS = [level for level in range(-50, 51, 10) if level]
PAPER = {"decomposition": (0.002, 1.36), "lee": (1.057, 1.288), "willms": (0.591, 2.145)}
# In nA: within 0.5% of the published fit's.
HERG_RMSE = 0.03175
HERG_JUMPS = {
    "sine_wave": "250.1 300.1 500.1 1500.1 2000.1 3000.1 6500.1 7000.1",
    "ap": "250.1 300.1 570.1 719.7 1056 1769.3 2072 2424.4 2809.6 2939.1 3439.7 3688.7 4050.7 "
    "4370.9 5041.8 5609.3 6125.3 6595.4 7324.6 7824.6",
}


def family(model, levels, holding, duration, noise=0.0, dt=0.1):
    counts = [round(10 / dt), round(duration / dt)]
    sweeps = [jaxfit.Sweep(dt, voltage=np.repeat([holding, level], counts)) for level in levels]
    return jaxfit.simulate(model, jaxfit.Recording(sweeps, clamp="voltage")).to_recording(noise)


def appendix_b(noise=0.0):
    truth = jaxfit.load_model("csercsik_benchmark")
    return truth, family(truth, APPENDIX_B_LEVELS, -100, 500, noise)


def curve_errors(model, truth):
    """Mean relative errors in percent, over both gates and the steps: of curves, and of tau."""
    v = np.array(APPENDIX_B_LEVELS, dtype=float)

    def curves(neuron):
        kinetics = [gate.kinetics for gate in neuron.channels["channel"].gates]
        return np.array([(one.steady_state(v, 0), one.time_constant(v, 0)) for one in kinetics])

    return (100 * np.abs(curves(model) / curves(truth) - 1).mean(axis=(0, 2))).tolist()


def methods():
    truth, clean = appendix_b()
    noisy = appendix_b(noise=0.02)[1]

    def row(method):
        options = {"willms": {"fix": {"channel.g": 0.5}}, "evolution": {"polish": False}}
        errors = []
        for data in (clean, noisy):
            result = jaxfit.fit(data, truth.name, method=method, **options.get(method, {}))
            errors += curve_errors(result.model, truth)
        return method, *errors, *PAPER.get(method, ("", ""))

    headings = ("Method", "Curves %", "Tau %", "Noisy curves %", "Noisy tau %")
    rows = map(row, ("decomposition", "lee", "willms", "evolution", "auto"))
    yield from table((*headings, "Paper's curves %", "Paper's tau %"), rows)


def poor_start(name, levels, holding, duration, seed):
    """Each free parameter starts at its true value times a factor drawn from 0.25 to 1.75."""
    truth, random = jaxfit.load_model(name), np.random.default_rng(seed)
    free = {key: one.value for key, one in truth.parameters.items() if one.free}
    start = truth.with_values({k: v * random.uniform(0.25, 1.75) for k, v in free.items()})
    data = family(truth, levels, holding, duration, dt=0.2)
    return jaxfit.Case(data, name, start, truth, correct=within(0.1))


def herg_source(protocol):
    folder = DATA / "recordings" / "herg"
    mask = ",".join(f"{at}:{float(at) + 5:.1f}" for at in HERG_JUMPS[protocol].split())
    return folder / f"{protocol}_16713110_dofetilide_subtracted_leak_subtracted.mat", {
        "stimulus": folder / f"{protocol}_protocol.mat",
        "clamp": "voltage",
        "dt": 0.1,
        "voltage_unit": "mV",
        "current_unit": "nA",
        "mask": mask,
    }


def herg_case(seed, start="random"):
    """The published fit stands for the truth, and an RMSE as low as its own is correct."""
    sine, spikes = (jaxfit.read(path, **how) for path, how in map(herg_source, HERG_JUMPS))

    def measure(result):
        return {"test_normalized_rmse": jaxfit.score(result.predict(spikes))["normalized_rmse"]}

    published = jaxfit.load_model("herg")
    return jaxfit.Case(
        sine, "herg", start, published, spikes, lambda scores: scores["rmse"] <= HERG_RMSE, measure
    )


def herg_arguments():
    path, how = herg_source("sine_wave")
    flags = [part for key, value in how.items() for part in (f"--{key.replace('_', '-')}", value)]
    return path, *flags, "--model", "herg"


def nav():
    path = DATA / "recordings" / "nav" / "220314_001_ch1_NaIV_25C_80CP.csv"
    data = jaxfit.read(path, dt=0.04, current_unit="nA", steps="-100:10,header:20,-100:10")

    def row(resistance):
        result = jaxfit.fit(data, "nav", series_resistance=resistance)
        values = [result.model.values.get(f"electrode.{key}", "") for key in ("resistance", "tau")]
        share = 100 * result.scores["fitted"]["normalized_rmse"]
        return resistance, result.status, result.rmse, share, *values, " ".join(result.at_bound)

    headings = ("Series resistance", "Status", "RMSE nA", "% of range", "MOhm", "Lag ms")
    yield from table((*headings, "At a bound"), map(row, (0, 0.84, "fit")))


def decomposition():
    """The whole command, from start-up to the written report, with no compiled code kept."""
    with tempfile.TemporaryDirectory() as folder:
        steps, out = Path(folder, "steps.csv"), Path(folder, "fit")
        jaxfit.write_csv(appendix_b()[1], steps)
        options = "--model", "csercsik_benchmark", "--method", "decomposition", "--out", out
        run = run_process(*JAXFIT, "fit", steps, *options)
        yield {"Command (s)": run.seconds, "Fit (s)": jaxfit.load(out).provenance["seconds"]}


PROBLEMS = {
    "appendix-a": functools.partial(poor_start, "csercsik", range(-80, -7, 8), -92, 150),
    "appendix-b": functools.partial(poor_start, "csercsik_benchmark", APPENDIX_B_LEVELS, -100, 500),
    "cell-5": herg_case,
}
STUDIES = {"methods": methods, "nav": nav, "decomposition": decomposition}
SEEDS = 10
