"""A model and the recordings that it should explain, from which losses are built."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfit.errors import InputError, unknown_name
from jaxfit.losses.grids.sampling import Trace, every_sample
from jaxfit.losses.grids.segment import Segment
from jaxfit.losses.shooting.loss import Loss
from jaxfit.losses.shooting.trajectory import Setting
from jaxfit.models.equations import Equations
from jaxfit.models.neuron import Neuron
from jaxfit.optimize.space import Space
from jaxfit.recordings import Recording, Sweep
from jaxfit.simulation.inputs import injected_currents, signals_of

Recordings = Recording | Sequence[Recording]
MAX_SAMPLES = 10_000_000
MAX_SWEEPS = 100
_FEWEST_SAMPLES = 20
# In ms: the longest step on a mesh of every sample.
LONGEST_STEP, _LONGEST_ADAPTED = 0.025, 1.0
# A 1 uM miss in calcium costs as much as this many mV.
_MV_PER_MICROMOLAR = 10.0


class Problem:
    """Every sweep of every recording shares the model's parameters."""

    def __init__(self, model: Neuron, recordings: Recordings):
        self.recordings = as_tuple(recordings)
        _check_recordings(self.recordings)
        self.equations = Equations(model, self.recordings[0].current_unit)
        self.model = without_inert(model, self.equations)
        pairs = [(one, sweep) for one in self.recordings for sweep in one.sweeps]
        self.signals = _observed(self.equations, pairs)
        self.traces = [trace_of(self.equations, self.signals, *pair) for pair in pairs]
        self.space = Space.of(self.model, self.equations)

    def loss(
        self,
        segments: Sequence[Segment],
        pulls: Sequence[np.ndarray | float] | None = None,
        setting: Setting | None = None,
        drift: float = 0.0,
    ) -> Loss:
        """A loss on these segments; with no `pulls`, each runs freely from its initial state."""
        smoothing, scale, substeps, share, solver = setting or Setting()
        return Loss(
            self.model,
            self.equations,
            self.signals,
            self.space._replace(reach=np.append(self.space.reach[:-1], drift)),
            tuple(segments),
            [0.0] * len(segments) if pulls is None else pulls,
            Setting(float(smoothing), float(scale), int(substeps), float(share), solver),
        )

    def whole(self, solver: Any = None) -> list[Segment]:
        """Each sweep as one segment that visits every sample."""
        return [every_sample(trace, longest_step(solver)) for trace in self.traces]


def longest_step(solver: Any) -> float:
    """In ms. A solver that adapts its own steps needs no others between the samples."""
    return LONGEST_STEP if solver is None or solver.tolerance is None else _LONGEST_ADAPTED


def as_tuple(recordings: Recordings) -> tuple[Recording, ...]:
    several = tuple(recordings) if isinstance(recordings, list | tuple) else (recordings,)
    if not several or not all(isinstance(one, Recording) for one in several):
        raise InputError("Give a Recording or a list of them; jaxfit.read opens a file as one.")
    return several


def _check_recordings(recordings: tuple[Recording, ...]) -> None:
    if any(one.clamp != "current" for one in recordings):
        raise InputError(
            "This method fits current-clamp recordings, and this one is a voltage clamp. "
            "If it is not, set --clamp current."
        )
    if len({one.current_unit for one in recordings}) > 1:
        raise InputError("Some currents are in nA and some in uA/cm2; convert them to one unit.")
    if len({one.junction_potential for one in recordings}) > 1:
        raise InputError(
            "The recordings are corrected for different junction potentials; "
            "set one for all with --junction-potential."
        )
    lengths = [len(sweep) for one in recordings for sweep in one.sweeps]
    if sum(lengths) > MAX_SAMPLES or len(lengths) > MAX_SWEEPS:
        raise InputError(
            f"A fit takes up to {MAX_SAMPLES:,} samples in {MAX_SWEEPS} sweeps, and there are "
            f"{sum(lengths):,} in {len(lengths)}. Choose a --window or --sweeps."
        )
    if min(lengths) < _FEWEST_SAMPLES:
        raise InputError(
            f"A sweep has only {min(lengths)} samples; a fit needs {_FEWEST_SAMPLES}. "
            "Use a longer recording or a wider --window."
        )


def without_inert(model: Neuron, equations: Equations) -> Neuron:
    """Fix the parameters that a current given per area leaves without effect."""
    if equations.converts_current or equations.current_unit == "nA":
        return model
    inert = [name for name in equations.names if name == "area" or name.startswith("electrode.")]
    return model.with_fixed(dict.fromkeys(inert))


def _observed(equations: Equations, pairs: list[tuple[Recording, Sweep]]) -> tuple[str, ...]:
    found = [
        tuple(name for name in signals_of(equations, *pair) if not name.endswith("_current"))
        for pair in pairs
    ]
    if any(sweep.voltage is None for _, sweep in pairs):
        raise InputError("This is a stimulus with no recorded voltage; there is nothing to fit.")
    if len({frozenset(names) for names in found}) > 1:
        raise InputError("The sweeps record different signals; fit those that record the same.")
    for name in found[0]:
        if name not in equations.core_names:
            raise unknown_name("recorded signal for this model,", name, equations.core_names)
    return found[0]


def trace_of(
    equations: Equations, signals: tuple[str, ...], recording: Recording, sweep: Sweep
) -> Trace:
    rows = signals_of(equations, recording, sweep)
    observed = np.stack([rows[name] for name in signals], axis=1)
    kept = np.ones(len(sweep), bool) if sweep.mask is None else ~sweep.mask
    missing = ~np.isfinite(observed).all(axis=1)
    if (missing & kept).any():
        raise InputError(
            f"The response has NaN or infinite samples, first at "
            f"{sweep.time[missing & kept][0]:g} ms. Leave them out with --mask or --window."
        )
    if not kept.any():
        raise InputError("The mask covers a whole sweep. Leave that sweep out with --sweeps.")
    # Masked samples may hold artefacts, which must not shape the mesh or the initial state.
    index = np.arange(len(sweep))
    observed = np.stack([np.interp(index, index[kept], row[kept]) for row in observed.T], axis=1)
    scales = [_MV_PER_MICROMOLAR**2 if name.endswith("calcium") else 1.0 for name in signals]
    injected, holding = injected_currents(equations, recording, sweep)
    return Trace(sweep.dt, injected, observed, np.outer(kept, scales), holding)
