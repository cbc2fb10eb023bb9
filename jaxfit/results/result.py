"""The one type that every method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from jaxfit._files import PathLike
from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording
from jaxfit.results import display, storage
from jaxfit.results.estimates import ParameterEstimate
from jaxfit.results.findings import Finding
from jaxfit.simulation.output import Simulation
from jaxfit.simulation.predict import predict

Status = Literal["converged", "not_converged", "interrupted"]


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fitted model, how far to trust it, and how it came about.

    Attributes:
        model: The fitted `Neuron`.
        status: "converged", "not_converged" or "interrupted". `message` says why, in plain words.
        rmse: Of the free run over the fitted samples, in the response's unit. One misplaced spike
            dominates it.
        findings: What the recording determines. By name: the `value`, its 95% interval from `low`
            to `high`, and the `unit`. An open end is None.
        covariance: Of the free parameters, in their own units and in the order of `free`.
        scores: Those of `score`, under "fitted", and under "held_out" for a model fitted without
            the spans in `details["held_out"]`. Those spans also helped to choose the fit, so that
            score is a little optimistic. If `details["refitted_on_all"]`, the saved model is that
            one refitted on everything.
        details: Plain values that only some methods give. `auto` gives `route`, `chosen_stage`,
            `independent_fits` and `channels`, which says whether each is needed (None if the data
            cannot tell). On the exact route, a channel is needed if removing it and refitting
            raises the loss by more than Schwarz's criterion allows, and by at least 2%; of two that
            can stand in for each other, each may be needless. On the predictive route, it is needed
            if its charge is known within 15%.
        arrays: Arrays that only some methods give; `to_arviz` lists the samplers'.
        recordings: The fitted data.
        initial_states: For each sweep of each recording, the estimated state at its first sample,
            or None for rest.
        history: One entry for each stage of the fit.
        provenance: Versions, the seed, options and the inputs' checksums.
    """

    model: Neuron
    method: str
    status: Status
    message: str
    rmse: float
    recordings: tuple[Recording, ...]
    covariance: np.ndarray | None = None
    initial_states: tuple[Mapping[str, float] | None, ...] = ()
    scores: Mapping[str, Any] = field(default_factory=dict)
    history: tuple[Mapping[str, Any], ...] = ()
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    findings: Mapping[str, Finding] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def free(self) -> list[str]:
        return [name for name, parameter in self.model.parameters.items() if parameter.free]

    @property
    def parameters(self) -> dict[str, ParameterEstimate]:
        """By name: `value`, `unit`, `stderr`, `free`, `bounds`, `at_bound` and `trust`."""
        errors = {}
        if self.covariance is not None:
            errors = dict(zip(self.free, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))
        return {
            name: ParameterEstimate.of(parameter, errors.get(name))
            for name, parameter in self.model.parameters.items()
        }

    @property
    def at_bound(self) -> list[str]:
        return [name for name, estimate in self.parameters.items() if estimate.at_bound]

    def predict(self, recording: Recording) -> Simulation:
        """The fitted model's response, from rest, to the stimulus of `recording`.

        A recording with no junction-potential correction gets the one that the fit's data had.
        """
        corrected = self.recordings[0].junction_potential if self.recordings else 0.0
        if corrected and not recording.junction_potential:
            recording = recording.with_junction_potential(corrected)
        return predict(self.model, recording)

    def fitted(self) -> list[Simulation]:
        """The free run through each fitted recording, from the estimated initial states."""
        starts = iter(self.initial_states)
        return [
            predict(self.model, recording, [next(starts, None) for _ in recording.sweeps])
            for recording in self.recordings
        ]

    def save(self, directory: PathLike, *, overwrite: bool = False) -> Path:
        """Write the result, with its data, to a folder that `jaxfit.load` reads back."""
        return storage.write(self, Path(directory), overwrite)

    def __str__(self) -> str:
        return display.as_text(self)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.method} on {self.model.name}: {self.status}, RMSE {self.rmse:.3g}>"
        )

    def _repr_html_(self) -> str:
        return display.as_html(self)


def load(directory: PathLike) -> Result:
    """Read a result that `Result.save` or `jaxfit fit` wrote.

    Every earlier format opens. A result of an earlier release keeps its standard errors, which its
    report calls lower bounds where the model only approximates the cell. Its scores may lack
    `features`, `measures` and `unusual`; `score(result.fitted()[0])` measures them.
    """
    return Result(**storage.read(Path(directory)))
