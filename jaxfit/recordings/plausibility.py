"""Catching wrong units by what a cell can do.

Units of voltage and current are never guessed. A signal that no cell could give is refused, such as
a current that would imply a cell under 1.5 pF, or an injected one over 80 nA. The refusal names the
units that the values would suit. If an unusual label is right, repeat it in the option.
"""

import numpy as np

from jaxfit.errors import InputError
from jaxfit.recordings.channels import Channel
from jaxfit.recordings.options import Options
from jaxfit.recordings.recording import Clamp, Sweep
from jaxfit.recordings.units import Unit, units_of

# Beyond these a signal is not a cell's, whatever the user says. Oocytes pass tens of µA.
_REACH = {"mV": 500.0, "nA": 1e6, "uA/cm2": 1e5, "uM": np.inf}
# A signal whose peak is below these is probably in a larger unit than its label says.
_FAINTEST = {"mV": 0.5, "nA": 1e-4, "uA/cm2": 1e-4, "uM": 0.0}
_ORDINARY = {"mV": (20.0, 200.0), "nA": (0.005, 20.0), "uA/cm2": (0.5, 500.0)}
# In nF. Cerebellar granule cells, the smallest in common use, have about 3 pF.
_SMALLEST_CELL, _LARGEST_CELL = 0.0015, 10.0


def is_within_reach(channel: Channel, options: Options) -> bool:
    unit = options.unit(channel.quantity or "") or channel.unit
    return unit is None or _peak(channel) * unit.factor <= _REACH[unit.base]


def resembles_membrane_potential(channel: Channel, options: Options) -> bool:
    """Whether an unlabelled signal rests where a membrane does: in the unit given, else mV or V."""
    values = channel.preview()
    unit = options.unit("voltage")
    factors = np.array([unit.factor] if unit else [1.0])
    level = np.median(values) * factors if len(values) else np.zeros(1)
    return bool(np.any((level > -150) & (level < -20)))


def unit_of(channel: Channel, options: Options, notes: list[str]) -> Unit:
    """The unit to read a channel in, once its values are seen to be plausible in that unit."""
    quantity = str(channel.quantity)
    unit = options.unit(quantity) or channel.unit
    if unit is None:
        raise _without_unit(channel, options)
    if channel.unit and channel.unit != unit:
        notes.append(f"{channel} is read in {unit.symbol}, as --{quantity}-unit says.")
    peak = _peak(channel) * unit.factor
    if peak > _REACH[unit.base]:
        raise _implausible(channel, unit, "is more than any cell reaches", too_small=False)
    if 0 < peak < _FAINTEST[unit.base] and not _is_confirmed(channel, options):
        raise _implausible(channel, unit, "is too little for a cell", too_small=True)
    return unit


def check_current_scale(
    sweeps: list[Sweep],
    clamp: Clamp,
    channel: Channel,
    unit: Unit,
    options: Options,
    notes: list[str],
) -> None:
    """Refuse an injected current that is a thousand times too weak or strong for the response."""
    if clamp != "current" or unit.base != "nA" or _is_confirmed(channel, options):
        return
    peak = _peak(channel) * unit.factor
    if peak == 0 or not channel.varies or 0.05 <= peak <= 20:
        return
    capacitance = _apparent_capacitance(sweeps)
    if peak < 0.001 or (peak < 0.05 and capacitance is not None and capacitance < _SMALLEST_CELL):
        raise _implausible(channel, unit, "is too weak to drive a cell like this", too_small=True)
    if peak > 80 or (peak > 20 and capacitance is not None and capacitance > _LARGEST_CELL):
        raise _implausible(channel, unit, "would drive a cell far harder", too_small=False)
    # Values in nA are often labelled pA, but nobody records a cell in µA.
    if peak > 20 or (peak < 0.01 and unit.symbol == "pA"):
        notes.append(
            f"The current reaches {peak / unit.factor:.3g} {unit.symbol}, which is unusually "
            f"{'weak' if peak < 1 else 'strong'}. If its unit is wrong, set --current-unit."
        )


