"""How often reading warns that a response does not answer its stimulus.

Every current-clamp recording in the data folder's `recordings/` is read as it is, and then again
with a stimulus that has been spoiled in one way.
"""

import numpy as np
from support import DATA

import jaxfit

FOLDER = DATA / "recordings"


def recordings():
    for path in sorted(FOLDER.glob("hvc/*v.dat")):
        stimulus = path.with_name(path.name.replace("v.dat", "i.dat"))
        yield jaxfit.read(path, stimulus=stimulus, dt=0.02, voltage_unit="mV", current_unit="nA")
    for path in sorted(FOLDER.glob("electrode/*trace.npy")):
        stimulus = path.with_name("current.npy")
        yield jaxfit.read(path, stimulus=stimulus, dt=0.1, voltage_unit="V", current_unit="A")
    for pattern in ("pacemaker/*.csv", "raphe/*.abf", "repeats/*.abf", "steps/*.*"):
        yield from map(jaxfit.read, sorted(FOLDER.glob(pattern)))
    for protocol in ("IDrest", "IV"):
        yield jaxfit.read(FOLDER / "steps" / "C060109A1", series=protocol)


def delayed(currents, dt):
    count = round(50 / dt)
    return np.pad(currents, ((0, 0), (count, 0)), "edge")[:, :-count]


def one_replaced(currents, dt):
    spoiled, count = currents.copy(), len(currents)
    spoiled[count // 4] = currents[3 * count // 4]
    return spoiled


FAULTS = {
    "Negated": lambda currents, dt: -currents,
    "Delayed by 50 ms": delayed,
    "Each from the next sweep": lambda currents, dt: np.roll(currents, -1, axis=0),
    "Each from the previous sweep": lambda currents, dt: np.roll(currents, 1, axis=0),
    "Sweeps in reverse": lambda currents, dt: currents[::-1],
    "One from a sweep half a family away": one_replaced,
}


def is_doubted(recording):
    return any("does not answer" in warning for warning in recording.warnings)


def mismatches():
    outcomes = {name: {} for name in ("As it is", *FAULTS)}
    for recording in recordings():
        label, dt = f"{recording.source} {recording.sweeps[0].name}", recording.sweeps[0].dt
        label = label.removeprefix(f"{FOLDER}/").strip()
        outcomes["As it is"][label] = is_doubted(recording)
        currents = np.array([sweep.current for sweep in recording.sweeps])
        voltages = [sweep.voltage for sweep in recording.sweeps]
        for name, spoil in FAULTS.items():
            spoiled = spoil(currents, dt)
            # Repeats of one stimulus differ by the amplifier's noise alone.
            if np.std(spoiled - currents) > 0.1 * np.std(currents):
                again = jaxfit.Recording.from_arrays(voltage=voltages, current=spoiled, dt=dt)
                outcomes[name][label] = is_doubted(again)
    for name, found in outcomes.items():
        wrong = [label for label, doubted in found.items() if doubted == (name == "As it is")]
        counts = {"Recordings": len(found), "Warned of": sum(found.values())}
        yield {"Stimulus": name, **counts, "Misjudged": ", ".join(wrong)}


STUDIES = {"mismatches": mismatches}
