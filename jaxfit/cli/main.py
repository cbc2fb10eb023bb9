"""The `jaxfit` program: its commands and exit statuses."""

import atexit
import gc
import logging
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from jaxfit._version import __version__
from jaxfit.cli.batch import batch
from jaxfit.cli.benchmark import benchmark
from jaxfit.cli.compare import compare
from jaxfit.cli.console import console, plain, warn
from jaxfit.cli.convert import convert
from jaxfit.cli.demo import demo
from jaxfit.cli.design import design
from jaxfit.cli.ensemble import ensemble
from jaxfit.cli.export import export
from jaxfit.cli.fit import fit
from jaxfit.cli.identify import identify
from jaxfit.cli.inspect import inspect
from jaxfit.cli.models import models
from jaxfit.cli.predict import predict
from jaxfit.cli.report import report
from jaxfit.cli.simulate import simulate
from jaxfit.errors import InputError

# Each imports anything heavy only when it runs.
COMMANDS = (
    demo,
    inspect,
    convert,
    simulate,
    fit,
    predict,
    report,
    export,
    ensemble,
    batch,
    compare,
    identify,
    design,
    benchmark,
    models,
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in COMMANDS:
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxfit {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Fit Hodgkin-Huxley-type models to recordings of neurons."""


def _keep_compiled_code() -> None:
    """Let later runs reuse this one's compiled code. JAX reads these when it is imported."""
    with suppress(OSError, RuntimeError):
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxfit"
        folder = os.environ.get("JAXFIT_CACHE", str(usual))
        if folder.lower() in ("", "off"):
            return
        os.makedirs(folder, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


class _Warner(logging.Handler):
    """Shows what the library logs as the commands' own warnings are shown."""

    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


def main() -> None:
    logging.getLogger("jaxfit").handlers = [_Warner()]
    _keep_compiled_code()
    # Imports make a great many lasting objects, which the usual setting would walk many times.
    gc.set_threshold(100_000)
    # And Python would walk them again at exit.
    atexit.register(gc.freeze)
    try:
        app()
    except InputError as error:
        console.print(plain("Error: ", "red") + plain(error), soft_wrap=True)
        sys.exit(2)
