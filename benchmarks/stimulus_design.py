"""A designed 200 ms stimulus against the RVLM twin's own, by forecast and by actual fits."""

import argparse
from pathlib import Path

import numpy as np
from support import DATA, print_table

import jaxfit
from jaxfit import design, ensemble
from jaxfit.analysis.information import Subject

NOISE = 0.25


def worst(names, errors):
    return f"{100 * max(errors):.1f} ({names[int(np.argmax(errors))]})"


def row(label, clean, draws, out):
    rvlm = jaxfit.load_model("rvlm")
    sweep, subject = clean.sweeps[0], Subject(rvlm, "nA")
    expected = subject.forecast(sweep.current, sweep.dt, NOISE, sweep.dt).errors
    fits = ensemble(clean, "rvlm", noise=NOISE, draws=draws, out=out)
    truth = np.array([rvlm.values[name] for name in fits.names])
    reported = np.median(fits.stderr, axis=0) / abs(truth)
    missed = np.sqrt(np.mean((fits.values / truth - 1) ** 2, axis=0))
    return (
        label,
        f"{len(fits.converged)}/{draws}",
        *(worst(fits.names, errors) for errors in (expected, reported, missed)),
        100 * float(np.median(missed)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--out", type=Path, help="keep the members here, and resume from them")
    arguments = parser.parse_args()
    rvlm, out = jaxfit.load_model("rvlm"), arguments.out
    reference = jaxfit.read(DATA / "twin" / "rvlm_clean.csv", window="0:200")
    current = reference.sweeps[0].current
    found = design(rvlm, amplitudes=(current.min(), current.max()))
    print(found, "with voltages from {:.0f} to {:.0f} mV".format(*found.voltages))
    protocols = {
        "reference": reference,
        "designed": jaxfit.simulate(rvlm, found.stimulus).to_recording(),
    }
    worsts = [f"Worst {kind}, %" for kind in ("forecast", "standard error", "RMS error of fits")]
    print_table(
        ["Stimulus", "Converged", *worsts, "Median RMS error, %"],
        (row(name, one, arguments.draws, out and out / name) for name, one in protocols.items()),
    )


if __name__ == "__main__":
    main()
