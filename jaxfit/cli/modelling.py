"""The options that go with a model."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer


def _option(name: str, description: str, metavar: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=description, rich_help_panel="Model")


@dataclass(frozen=True)
class ModelOptions:
    temperature: Annotated[
        float | None, _option("--temperature", "For Q10s and Nernst potentials.", "CELSIUS")
    ] = None
    free_gates: Annotated[
        bool, _option("--free-gates", "Free a voltage shift and a time scale for each gate.")
    ] = False
    passive_load: Annotated[
        bool, _option("--passive-load", "Put a NeuroML cell's soma on a passive load.")
    ] = False

    def load(self, model: str, recordings: Any = None) -> Any:
        from jaxfit.fitting.prepare import load_model

        return load_model(model, recordings, **asdict(self))


AS_IT_IS = ModelOptions()
