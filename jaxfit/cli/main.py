"""The `jaxfit` program: its commands and exit statuses."""

import sys

import typer

from jaxfit.cli.convert import convert
from jaxfit.cli.inspect import inspect
from jaxfit.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (inspect, convert):
    app.command()(command)


def main() -> None:
    try:
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
