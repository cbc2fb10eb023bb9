"""Fitting `soma` with default options to real cells under noise, and predicting other stimuli."""

import functools

from support import DATA

import jaxfit


def hvc(cell, epoch):
    stem = DATA / "recordings" / "hvc" / f"{cell}_{epoch}"
    units = {"dt": 0.02, "voltage_unit": "mV", "current_unit": "nA"}
    return jaxfit.read(f"{stem}v.dat", stimulus=f"{stem}i.dat", window="0:3000", **units)


def raphe(cell, protocol):
    return jaxfit.read(DATA / "recordings" / "raphe" / f"{cell}_{protocol}.abf")


def case(read, cell, fitted, predicted, seed):
    test = read(cell, predicted)

    def measure(result):
        scores = jaxfit.score(result.predict(test))
        kept = ("reliability", "subthreshold_rmse", "spikes_predicted", "spikes_recorded")
        return {key: scores[key] for key in kept}

    return jaxfit.Case(read(cell, fitted), "soma", "mid", test=test, measure=measure)


PROBLEMS = {
    "20120406_1_3": functools.partial(case, hvc, "20120406_1_3", 19, 15),
    "20120424_1_1": functools.partial(case, hvc, "20120424_1_1", 21, 15),
    "DRN159": functools.partial(case, raphe, "DRN159_5ht", "training", "test"),
    "DRN158": functools.partial(case, raphe, "DRN158_gaba", "training", "test"),
    "DRN157": functools.partial(case, raphe, "DRN157_5ht", "training", "test"),
    "DRN165": functools.partial(case, raphe, "DRN165_5ht", "training", "test"),
}
SEEDS = 1
