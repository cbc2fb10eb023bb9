"""Fitting `soma` to real cells with default options, and predicting data that it never saw."""

import functools

from support import DATA

import jaxfit


def hvc(cell, epoch):
    stem = DATA / "recordings" / "hvc" / f"{cell}_{epoch}"
    units = {"dt": 0.02, "voltage_unit": "mV", "current_unit": "nA"}
    return jaxfit.read(f"{stem}v.dat", stimulus=f"{stem}i.dat", window="0:3000", **units)


def raphe(cell, protocol):
    return jaxfit.read(DATA / "recordings" / "raphe" / f"{cell}_{protocol}.abf")


def steps(cell, first):
    return jaxfit.read(
        DATA / "formats" / "abf" / f"{cell}_ic_steps.abf", sweeps=range(first, 16, 2)
    )


def case(read, cell, fitted, predicted, seed):
    test = read(cell, predicted)

    def measure(result):
        scores = jaxfit.score(result.predict(test))
        kept = ("reliability", "subthreshold_rmse", "spikes_predicted", "spikes_recorded")
        counts = [(one["spikes_predicted"], one["spikes_recorded"]) for one in scores["sweeps"]]
        return {key: scores[key] for key in kept} | {"spikes_by_sweep": counts}

    return jaxfit.Case(read(cell, fitted), "soma", "mid", test=test, measure=measure)


PROBLEMS = {
    "20120406_1_3": functools.partial(case, hvc, "20120406_1_3", 19, 15),
    "20120424_1_1": functools.partial(case, hvc, "20120424_1_1", 21, 15),
    "DRN159": functools.partial(case, raphe, "DRN159_5ht", "training", "test"),
    "DRN158": functools.partial(case, raphe, "DRN158_gaba", "training", "test"),
    "17o05028": functools.partial(case, steps, "17o05028", 0, 1),
}
SEEDS = 1
