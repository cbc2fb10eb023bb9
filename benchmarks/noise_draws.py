"""Noise draws of the RVLM twin: do single-fit standard errors tell the truth?"""

import tempfile

import numpy as np
from support import DATA, JAXFIT, RVLM_CLEAN, run_process, table

import jaxfit


def draws():
    """The whole command, with no compiled code kept."""
    with tempfile.TemporaryDirectory() as folder:
        flags = "--window", "0:200", "--model", "rvlm", "--noise", 0.25, "--draws", 1000
        run = run_process(*JAXFIT, "ensemble", RVLM_CLEAN, *flags, "--out", folder)
        found = jaxfit.load_ensemble(folder)
    truth = np.array([jaxfit.load_model("rvlm").values[name] for name in found.names])
    single = jaxfit.fit(jaxfit.read(DATA / "twin" / "rvlm_noisy.csv"), "rvlm").parameters
    over_single = found.sd / [single[name].stderr for name in found.names]
    over_own = found.sd / np.median(found.stderr, axis=0)
    covered = 100 * (np.abs(found.values - truth) <= 1.96 * found.stderr).mean(axis=0)
    yield {
        "Converged": len(found.converged),
        "Seconds": run.seconds,
        "GB": run.gigabytes,
        "Median SD / one fit's error": np.median(over_single),
        "Median SD / own errors": np.median(over_own),
        "Covered, %": covered.mean(),
    }
    yield from table(
        ("Parameter", "SD / value, %", "SD / one fit's error", "SD / own errors", "Covered, %"),
        zip(found.names, 100 * found.sd / abs(truth), over_single, over_own, covered, strict=True),
    )


STUDIES = {"draws": draws}
