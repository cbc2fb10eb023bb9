"""`jaxfit design`"""

from typing import Annotated, Any

import typer

from jaxfit._files import check_writable
from jaxfit.cli.console import AsJson, Overwrite, guard_output, print_json, say, warn
from jaxfit.cli.fitting import Model, OutFolder
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.progress import progress_bar
from jaxfit.cli.tables import print_table
from jaxfit.errors import InputError

_OUTPUTS = ("stimulus.csv", "stimulus.atf", "design.html")
_ROWS_SHOWN = 10
_AMPLITUDE = "Limits of the current, in nA (uA/cm2 for a per-area model with no area)."


def _option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description)


@with_option_groups
def design(
    *,
    model: Model,
    out: OutFolder,
    amplitude: Annotated[str, _option("LOW:HIGH", _AMPLITUDE)],
    duration: Annotated[float, _option("MS", "Length of the stimulus.")] = 200.0,
    voltage: Annotated[str, _option("LOW:HIGH", "Limits of the voltage, in mV.")] = "-120:60",
    parameters: Annotated[str, _option("A,B", "What to learn about; globs allowed.")] = "*",
    noise: Annotated[float, _option("MV", "Noise expected in the recording.")] = 0.25,
    dt: Annotated[float, _option("MS", "Sampling interval.")] = 0.02,
    cells: Annotated[int, _option("N", "Plausible cells to average over.")] = 4,
    spread: Annotated[float, _option("SHARE", "How much they differ from the model.")] = 0.1,
    trials: Annotated[int, _option("N", "Stimuli to try.")] = 1000,
    seed: Annotated[int, _option("N", "Seed of every random choice.")] = 0,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """Find the stimulus that says most about chosen parameters, as CSV and as ATF for pCLAMP.

    It searches among sequences of current steps, of up to 5,000 ms, for the
    least worst relative standard error of --parameters. All other free
    parameters, and the initial state, count as unknown too. The search's cost
    grows in proportion to --duration.
    """
    table, atf, report = (out / name for name in _OUTPUTS)
    check_writable(out)
    for path in (table, atf, report):
        guard_output(path, overwrite)
    amplitudes, voltages = _limits("--amplitude", amplitude), _limits("--voltage", voltage)
    from jaxfit.analysis.design import design as run
    from jaxfit.fitting.monitor import Progress
    from jaxfit.recordings import write_csv
    from jaxfit.recordings.atf_stimulus import as_played, write_atf
    from jaxfit.report.design import error_table, headline, write_design_report

    neuron = modelling.load(model)
    with progress_bar() as show:
        found = run(
            neuron,
            amplitudes=amplitudes,
            duration=duration,
            voltages=voltages,
            parameters=[name.strip() for name in parameters.split(",") if name.strip()],
            noise=noise,
            dt=dt,
            cells=cells,
            spread=spread,
            trials=trials,
            seed=seed,
            on_trial=lambda done: show(Progress("trying stimuli", done, trials, None)),
        )
    write_csv(found.stimulus, table)
    if found.stimulus.current_unit == "nA":
        write_atf(found.stimulus, atf)
        say(
            f"In Clampex, play {atf.name} in sweeps of {len(as_played(found.stimulus)):,} samples, "
            f"one every {dt:g} ms, from a holding level of 0."
        )
    else:
        warn("No ATF file was written: an amplifier takes pA, so give the model an area.")
    write_design_report(found, neuron, report)
    headings, *rows = error_table(found)
    print_table(headings, rows[:_ROWS_SHOWN])
    say(headline(found))
    say(f"Saved in {out}; open {report}.")
    if as_json:
        errors = {"errors": found.errors, "random_errors": found.random_errors}
        print_json(errors | {"voltages": found.voltages})


def _limits(flag: str, text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.replace("−", "-").split(":"))
    except ValueError:
        raise InputError(f"Cannot read {flag} {text!r}. Give LOW:HIGH, without units.") from None
    return low, high
