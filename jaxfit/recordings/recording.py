"""A recording in jaxfit's own units: ms, mV, and nA or uA/cm2."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Sweep:
    """Evenly sampled signals. Stimulus sample k holds from time[k] to time[k + 1]."""

    dt: float
    current: Samples | None = None
    voltage: Samples | None = None
    start: float = 0.0
    # True where a sample is left out of the loss.
    mask: NDArray[np.bool_] | None = None
    # Signals at further sites, keyed "<compartment>_<voltage|current|calcium>".
    others: Mapping[str, Samples] = field(default_factory=dict)
    # The stimulus level before the first sample, where it is known.
    holding: float | None = None

    def __len__(self) -> int:
        signal = self.current if self.current is not None else self.voltage
        return 0 if signal is None else len(signal)

    @property
    def time(self) -> Samples:
        return self.start + self.dt * np.arange(len(self))


@dataclass(frozen=True, eq=False)
class Recording:
    """Sweeps from one cell. A stimulus is a recording without its response."""

    sweeps: tuple[Sweep, ...]
    clamp: Literal["current", "voltage"] = "current"
    current_unit: Literal["nA", "uA/cm2"] = "nA"
    # The compartment of each sweep's `current` and `voltage`; None is the model's first.
    site: str | None = None
    source: str = ""
    # SHA-256 of the files read.
    checksum: str = ""
    stimulus_source: str = ""
    # In mV, already subtracted from the voltages.
    junction_potential: float = 0.0
    warnings: tuple[str, ...] = ()
