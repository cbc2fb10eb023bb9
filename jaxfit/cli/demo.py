"""`jaxfit demo`"""

from pathlib import Path
from typing import Annotated

import typer

from jaxfit.cli.compare import present
from jaxfit.cli.console import Overwrite, say
from jaxfit.cli.fit import claim_folder, finish, fit_into
from jaxfit.cli.fitting import OutFolder
from jaxfit.cli.progress import progress_bar
from jaxfit.cli.tables import print_features, print_findings, print_table
from jaxfit.recordings import stimuli, write_csv

_NOISE_MV = 0.1
_STEPS_NA = (-0.1, -0.05, 0.1, 0.25, 0.35, 0.5)
_BLOCK = 0.7


def demo(
    out: OutFolder = Path("jaxfit-demo"),
    overwrite: Overwrite = False,
    twin: Annotated[
        bool, typer.Option("--twin", help="Recover the 40 parameters of a known neuron instead.")
    ] = False,
) -> None:
    """Fit a simulated cell's current steps, and find which current a drug blocked in it."""
    claim_folder(out, overwrite)
    (_recover_twin if twin else _find_block)(out)


def _find_block(out: Path) -> None:
    from jaxfit.comparing.compare import compare_each
    from jaxfit.models.library.adapting import adapting
    from jaxfit.simulation.predict import predict

    cell, steps = adapting(), stimuli.steps(_STEPS_NA, start=30, stop=300, duration=360, dt=0.05)
    treated = cell.with_values({"km.g": (1 - _BLOCK) * cell.values["km.g"]})
    control = predict(cell, steps).to_recording(_NOISE_MV, 0)
    drug = predict(treated, steps).to_recording(_NOISE_MV, 1)
    write_csv(control, out / "recording.csv")
    write_csv(drug, out / "drug.csv")
    say("Simulated six current steps in a cell of 150 pF. Fitting a model that lacks its kinetics:")
    result = fit_into(out, [control], "soma", {})
    print_findings(result.findings)
    print_features(result.scores["fitted"])
    finish(result, out, parameters_listed=False)
    say(f"\nBlocked {_BLOCK:.0%} of its M-current, a slow outward one. Comparing blind:")
    with progress_bar() as on_progress:
        (found,) = compare_each(result, [drug], on_progress=on_progress)
    present("recording.csv", {"drug.csv": found}, out / "block")


def _recover_twin(out: Path) -> None:
    from jaxfit.models.library.rvlm import rvlm
    from jaxfit.results.display import parameter_rows
    from jaxfit.simulation.predict import predict

    truth = rvlm()
    stimulus = stimuli.random_steps(600, amplitudes=(-5, 5), lengths=(5, 40), seed=1)
    recording = predict(truth, stimulus).to_recording(noise=_NOISE_MV)
    write_csv(recording, out / "recording.csv")
    say(f"Simulated 600 ms of the rvlm neuron with {_NOISE_MV} mV of noise. Fitting it blind:")
    result = fit_into(out, [recording], "rvlm", {"start": "random"})
    rows = [
        (name, f"{truth.parameters[name].value:g}", value, stderr, unit, trust)
        for name, value, stderr, unit, _, trust in parameter_rows(result)
        if trust != "fixed"
    ]
    print_table(("Parameter", "True", "Fitted", "Std. error", "Unit", "Trust"), rows)
    finish(result, out)
