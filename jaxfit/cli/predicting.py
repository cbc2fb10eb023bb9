"""Running a fitted model under the stimulus of a file, for `predict` and `report`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfit.cli.console import say
from jaxfit.cli.reading import ReadOptions
from jaxfit.recordings.ranges import parse_interval

if TYPE_CHECKING:
    from jaxfit.results.result import Result
    from jaxfit.simulation.output import Simulation


def predict_file(result: "Result", file: Path, reading: ReadOptions) -> "Simulation":
    from jaxfit.simulation.protocol import mask_transients

    # The model runs from the start of each sweep, so that it enters the window in the right state.
    whole = dataclasses.replace(reading, window=None)
    recording = whole.load_stimulus(file)
    alone = any(one.voltage is None or one.current is None for one in recording.sweeps)
    if alone and reading.clamp is None and recording.clamp != result.recordings[0].clamp:
        # One signal cannot show whether it is the stimulus or the response.
        recording = dataclasses.replace(whole, clamp=result.recordings[0].clamp).load_stimulus(file)
    window = parse_interval(reading.window, "--window") if reading.window else None
    if window:
        earliest = min(sweep.start for sweep in recording.sweeps)
        last = max(sweep.end for sweep in recording.window(*window).sweeps)
        recording = recording.window(earliest, last)
    if recording.clamp == "voltage" and (blank := result.provenance["options"].get("blank")):
        say(f"As in the fit, {blank:g} ms after each step are left out of the scores.")
        recording = mask_transients(recording, blank)
    prediction = result.predict(recording)
    return prediction.window(*window) if window else prediction
