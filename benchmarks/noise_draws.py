"""Noise draws of the RVLM twin: do single-fit standard errors tell the truth?"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from support import DATA, JAXFIT, print_table, run_process

import jaxfit
from jaxfit import ensemble, load_ensemble

TWIN = DATA / "twin" / "rvlm_clean.csv"
NOISE = 0.25


def describe(draws):
    truth = np.array([jaxfit.load_model("rvlm").values[name] for name in draws.names])
    single = jaxfit.fit(jaxfit.read(DATA / "twin" / "rvlm_noisy.csv"), "rvlm").parameters
    over_single = draws.sd / [single[name].stderr for name in draws.names]
    over_own = draws.sd / np.median(draws.stderr, axis=0)
    covered = 100 * (np.abs(draws.values - truth) <= 1.96 * draws.stderr).mean(axis=0)
    print(draws)
    print_table(
        ("Parameter", "SD / value, %", "SD / one fit's error", "SD / median error", "Covered, %"),
        zip(draws.names, 100 * draws.sd / abs(truth), over_single, over_own, covered, strict=True),
    )
    print(
        f"Median SD over the standard error of rvlm_noisy.csv's fit: {np.median(over_single):.3f}"
    )
    print(f"Median SD over the members' own standard errors: {np.median(over_own):.3f}")
    print(f"95% intervals that cover the truth: {covered.mean():.1f}%")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--out", type=Path, help="keep the members here, and resume from them")
    parser.add_argument("--times", action="store_true", help="time the whole command as well")
    arguments = parser.parse_args()
    if not arguments.times:
        twin = jaxfit.read(TWIN, window="0:200")
        describe(ensemble(twin, "rvlm", noise=NOISE, draws=arguments.draws, out=arguments.out))
        return
    with tempfile.TemporaryDirectory() as folder:
        flags = f"--window 0:200 --model rvlm --noise {NOISE} --draws {arguments.draws}"
        run = run_process(*JAXFIT, "ensemble", TWIN, *flags.split(), "--out", folder)
        print(f"{arguments.draws} draws: {run.seconds:.0f} s, {run.gigabytes:.2f} GB")
        describe(load_ensemble(folder))


if __name__ == "__main__":
    main()
