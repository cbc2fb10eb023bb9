"""Setting the spike threshold by the free run's count, under a fluctuating stimulus.

Such a stimulus takes a cell near threshold far more often than it fires. A locked run pays little
for the near misses that a free one would turn into spikes, so its model fires a tenth too often.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from jaxfit._parallel import parallel_map
from jaxfit.losses.locked.loss import LockedLoss
from jaxfit.losses.locked.mesh import Mesh
from jaxfit.methods.auto.settings import SETTINGS
from jaxfit.models.equations import Equations
from jaxfit.optimize.space import decode
from jaxfit.recordings import find_spikes
from jaxfit.simulation.free_run import free_run
from jaxfit.simulation.steady import state_at

# In ms. Fourth-order steps of this length still count spikes right.
_STEP = 0.1
# In mV from the threshold: a gate that activates is more open at the second of these.
_AROUND = (-10.0, 10.0)


def with_matched_threshold(loss: LockedLoss, point: np.ndarray) -> np.ndarray:
    """The point at which the free run fires as often as the cell did, on the loss's own data."""
    per_mv, recorded = _raising(loss, point), sum(len(mesh.windows) for mesh in loss.meshes)
    if not per_mv.any():
        return point

    def moved(shift: float) -> np.ndarray:
        return np.clip(point + shift * per_mv, 1e-6, 1 - 1e-6)

    def count(shift: float) -> int:
        values = decode(loss.space, moved(shift))[0]
        return _spike_count(loss.problem.equations, values, loss.meshes, loss.shape.threshold)

    tires = any(trace.duration >= SETTINGS.long_sweep for trace in loss.problem.traces)
    shifts, wanted = SETTINGS.threshold_shifts, recorded * (SETTINGS.tired_share if tires else 1)
    slope, intercept = np.polyfit(shifts, parallel_map(count, shifts), 1)
    if not slope < 0:
        return point
    return moved(float(np.clip((wanted - intercept) / slope, min(shifts), max(shifts))))


def _raising(loss: LockedLoss, point: np.ndarray) -> np.ndarray:
    """The move in the unit box that shifts the activation of each inward current by 1 mV."""
    equations, threshold = loss.problem.equations, loss.shape.threshold
    values, none = decode(loss.space, point)[0], np.zeros(len(equations.sites))
    below, above = (
        np.asarray(state_at(equations, values, np.float64(threshold + offset), none).gates)
        for offset in _AROUND
    )
    inward = {
        name
        for name, channel in loss.model_at(point).with_values({}).channels.items()
        if channel.reversal_potential(0.1) > max(0.0, threshold)
    }
    shifted = [
        f"{gate}.{field}"
        for gate, opens in zip(equations.gate_names, above > below, strict=True)
        for field in ("v_half", "v_shift")
        if opens and gate.rpartition(".")[0] in inward
    ]
    return np.isin(loss.names, shifted) / loss.space.span


def _spike_count(
    equations: Equations, values: Array, meshes: Sequence[Mesh], threshold: float
) -> int:
    count = 0
    for trace in (mesh.trace for mesh in meshes):
        first = np.float64(min(trace.observed[0, 0], threshold - 5))
        stride = max(1, round(_STEP / trace.dt))
        whole = len(trace.injected) // stride * stride
        drive = trace.injected[:whole].reshape(-1, stride, len(trace.holding)).mean(axis=1)
        start, dt = state_at(equations, values, first, trace.holding), stride * trace.dt
        peaks = find_spikes(free_run(equations, values, start, drive, dt, _STEP).core[:, 0], dt)
        count += int((trace.weight[stride * peaks, 0] > 0).sum())
    return count
