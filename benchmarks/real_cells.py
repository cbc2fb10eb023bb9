"""Fitting `soma` to real cells with default options, and predicting data that the fit never saw.

python benchmarks/real_cells.py [CELL ...] [--seed N] [--keep DIR]
"""

import argparse
import json
import tempfile
from pathlib import Path

from support import DATA, JAXFIT, print_table, run_process


def hvc(cell, epoch):
    stem = DATA / "recordings" / "hvc" / f"{cell}_{epoch}"
    options = ["--dt", "0.02", "--voltage-unit", "mV", "--current-unit", "nA", "--window", "0:3000"]
    return [f"{stem}v.dat", "--stimulus", f"{stem}i.dat", *options]


def raphe(cell, protocol):
    return [DATA / "recordings" / "raphe" / f"{cell}_{protocol}.abf"]


def steps(first):
    sweeps = ",".join(map(str, range(first, 16, 2)))
    return [DATA / "formats" / "abf" / "17o05028_ic_steps.abf", "--sweeps", sweeps]


# What each cell is fitted on, and what it then predicts.
CELLS = {
    "20120406_1_3": (hvc("20120406_1_3", 19), hvc("20120406_1_3", 15)),
    "20120424_1_1": (hvc("20120424_1_1", 21), hvc("20120424_1_1", 15)),
    "DRN159": (raphe("DRN159_5ht", "training"), raphe("DRN159_5ht", "test")),
    "DRN158": (raphe("DRN158_gaba", "training"), raphe("DRN158_gaba", "test")),
    "17o05028": (steps(0), steps(1)),
}


def measure(cell, seed, folder):
    training, test = CELLS[cell]
    out = Path(folder) / cell
    fit = run_process(*JAXFIT, "fit", *training, "--model", "soma", "--seed", seed, "--out", out)
    scores = json.loads(run_process(*JAXFIT, "predict", out, *test, "--json").stdout)
    is_family = len(scores["sweeps"]) > 1 and scores["reliability"] is None
    counts = " ".join(
        f"{one['spikes_predicted']}/{one['spikes_recorded']}"
        for one in (scores["sweeps"] if is_family else [scores])
    )
    listed = (scores[key] for key in ("gamma", "reliability", "subthreshold_rmse"))
    return cell, fit.status, *listed, counts, fit.seconds, fit.gigabytes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=list(CELLS), help=", ".join(CELLS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", help="a folder in which to keep the results")
    arguments = parser.parse_args()
    headings = ("Cell", "Exit", "Γ", "Trial-to-trial Γ", "Subthreshold RMSE (mV)")
    with tempfile.TemporaryDirectory() as scratch:
        print_table(
            (*headings, "Spikes predicted/recorded", "Seconds", "GB"),
            (measure(cell, arguments.seed, arguments.keep or scratch) for cell in arguments.cells),
        )
