"""Whole-process time and peak memory of `jaxfit inspect`, by format and size.

    python benchmarks/reading.py [--samples 1000000 10000000] [--repeats 3]

The files are generated in a temporary folder and need about 1 GB. Linux and macOS only.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

DATA = Path(os.environ.get("JAXFIT_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
INSPECT = [sys.executable, "-c", "from jaxfit.cli.main import main; main()", "inspect", "--json"]
DT = 0.05
SAMPLES_PER_SPIKE = 2000


def inspect(path: Path, repeats: int) -> tuple[float, float, int, str]:
    """Median seconds, peak MB, exit status and output."""
    seconds, peak = [], 0.0
    for _ in range(repeats):
        with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as messages:
            began = time.perf_counter()
            process = subprocess.Popen([*INSPECT, path], stdout=output, stderr=messages)
            _, status, usage = os.wait4(process.pid, 0)
            seconds.append(time.perf_counter() - began)
            process.returncode = os.waitstatus_to_exitcode(status)
            peak = max(peak, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024))
            stream = messages if process.returncode else output
            stream.seek(0)
            text = stream.read()
    return statistics.median(seconds), peak, process.returncode, text


def write_recordings(folder: Path, samples: int) -> list[Path]:
    """A noisy cell that spikes every 100 ms, in three formats."""
    import numpy as np
    from pyabf.abfWriter import writeABF1

    from jaxfit.recordings import Recording, Sweep, write_csv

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
    import numpy as np

    from jaxfit.recordings.limits import MAX_BYTES, MAX_VALUES

    paths = [folder / name for name in ("many_values.csv", "many_values.npy", "many_bytes.abf")]
    with paths[0].open("w") as file:
        for _ in range(120):
            file.write("-65\n" * (MAX_VALUES // 100))
    np.lib.format.open_memmap(paths[1], "w+", np.float32, (MAX_VALUES + 1,))
    with paths[2].open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()

    def report(label: str, path: Path) -> None:
        seconds, peak, status, text = inspect(path, arguments.repeats)
        outcome = f"exit {status}, {'over the limit' if 'the limit' in text else text.strip()}"
        if status == 0:
            outcome = f"{json.loads(text)['spikes']} spikes"
        print(f"| {label} | {seconds:.2f} | {peak:.0f} | {outcome} |", flush=True)

    print("| File | Seconds | Peak MB | Outcome |\n|---|---|---|---|")
    for name in ("formats/abf/17o05028_ic_steps.abf", "recordings/raphe/DRN159_5ht_test.abf"):
        if (DATA / name).exists():
            report(Path(name).name, DATA / name)
        else:
            print(f"Skipped {name}: set JAXFIT_DATA.", file=sys.stderr)
    # A child inherits its parent's peak memory, so another process writes the files.
    with ProcessPoolExecutor(1) as writer:
        for samples in arguments.samples:
            with tempfile.TemporaryDirectory() as folder:
                for path in writer.submit(write_recordings, Path(folder), samples).result():
                    report(f"{path.suffix[1:]}, {samples:,} samples", path)
        with tempfile.TemporaryDirectory() as folder:
            for path in writer.submit(write_oversized, Path(folder)).result():
                report(path.name, path)


if __name__ == "__main__":
    main()