def _apparent_capacitance(sweeps: list[Sweep]) -> float | None:
    """In nF, roughly: from how the voltage's slope changes where the current changes most."""
    kicks, bends = [], []
    for sweep in sweeps:
        if sweep.voltage is None or sweep.current is None:
            return None
        width = max(1, round(0.5 / sweep.dt))
        voltage, current = (
            signal[: len(sweep) // width * width].reshape(-1, width).mean(axis=1)
            for signal in (sweep.voltage, sweep.current)
        )
        slope = np.diff(voltage) / (width * sweep.dt)
        drive = (current[1:] + current[:-1]) / 2
        kicks.append(drive[2:] - drive[:-2])
        bends.append(slope[2:] - slope[:-2])
    kick, bend = np.concatenate(kicks), np.concatenate(bends)
    kick, bend = kick[np.isfinite(kick + bend)], bend[np.isfinite(kick + bend)]
    if not np.any(kick):
        return None
    strong = np.abs(kick) > 0.5 * np.abs(kick).max()
    # Medians ignore the few changes that coincide with a spike.
    ratio = bend[strong] / kick[strong]
    inverse = float(np.median(ratio))
    is_consistent = np.mean(ratio > 0) >= 0.75
    return 1 / inverse if inverse > 0 and is_consistent else None


def _peak(channel: Channel) -> float:
    """The largest magnitude; for a voltage, apart from rare artefacts."""
    if channel.quantity == "voltage" and len(values := channel.preview()):
        return float(np.percentile(np.abs(values), 99.9))
    finite = (trace.values[np.isfinite(trace.values)] for trace in channel.traces)
    return max(max(float(row.max(initial=0)), -float(row.min(initial=0))) for row in finite)


def _is_confirmed(channel: Channel, options: Options) -> bool:
    """Whether the user has repeated the unit that the file gives."""
    return channel.unit is not None and channel.unit == options.unit(channel.unit.quantity)


def _likely_units(channel: Channel, base: str) -> list[Unit]:
    """The units in which the values would be ordinary for a cell."""
    quantity, values = str(channel.quantity), channel.preview()
    offered = [unit for unit in units_of(quantity) if unit.base == base]
    if quantity == "voltage" and len(values):
        rest = float(np.median(values))
        if resting := [unit for unit in offered if -130 < rest * unit.factor < -15]:
            return resting
    low, high = _ORDINARY.get(base, (0, 0))
    fitting = [unit for unit in offered if low <= _peak(channel) * unit.factor <= high]
    common = [unit for unit in fitting if unit.symbol in ("pA", "nA", "A")]
    return (common or fitting)[::-1]


def _either(units: list[Unit]) -> str:
    return " or ".join(unit.symbol for unit in units)


def _without_unit(channel: Channel, options: Options) -> InputError:
    quantity, values, first = str(channel.quantity), channel.preview(), channel.traces[0]
    problem = f"the unknown unit {channel.unit_text!r}" if channel.unit_text else "no unit"
    message = f"The {quantity}, {channel.name!r}, has {problem}."
    if len(values):
        likely = [] if channel.unit_text else _likely_units(channel, units_of(quantity)[0].base)
        message += f" Its values run from {values.min():.4g} to {values.max():.4g}"
        message += f", which would suit {_either(likely)}." if likely else "."
    message += f" Set --{quantity}-unit"
    is_sure = channel.unit_text or options.clamp
    message += "." if is_sure else f" (and --clamp if it is not a {quantity})."
    if first.dt is None and first.time is None and options.dt is None:
        message += " It has no times either: set --dt."
    return InputError(message)


def _implausible(channel: Channel, unit: Unit, reason: str, *, too_small: bool) -> InputError:
    peak, option = _peak(channel), f"--{unit.quantity}-unit"
    likely = [
        other
        for other in _likely_units(channel, unit.base)
        if other != unit and (other.factor > unit.factor) == too_small
    ]
    message = (
        f"The {unit.quantity}, {channel.name!r}, reaches {peak:.4g} {unit.symbol}, which {reason}. "
    )
    if likely:
        message += f"If it is really in {_either(likely)}, set {option} {_either(likely)}."
    else:
        message += "No other unit suits it either: check the channel and the amplifier's gain."
    if peak * unit.factor <= _REACH[unit.base]:
        header = "" if channel.unit == unit else "name it in the file's header and "
        message += f" If {unit.symbol} is right, {header}confirm it with {option} {unit.symbol}."
    return InputError(message)
