"""Each channel's current and the charge that it carries, with their uncertainty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from jaxfit.analysis.at_fit import require_current_clamp
from jaxfit.analysis.uncertainty import deviations
from jaxfit.analysis.waveform import Waveform, clamped_currents, waveform_of
from jaxfit.models.equations import Equations, value_vector
from jaxfit.recordings import Recording
from jaxfit.results.result import Result
from jaxfit.simulation.output import Simulation

# In ms: how much of a long recording stands for the whole.
EXCERPT = 400.0
# In standard errors: the step of the finite differences.
_PROBE = 1e-5


class Sampled(Protocol):
    """An ensemble: a base fit, and a row of free parameters for each member."""

    @property
    def base(self) -> Result: ...

    @property
    def values(self) -> np.ndarray: ...


class Amount(NamedTuple):
    value: float
    # The standard error of a single fit, or the standard deviation of an ensemble.
    error: float


class Envelope(NamedTuple):
    """A 95% band for a single fit; the lowest and the highest member of an ensemble."""

    centre: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Charges:
    """By channel. Currents are outward positive; charge counts the flow in both directions."""

    time: np.ndarray
    voltage: np.ndarray
    spike_times: np.ndarray
    currents: dict[str, Envelope]
    total: dict[str, Amount]
    # From 3 ms before each peak to 7 ms after it; NaN if there is no spike.
    per_spike: dict[str, Amount]
    current_unit: str
    # In a comparison: the whole cell's, for each class of current.
    by_class: dict[str, Amount] = field(default_factory=dict)

    @property
    def unit(self) -> str:
        return "pC" if self.current_unit == "nA" else "nC/cm2"

    def __repr__(self) -> str:
        shown, what = (
            (self.per_spike, "per spike") if len(self.spike_times) else (self.total, "in all")
        )
        listed = ", ".join(f"{name} {a.value:.4g} ± {a.error:.2g}" for name, a in shown.items())
        return f"<Charges {what}, in {self.unit}: {listed}>"


def charges(source: Result | Sampled, stimulus: Recording | None = None) -> Charges:
    """The currents of a fit or of an ensemble, under the fitted stimulus or under another.

    The fitted model's free run sets the voltage, and every plausible model is clamped to it.

    Jitter in spike times would otherwise hide all else. Charge counts both directions, as the
    integral of the absolute current; per spike it runs from 3 ms before the peak to 7 ms after. Of
    a long recording only the most active and most hyperpolarized parts are used: about 400 ms in
    all, or half that for a model with an instantaneous gate.

    For a fit, errors follow from its covariance to first order, and the envelope is a 95% band. For
    an ensemble they are the members' SD, and the envelope spans all members.

    Returns:
        By channel: the charge `per_spike` and in `total`, each a value and an error in `unit`; and
            the `currents`, as centre, low and high at each `time`.
    """
    result = base_of(source)
    require_current_clamp(result, "Charge by channel")
    runs = result.fitted() if stimulus is None else [result.predict(stimulus)]
    return charges_under(waveform_for(result, runs), source)


def base_of(source: Result | Sampled) -> Result:
    return source if isinstance(source, Result) else source.base


def waveform_for(result: Result, runs: Sequence[Simulation], longest: float = EXCERPT) -> Waveform:
    equations = Equations(result.model, runs[0].stimulus.current_unit)
    return waveform_of(equations, np.asarray(value_vector(result.model)), runs, longest)


def charges_under(
    waveform: Waveform,
    source: Result | Sampled,
    by_area: float = 0.0,
    classes: Callable[[np.ndarray], dict[str, np.ndarray]] = lambda _: {},
) -> Charges:
    """If `by_area` is given, each model's currents are scaled by its own area over that one.

    From currents by step, channel and set, `classes` gives each class's charge in each set.
    """
    result, names = base_of(source), waveform.equations.names
    own = np.asarray(value_vector(result.model))
    free = [names.index(name) for name in result.free]
    sampled = not isinstance(source, Result) and len(source.values) > 1
    varied = source.values if sampled else own[free] + _PROBE * _deviations(result)  # type: ignore[union-attr]
    sets = np.tile(own, (1 + len(varied), 1))
    sets[1:, free] = varied
    scales = sets[:, names.index("area")] / by_area if by_area else np.ones(len(sets))
    peaks, dt = waveform.peaks, waveform.dt
    weights = np.stack([dt, dt * waveform.in_spike / (len(peaks) or np.nan)])

    sums, sorted_sums, done = [], [], 0
    shape = len(dt), len(waveform.equations.channel_names)
    total, squares, low, high = (np.full(shape, start) for start in (0.0, 0.0, np.inf, -np.inf))
    for currents in clamped_currents(waveform, sets):
        currents *= scales[done : done + currents.shape[-1]]
        sums.append(np.tensordot(weights, np.abs(currents), 1))
        sorted_sums.append(classes(currents))
        if not done:
            centre, currents, done = currents[:, :, 0], currents[:, :, 1:], 1
        done += currents.shape[-1]
        if sampled:
            total = total + currents.sum(axis=-1)
            low, high = np.minimum(low, currents.min(-1)), np.maximum(high, currents.max(-1))
        else:
            currents -= centre[:, :, None]
            squares = squares + np.einsum("tcs,tcs->tc", currents, currents)
    scale = 1 / _PROBE if len(varied) else np.nan
    if sampled:
        centre = total / len(varied)
    else:
        low, high = (centre + z * scale * np.sqrt(squares) for z in (-1.96, 1.96))

    def amount(row: np.ndarray) -> Amount:
        if sampled:
            return Amount(float(row[1:].mean()), float(row[1:].std(ddof=1)))
        return Amount(float(row[0]), float(scale * np.linalg.norm(row - row[0])))

    channels = waveform.equations.channel_names
    whole, per_spike = (
        dict(zip(channels, map(amount, rows), strict=True)) for rows in np.concatenate(sums, -1)
    )
    bands = map(Envelope, centre.T, low.T, high.T)
    return Charges(
        waveform.time,
        waveform.voltage,
        waveform.time[peaks],
        dict(zip(channels, bands, strict=True)),
        whole,
        per_spike,
        result.model.current_unit,
        {
            name: amount(np.concatenate([one[name] for one in sorted_sums]))
            for name in sorted_sums[0]
        },
    )


def _deviations(result: Result) -> np.ndarray:
    """Rows whose outer products add up to the covariance; none if the fit has no covariance."""
    if result.covariance is None or not np.isfinite(result.covariance).all():
        return np.empty((0, len(result.free)))
    return deviations(result.covariance)
