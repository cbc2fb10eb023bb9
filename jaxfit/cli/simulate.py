"""`jaxfit simulate`"""

from pathlib import Path
from typing import Annotated

import typer

from jaxfit.cli.console import Overwrite, guard_output, say
from jaxfit.cli.fitting import Model
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.reading import ReadOptions

Details = Annotated[bool, typer.Option("--details", help="Also write each gate and current.")]


@with_option_groups
def simulate(
    model: Model,
    out: Annotated[Path, typer.Option(metavar="FILE.csv", help="Where to write the response.")],
    *,
    details: Details = False,
    noise: Annotated[
        float, typer.Option(metavar="SD", min=0, help="Add white noise, in the response's unit.")
    ] = 0.0,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the noise.")] = 0,
    initial_voltage: Annotated[
        float | None, typer.Option(metavar="MV", min=-200, max=200, help="Start here, not at rest.")
    ] = None,
    solver: Annotated[
        str | None, typer.Option(metavar="NAME", help="A diffrax solver: tsit5, kvaerno5, ...")
    ] = None,
    tolerance: Annotated[float | None, typer.Option(help="Adapt the step to this error.")] = None,
    interpolate: Annotated[
        bool, typer.Option("--interpolate", help="Ramp the stimulus between samples.")
    ] = False,
    overwrite: Overwrite = False,
    reading: ReadOptions,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """Run a model under an injected current or a voltage command."""
    guard_output(out, overwrite, [*reading.stimuli, model])
    stimulus = reading.load_stimulus()
    from jaxfit.simulation.simulate import simulate as run

    simulation = run(
        modelling.load(model),
        stimulus,
        initial_voltage=initial_voltage,
        solver=solver,
        tolerance=tolerance,
        interpolate=interpolate,
    )
    simulation.write_csv(out, details=details, noise=noise, seed=seed)
    say(f"Wrote {out}.")
