"""Half of one channel of the RVLM twin is blocked: does `compare` find which, and how much?"""

import argparse
from pathlib import Path

from support import DATA, print_table

import jaxfit
from jaxfit import compare

NOISE = 0.25
EFFECTS = ("reduced", "increased")
BLOCKS = {
    "none": {},
    "nat": {"nat.g": 0.5},
    "k": {"k.g": 0.5},
    "leak": {"leak.g": 0.5},
    "hcn": {"hcn.g": 0.5},
    "cat": {"cat.permeability": 0.5},
}


def fitted(factors, seed, folder):
    """A fit from mid-range, which knows nothing of the block or of the other fit."""
    if folder and (folder / "result.json").exists():
        return jaxfit.load(folder)
    rvlm = jaxfit.load_model("rvlm")
    cell = rvlm.with_values({name: share * rvlm.values[name] for name, share in factors.items()})
    stimulus = jaxfit.read(DATA / "twin" / "rvlm_clean.csv", window="0:200")
    result = jaxfit.fit(jaxfit.simulate(cell, stimulus).to_recording(NOISE, seed), "rvlm")
    if folder:
        result.save(folder)
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the first recording's noise")
    parser.add_argument("--out", type=Path, help="keep the fits here, and reuse them")
    arguments = parser.parse_args()
    out = arguments.out
    before = fitted({}, arguments.seed, out and out / "before")

    def rows():
        for index, (name, factors) in enumerate(BLOCKS.items(), start=1):
            after = fitted(factors, arguments.seed + index, out and out / name)
            found = compare(before, after).channels
            cells = [f"{c.change:+.1f} ({c.low:+.1f}, {c.high:+.1f})" for c in found.values()]
            named = [channel for channel, one in found.items() if one.verdict in EFFECTS]
            yield name, after.rmse, *cells, ", ".join(named) or "none"

    print_table(["Blocked", "RMSE", *before.model.channels, "Effect found in"], rows())


if __name__ == "__main__":
    main()
