"""The ways in which one cell's model may differ between two recordings."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxfit.models.neuron import Neuron

Kind = Literal["drift", "conductance", "gating", "size"]
# In logarithms: how far a conductance may change, and the cell's size.
_CONDUCTANCE, _SIZE = 4.0, 1.5
# In mV: how far a gate may shift.
_GATING = 30.0
# What changes in any cell over minutes: the leak's logarithm, the electrode in MOhm, and in mV both
# its offset and what a change in the holding current does to the rest.
_LEAK, _ELECTRODE, _OFFSET, _HOLDING = 0.2, 20.0, 10.0, 8.0
_POSITIONS = ("v_half", "v_shift")


class Difference(NamedTuple):
    """It adds up to `reach`, either way, to some parameters or to their logarithms."""

    kind: Kind
    # The channel that it concerns, if there is one.
    channel: str
    parameters: tuple[str, ...]
    reach: float
    log: bool


def strength_names(model: Neuron) -> dict[str, str]:
    """The parameter that scales each channel, which may be another's."""
    own = {name: getattr(one, one.strength) for name, one in model.channels.items()}
    return {
        name: one if isinstance(one, str) else f"{name}.{model.channels[name].strength}"
        for name, one in own.items()
    }


def differences(model: Neuron, passive: Sequence[str], passive_share: float) -> list[Difference]:
    """`passive` names the leaks, which make up `passive_share` of the input conductance."""
    names = list(model.parameters)
    strengths = strength_names(model)
    positions = [name for name in names if name.rpartition(".")[2] in _POSITIONS]
    reversals = [name for name in names if name.endswith(".reversal")]
    listed = [
        Difference("drift", "", tuple(strengths[name] for name in passive), _LEAK, True),
        Difference(
            "drift",
            "",
            tuple(f"{name}.reversal" for name in passive),
            _HOLDING / max(passive_share, 0.1),
            False,
        ),
        Difference("drift", "", ("electrode.resistance",), _ELECTRODE, False),
        Difference("drift", "", (*positions, *reversals) if positions else (), _OFFSET, False),
        Difference("size", "", ("area",), _SIZE, True),
        *(Difference("size", "", (name,), _SIZE, True) for name in names if name.endswith(".size")),
        *(Difference("conductance", a, (b,), _CONDUCTANCE, True) for a, b in strengths.items()),
        *(
            Difference("gating", channel, (name,), _GATING, False)
            for channel in strengths
            for name in positions
            if name.startswith(f"{channel}.")
        ),
    ]
    return [one for one in listed if set(one.parameters) & set(names)]


def applied(
    names: Sequence[str], values: np.ndarray, listed: Sequence[Difference], shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values with these shares of each reach, and their slopes by the old and the shares."""
    moves = np.array([one.reach * np.isin(names, one.parameters) for one in listed]).T
    log = np.array([one.log for one in listed])
    factors = np.exp(moves @ (shares * log))
    changed = (values + moves @ (shares * ~log)) * factors
    return changed, factors, moves * np.where(log, changed[:, None], factors[:, None])
