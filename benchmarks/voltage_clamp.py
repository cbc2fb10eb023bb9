"""Voltage clamp: the comparison of methods, recovery from poor starts, and two real cells."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from support import DATA, JAXFIT, print_table, run_process

import jaxfit

APPENDIX_B_LEVELS = [level for level in range(-50, 51, 10) if level]
PAPER = {"decomposition": (0.002, 1.36), "lee": (1.057, 1.288), "willms": (0.591, 2.145)}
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


def worst_error(result, truth):
    return 100 * max(abs(result.model.values[k] / truth.values[k] - 1) for k in result.free)


def methods(arguments):
    truth, clean = appendix_b()
    noisy = appendix_b(noise=0.02)[1]

    def row(method):
        options = {"willms": {"fix": {"channel.g": 0.5}}, "evolution": {"polish": False}}
        errors = []
        for data in (clean, noisy):
            began = time.process_time()
            result = jaxfit.fit(data, truth.name, method=method, **options.get(method, {}))
            errors += curve_errors(result.model, truth)
        return method, *errors, time.process_time() - began, *PAPER.get(method, ("", ""))

    headings = ("Method", "Curves %", "Tau %", "Noisy curves %", "Noisy tau %", "CPU s")
    rows = map(row, ("decomposition", "lee", "willms", "evolution", "auto"))
    print_table((*headings, "Paper's curves %", "Paper's tau %"), rows)


def starts(arguments):
    """Each free parameter starts at its true value times a factor drawn from 0.25 to 1.75."""

    def row(name, levels, holding, duration, runs):
        truth = jaxfit.load_model(name)
        data, errors = family(truth, levels, holding, duration, dt=0.2), []
        for seed in range(runs):
            random = np.random.default_rng(seed)
            free = {key: one.value for key, one in truth.parameters.items() if one.free}
            start = truth.with_values({k: v * random.uniform(0.25, 1.75) for k, v in free.items()})
            result = jaxfit.fit(data, name, start=start, seed=seed)
            errors.append(worst_error(result, truth) if result.converged else np.inf)
        return name, runs, int(np.sum(np.array(errors) < 0.1)), float(max(errors))

    cases = (
        ("csercsik_benchmark", APPENDIX_B_LEVELS, -100, 500, arguments.runs),
        ("csercsik", range(-80, -7, 8), -92, 150, arguments.runs),
    )
    print_table(("Model", "Runs", "All within 0.1%", "Worst %"), (row(*case) for case in cases))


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


def herg(arguments):
    """The built-in model's nominal values are the published ones; no fit starts from them."""
    sine, spikes = (jaxfit.read(path, **how) for path, how in map(herg_source, HERG_JUMPS))
    published = jaxfit.load_model("herg")

    def row(seed):
        result = jaxfit.fit(sine, "herg", start="random", seed=seed)
        predicted = jaxfit.score(result.predict(spikes))["normalized_rmse"]
        error = worst_error(result, published)
        return seed, result.status, f"{1e3 * result.rmse:.2f}", error, f"{predicted:.5f}"

    headings = ("Seed", "Status", "RMSE pA", "Worst parameter %", "Action potentials, normalised")
    print_table(headings, map(row, range(10)))


def nav(arguments):
    path = DATA / "recordings" / "nav" / "220314_001_ch1_NaIV_25C_80CP.csv"
    data = jaxfit.read(path, dt=0.04, current_unit="nA", steps="-100:10,header:20,-100:10")

    def row(resistance):
        result = jaxfit.fit(data, "nav", series_resistance=resistance)
        values = [result.model.values.get(f"electrode.{key}", "") for key in ("resistance", "tau")]
        share = 100 * result.scores["fitted"]["normalized_rmse"]
        return resistance, result.status, result.rmse, share, *values, " ".join(result.at_bound)

    headings = ("Series resistance", "Status", "RMSE nA", "% of range", "MOhm", "Lag ms")
    print_table((*headings, "At a bound"), map(row, (0, 0.84, "fit")))


def times():
    """Whole commands, from start-up to the written report."""
    path, how = herg_source("sine_wave")
    flags = [part for key, value in how.items() for part in (f"--{key.replace('_', '-')}", value)]
    with tempfile.TemporaryDirectory() as folder:
        steps = Path(folder) / "steps.csv"
        jaxfit.write_csv(appendix_b()[1], steps)
        cases = {
            "decomposition": (steps, "--model", "csercsik_benchmark", "--method", "decomposition"),
            "herg": (path, *flags, "--model", "herg", "--start", "random"),
        }

        def row(name):
            out = Path(folder) / name
            run = run_process(*JAXFIT, "fit", *cases[name], "--out", out)
            return name, run.seconds, jaxfit.load(out).provenance["seconds"], run.gigabytes

        print_table(("Case", "Command s", "Fit alone s", "GB"), map(row, cases))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (methods, starts, herg, nav)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="by default, all of them")
    parser.add_argument("--runs", type=int, default=100, help="for each model, in starts")
    parser.add_argument("--times", action="store_true", help="measure only time and memory")
    given = parser.parse_args()
    if given.times:
        times()
    else:
        for name in [given.part] if given.part else parts:
            parts[name](given)
