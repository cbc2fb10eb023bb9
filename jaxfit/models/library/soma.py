"""A general model for real cells, with bounds set from the recording.

The area and the leak follow from the charging after a step, the half-activation voltages from the
spike's threshold, the sodium reversal from its peak, and the fast time constants from its width.
Without a recording the model has a typical cell's bounds and mid-range values, which make no
particular neuron.

There is no calcium pool, and no free centre for each time constant: both would fit the training
data better, and predict no better.
"""

from collections.abc import Sequence

import numpy as np

from jaxfit.models.channel import Channel, Gate
from jaxfit.models.compartment import Compartment, Electrode
from jaxfit.models.kinetics import AlphaBeta, Rate, Tanh
from jaxfit.models.neuron import Neuron
from jaxfit.models.parameter import Parameter
from jaxfit.recordings import Recording, Sweep
from jaxfit.recordings.features import (
    USUAL_SPIKE,
    Passive,
    SpikeShape,
    fast_capacitance,
    passive_membrane,
    spike_shape,
)

Bounds = tuple[float, float]
_USUAL_MEMBRANE = Passive(capacitance=0.08, tau=20.0, rest=-68.0)
_CALCIUM_REVERSAL = 120.0
_NAME = "soma"


def is_general(model: Neuron) -> bool:
    """Whether it is this model, with so much left free that its channels are mere stand-ins."""
    return model.name == _NAME and sum(one.free for one in model.parameters.values()) > 50


def soma(recordings: Sequence[Recording] = ()) -> Neuron:
    """General model for real cells; its bounds adapt to the cell's size, rest and spike shape."""
    sweeps = [s for one in recordings if one.clamp == "current" for s in one.sweeps]
    sweeps = [s for s in sweeps if s.voltage is not None and s.current is not None]
    traces = [(s.voltage, s.dt) for s in sweeps if s.voltage is not None]
    spike = (traces and spike_shape(traces)) or USUAL_SPIKE
    membrane = (sweeps and passive_membrane(sweeps)) or _USUAL_MEMBRANE
    capacitance = min(fast_capacitance(sweeps) or np.inf, membrane.capacitance)
    tau = float(np.clip(membrane.tau * capacitance / membrane.capacitance, 5, 50))
    rest = _rest(sweeps, membrane, spike)
    channels = [
        Channel("leak", _log(1 / (20 * tau), 6 / tau), _linear(rest - 30, rest + 25)),
        *_spiking_channels(spike),
        *_subthreshold_channels(spike.threshold),
    ]
    dendrite = Compartment(
        "dendrite",
        [Channel("leak", _log(1 / (40 * tau), 3 / tau), "leak.reversal")],
        1.0,
        coupling=_log(0.01, 10),
        size=_log(0.2, 20),
    )
    area = float(np.clip(1e5 * capacitance, 100, 1e7))
    return Neuron(
        _NAME,
        [Compartment("soma", channels, 1.0), dendrite],
        area=_log(area / 12, area * 1.5),
        electrode=Electrode(_linear(-20, 80), _log(0.05, 1.5)),
    )


def _rest(sweeps: Sequence[Sweep], membrane: Passive, spike: SpikeShape) -> float:
    """Where the sweeps begin, unless that is masked or in a spike."""
    firsts = [s.voltage[0] for s in sweeps if s.voltage is not None and s.mask is None]
    usable = [voltage for voltage in firsts if voltage < spike.threshold]
    return float(np.median(usable)) if usable else membrane.rest


def _spiking_channels(spike: SpikeShape) -> list[Channel]:
    v, width = spike.threshold, max(spike.width, 0.2)
    m = _gate("m", 3, (v - 15, v + 20), (4, 30), (0.01, 0.3 * width), (0.01, width))
    h = _gate("h", 1, (v - 30, v + 20), (-30, -5), (0.05 * width, 2 * width), (0.5, 60))
    n = _gate("n", 4, (v - 20, v + 40), (8, 50), (0.1 * width, 4 * width), (0.1, 30))
    opening = Rate("sigmoid", _log(0.003, 2), _linear(v + 5, max(spike.peak, v + 15)), 4.0)
    u = Gate("u", AlphaBeta(opening, Rate("exponential", _log(2e-3, 0.3), -60.0, 1e3)))
    s = _gate("s", 1, (v - 25, v + 40), (-30, -4), (5, 300), (20, 2000))
    w = _gate("w", 1, (v, v + 45), (4, 20), (5, 500), (30, 5000))
    fast = _gate("n", 2, (v + 15, v + 65), (8, 35), (0.1 * width, 4 * width), (0.1, 10))
    # A spike that starts in the axon reaches the soma as a current that switches on abruptly.
    abrupt = _gate("m", 1, (v - 5, v + 10), (1.2, 7), (0.03, 0.5))
    ending = _gate("h", 1, (v - 20, v + 10), (-15, -4), (0.05 * width, 2 * width), (0.5, 60))
    return [
        Channel("nat", _log(5, 1000), _linear(spike.peak + 2, spike.peak + 45), [m, h, s]),
        Channel("nais", _log(0.3, 100), "nat.reversal", [abrupt, ending]),
        Channel("k", _log(0.5, 300), _linear(-115, -60), [n]),
        Channel("kv3", _log(0.3, 300), "k.reversal", [fast]),
        Channel("kahp", _log(0.01, 30), "k.reversal", [u]),
        Channel("kslow", _log(3e-3, 30), "k.reversal", [w]),
    ]


def _subthreshold_channels(v: float) -> list[Channel]:
    persistent = _gate("m", 1, (v - 20, v + 15), (4, 25), (0.03, 5))
    a = _gate("a", 4, (v - 35, v + 25), (8, 50), (0.1, 5), (0.1, 20))
    b = _gate("b", 1, (v - 55, v), (-30, -5), (3, 100), (5, 500))
    p = _gate("p", 1, (v - 20, v + 35), (5, 30), (3, 100), (10, 500))
    q = _gate("q", 2, (v - 35, v + 10), (5, 30), (0.4, 5), (0.5, 30))
    r = _gate("r", 1, (v - 55, v - 5), (-25, -4), (6, 100), (10, 600))
    z = _gate("z", 1, (-110, -60), (-35, -5), (3, 300), (10, 3000))
    rectifier = _gate("m", 1, (-120, -60), (-40, -8), (0.1, 10))
    return [
        Channel("nap", _log(1e-3, 3), "nat.reversal", [persistent]),
        Channel("ka", _log(0.02, 100), "k.reversal", [a, b]),
        Channel("km", _log(3e-3, 10), "k.reversal", [p]),
        Channel("cat", _log(1e-3, 5), _CALCIUM_REVERSAL, [q, r]),
        Channel("hcn", _log(1e-3, 3), _linear(-50, -15), [z]),
        Channel("kir", _log(1e-3, 3), "k.reversal", [rectifier]),
    ]


def _gate(
    name: str,
    power: int,
    v_half: Bounds,
    width: Bounds,
    tau_min: Bounds,
    tau_amp: Bounds | None = None,
) -> Gate:
    bell = {"tau_width": _linear(8, 70), "tau_amp": _log(*tau_amp)} if tau_amp else {}
    return Gate(
        name, Tanh(_linear(*v_half), _linear(*width), tau_min=_log(*tau_min), **bell), power
    )


def _linear(low: float, high: float) -> Parameter:
    return Parameter(bounds=(round(low, 1), round(high, 1)))


def _log(low: float, high: float) -> Parameter:
    return Parameter(bounds=(float(f"{low:.3g}"), float(f"{high:.3g}")), scale="log")
