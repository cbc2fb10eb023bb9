"""Half of one channel of the RVLM twin is blocked: does `compare` find which, and how much?"""

from support import rvlm_twin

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


def fitted(factors, seed):
    """A fit from mid-range, which knows nothing of the block or of the other fit."""
    rvlm = jaxfit.load_model("rvlm")
    cell = rvlm.with_values({name: share * rvlm.values[name] for name, share in factors.items()})
    return jaxfit.fit(jaxfit.simulate(cell, rvlm_twin()).to_recording(NOISE, seed), "rvlm")


def blocks():
    before = fitted({}, 0)
    for seed, (name, factors) in enumerate(BLOCKS.items(), start=1):
        after = fitted(factors, seed)
        found = compare(before, after).channels
        cells = {key: f"{c.change:+.1f} ({c.low:+.1f}, {c.high:+.1f})" for key, c in found.items()}
        named = ", ".join(channel for channel, one in found.items() if one.verdict in EFFECTS)
        yield {"Blocked": name, "RMSE": after.rmse, **cells, "Effect found in": named or "none"}


STUDIES = {"blocks": blocks}
