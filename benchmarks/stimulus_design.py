"""A designed 200 ms stimulus against the RVLM twin's own, by forecast and by actual fits."""

import numpy as np
from support import rvlm_twin, table

import jaxfit
from jaxfit import design, ensemble
from jaxfit.analysis.information import Subject

NOISE, DRAWS = 0.25, 40


def worst(names, errors):
    return f"{100 * max(errors):.1f} ({names[int(np.argmax(errors))]})"


def row(label, clean):
    rvlm = jaxfit.load_model("rvlm")
    sweep, subject = clean.sweeps[0], Subject(rvlm, "nA")
    expected = subject.forecast(sweep.current, sweep.dt, NOISE, sweep.dt).errors
    fits = ensemble(clean, "rvlm", noise=NOISE, draws=DRAWS)
    truth = np.array([rvlm.values[name] for name in fits.names])
    reported = np.median(fits.stderr, axis=0) / abs(truth)
    missed = np.sqrt(np.mean((fits.values / truth - 1) ** 2, axis=0))
    return (
        label,
        f"{len(fits.converged)}/{DRAWS}",
        *(worst(fits.names, errors) for errors in (expected, reported, missed)),
        100 * float(np.median(missed)),
    )


def designed():
    rvlm, reference = jaxfit.load_model("rvlm"), rvlm_twin()
    current = reference.sweeps[0].current
    found = design(rvlm, amplitudes=(current.min(), current.max()))
    protocols = {
        "reference": reference,
        "designed": jaxfit.simulate(rvlm, found.stimulus).to_recording(),
    }
    worsts = [f"Worst {kind}, %" for kind in ("forecast", "standard error", "RMS error of fits")]
    yield from table(
        ["Stimulus", "Converged", *worsts, "Median RMS error, %"],
        (row(name, one) for name, one in protocols.items()),
    )


STUDIES = {"designed": designed}
