"""`jaxfit demo`"""

from pathlib import Path

from jaxfit.cli.console import Overwrite, say
from jaxfit.cli.fit import claim_folder, finish, fit_into
from jaxfit.cli.fitting import OutFolder
from jaxfit.cli.tables import print_table
from jaxfit.recordings import stimuli, write_csv

_NOISE_MV = 0.1


def demo(out: OutFolder = Path("jaxfit-demo"), overwrite: Overwrite = False) -> None:
    """Simulate a neuron, add noise, and recover its 40 parameters from a random start."""
    claim_folder(out, overwrite)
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
