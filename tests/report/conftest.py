import dataclasses

import numpy as np
import pytest

import jaxfit
from jaxfit.recordings import stimuli
from jaxfit.simulation.predict import predict

HOSTILE = "<script>document.title='run'<\\script> $\\frac$ 細胞 \udcff.abf"


@pytest.fixture(scope="session")
def family():
    """A result on five steps, as a fit that had left one conductance a little off would give."""
    truth = jaxfit.load_model("hh").with_values({"leak.reversal": -70.0})
    stimulus = stimuli.steps([-0.6, -0.3, 0, 1.5, 3], start=20, stop=140, duration=160, dt=0.05)
    recording = predict(truth, stimulus).to_recording(noise=0.2)
    recording = dataclasses.replace(recording, source=f"/data/{HOSTILE}").masked("0:3")
    model = truth.with_values({"k.g": 35.0})
    scores = jaxfit.score(predict(model, recording))
    errors = np.array([0.02 * one.value for one in model.parameters.values() if one.free])
    return jaxfit.Result(
        model=dataclasses.replace(model, name="<b>mine</b>"),
        method="auto",
        status="converged",
        message="It <i>ran</i>.",
        rmse=scores["rmse"],
        recordings=(recording,),
        covariance=np.diag(errors**2),
        scores={"fitted": scores, "held_out": scores},
        history=(
            {"stage": "search", "residual": 0.5, "seconds": 1.0},
            {"stage": "<u>", "steps": 3},
        ),
        warnings=("<img src=x onerror=alert(1)>",),
        provenance={"seed": 7, "inputs": [{"sha256": "abc123"}], "options": {"start": "<mid>"}},
        details={
            "route": "predictive",
            "correlation_samples": 49.0,
            "held_out": [[4, 80.0, 160.0]],
            "channels": {
                "na": {"needed": True, "loss_increase": 12.5},
                "k": {"needed": False, "loss_increase": 0.004},
            },
        },
    )
