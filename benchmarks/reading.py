"""Whole-process time and peak memory of `jaxfit inspect`, by format and size.

The files are generated in a temporary folder and need about 1 GB. Linux and macOS only.
"""

import json
import tempfile
from pathlib import Path

import numpy as np
from pyabf.abfWriter import writeABF1
from support import DATA, JAXFIT, run_process

from jaxfit.recordings import Recording, Sweep, write_csv
from jaxfit.recordings.limits import MAX_BYTES, MAX_VALUES

DT = 0.05
SAMPLES_PER_SPIKE = 2000


def write_recordings(folder: Path, samples: int) -> list[Path]:
    """A noisy cell that spikes every 100 ms, in three formats."""
    noise = np.random.default_rng(0).standard_normal
    phase = DT * (np.arange(samples) % SAMPLES_PER_SPIKE)
    voltage = np.round(-65 + 90 * np.exp(-((phase - 50) ** 2)) + 0.2 * noise(samples), 3)
    current = np.round(0.1 * (phase > 20) + 0.002 * noise(samples), 4)
    paths = [folder / f"recording.{suffix}" for suffix in ("csv", "npz", "abf")]
    write_csv(Recording((Sweep(DT, current, voltage),)), paths[0])
    np.savez(paths[1], voltage_mV=voltage, current_nA=current, dt_ms=DT)
    writeABF1(voltage.reshape(10, -1), str(paths[2]), 1000 / DT, units="mV")
    return paths


def write_oversized(folder: Path) -> list[Path]:
    """Files past the limits on values and on bytes. The binary ones are sparse."""
    paths = [folder / name for name in ("many_values.csv", "many_values.npy", "many_bytes.abf")]
    with paths[0].open("w") as file:
        for _ in range(120):
            file.write("-65\n" * (MAX_VALUES // 100))
    np.lib.format.open_memmap(paths[1], "w+", np.float32, (MAX_VALUES + 1,))
    with paths[2].open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    return paths


def inspected(label, path):
    run = run_process(*JAXFIT, "inspect", "--json", path, allowed=(0, 2))
    outcome = run.stderr if run.status else f"{json.loads(run.stdout)['spikes']} spikes"
    return {"File": label, "Seconds": run.seconds, "MB": 1e3 * run.gigabytes, "Outcome": outcome}


def inspect():
    for name in ("formats/abf/17o05028_ic_steps.abf", "recordings/raphe/DRN159_5ht_test.abf"):
        yield inspected(Path(name).name, DATA / name)
    with tempfile.TemporaryDirectory() as folder:
        for samples in (1_000_000, 10_000_000):
            for path in write_recordings(Path(folder), samples):
                yield inspected(f"{path.suffix[1:]}, {samples:,} samples", path)
        for path in write_oversized(Path(folder)):
            yield inspected(path.name, path)


STUDIES = {"inspect": inspect}
