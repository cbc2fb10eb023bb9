"""`jaxfit predict`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfit.cli.console import AsJson, Overwrite, guard_output, print_json, say, warn
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.predicting import predict_file
from jaxfit.cli.reading import ReadOptions
from jaxfit.cli.simulate import Details
from jaxfit.cli.tables import print_features, print_table
from jaxfit.recordings import find_spikes

_SCORES = {
    "spikes_recorded": "Spikes recorded",
    "spikes_predicted": "Spikes predicted",
    "gamma": "Coincidence factor Γ (±4 ms)",
    "reliability": "Γ between repeats",
    "gamma_over_reliability": "Γ over that",
    "subthreshold_rmse": "Subthreshold RMSE (mV)",
    "rmse": "RMSE",
    "normalized_rmse": "RMSE over the data's range",
}


@with_option_groups
def predict(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The result of a fit.")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A stimulus or a recording.")],
    *,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write the response.")
    ] = None,
    details: Details = False,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Run a fitted model under another stimulus, and score it if there is a response.

    The model starts at rest, and sees only the stimulus. With --window it still
    runs from the start of each sweep.
    """
    if out is not None:
        guard_output(out, overwrite, [file, *reading.stimuli])
    from jaxfit.analysis.scores import score
    from jaxfit.results.result import load

    result = load(folder)
    if not result.converged:
        warn(f"That fit did not converge. {result.message}")
    prediction = predict_file(result, file, reading)
    recording, clamped = prediction.stimulus, prediction.stimulus.clamp == "voltage"
    spikes = [
        sweep.time[find_spikes(sweep.voltage, given.dt)]
        for sweep, given in zip(prediction.sweeps, recording.sweeps, strict=True)
        if not clamped
    ]
    scores: dict[str, Any] = {} if clamped else {"spikes_predicted": sum(map(len, spikes))}
    if all(one.voltage is not None and one.current is not None for one in recording.sweeps):
        scores = score(prediction)
    rows = [
        (label, f"{scores[key]:.4g}")
        for key, label in _SCORES.items()
        if scores.get(key) is not None
    ]
    if rows:
        print_table((f"Score ({scores['unit']})" if clamped else "Score", "Value"), rows)
    print_features(scores)
    for sentence in scores.get("unusual", ()):
        warn(sentence)
    if out is not None:
        prediction.write_csv(out, details=details)
        say(f"Wrote {out}.")
    if as_json:
        print_json(scores if clamped else scores | {"spike_times": spikes})
