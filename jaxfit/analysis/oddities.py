"""What is unusual about a recording, and may keep any model from following it.

These give a warning, and do not change a fit's status:

- The median spike rises less than 40 mV above its threshold, or its trough is above -20 mV. That
  suggests an unbalanced bridge, a voltage offset, a poor recording, or steps close to block.
- The median rests of the early, middle and late sweeps span 10 mV or more. No single model can
  follow such a drift.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxfit.analysis.cell_features import resting_voltages
from jaxfit.analysis.responses import Response
from jaxfit.analysis.stimulus_levels import StepProtocol

# In mV. A healthy soma's spikes are taller than the first, and fall back below the second.
_SMALL_SPIKE, _PLATEAU = 40.0, -20.0
# In mV. Ordinary cells wander by several over a family of steps.
_DRIFT = 10.0


def oddities(
    protocol: StepProtocol, cell: Sequence[Response], features: Mapping[str, Any]
) -> list[str]:
    """A sentence for each. `features` are the cell's."""
    found = (_odd_spikes(features), _drift(resting_voltages(protocol, cell)))
    return [sentence for sentence in found if sentence]


def _odd_spikes(features: Mapping[str, Any]) -> str:
    threshold, peak, trough = (features[name] for name in ("threshold", "peak", "trough"))
    signs = []
    if threshold is not None and peak is not None and peak - threshold < _SMALL_SPIKE:
        signs.append(f"rise only {peak - threshold:.0f} mV above their threshold")
    if trough is not None and trough > _PLATEAU:
        signs.append(f"ride on a plateau near {trough:.0f} mV")
    if not signs:
        return ""
    return (
        f"The cell's spikes {' and '.join(signs)}. That suggests an unbalanced bridge, a voltage "
        "offset or a poor recording, or else steps that drive the cell close to block."
    )


def _drift(rests: list[float]) -> str:
    if len(rests) < 2:
        return ""
    # Medians of the early, middle and late sweeps, so that one odd sweep is not a drift.
    thirds = [np.median(part) for part in np.array_split(rests, min(3, len(rests)))]
    if np.ptp(thirds) < _DRIFT:
        return ""
    first, last = sorted((np.argmin(thirds), np.argmax(thirds)))
    return (
        f"The cell's rest drifts from {thirds[first]:.0f} to {thirds[last]:.0f} mV between sweeps, "
        "which no single model can follow. Choose a steady run of them with --sweeps."
    )
