"""Setting aside part of the data, to judge a fit by what it did not see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfit.losses.grids.sampling import Trace

_SHARE = 0.2
# In ms. Less than this leaves too little on either side.
_SHORTEST = 2000.0
# Of the stimulus, in a sweep of a step family.
_FEW_CHANGES = 4


class Holdout(NamedTuple):
    # For each sweep, the first sample that is left out; its length if none is.
    cuts: list[int]
    training: list[Trace]


def hold_out(traces: Sequence[Trace]) -> Holdout:
    """Leave out every fifth of five or more sweeps, or the last fifth of each long stimulus."""
    lengths = [len(trace.observed) for trace in traces]
    if sum(trace.duration for trace in traces) < _SHORTEST:
        cuts = lengths
    elif len(traces) >= 5:
        # Inner sweeps, so that the weakest and the strongest steps of a family are both fitted.
        cuts = [0 if index % 5 == 3 else length for index, length in enumerate(lengths)]
    elif _single_steps(traces):
        # Nothing in them comes twice, so a model without their ends would lack the recovery.
        cuts = lengths
    else:
        cuts = [_cut(trace) for trace in traces]
    training = [trace.cut(0, cut) for trace, cut in zip(traces, cuts, strict=True) if cut]
    return Holdout(cuts, training)


def _single_steps(traces: Sequence[Trace]) -> bool:
    drive = max((trace.injected.sum(axis=1) for trace in traces), key=np.ptp)
    changes = np.count_nonzero(np.diff(drive > (drive.max() + drive.min()) / 2))
    return len(traces) > 1 and 0 < int(changes) <= _FEW_CHANGES


def _cut(trace: Trace) -> int:
    """Count only unmasked samples, and stop short of any silent tail after the stimulus."""
    kept = trace.weight[:, 0] > 0
    drive = trace.injected.sum(axis=1)
    driven = np.flatnonzero(np.abs(drive - drive[-1]) > 0.05 * np.ptp(drive))
    end = driven[-1] + 1 if len(driven) and driven[-1] > len(drive) // 2 else len(drive)
    counted = np.cumsum(kept)
    cut = int(np.searchsorted(counted, (1 - _SHARE) * counted[end - 1]))
    return cut if cut > len(drive) // 4 and kept[cut:].any() else len(drive)
