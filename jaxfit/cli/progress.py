"""A progress bar on a terminal, and one line per stage anywhere else."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from jaxfit.cli.console import console, say


@contextmanager
def progress_bar() -> Iterator[Callable[[Any], None]]:
    """Yield an `on_progress` callback."""
    columns = (
        SpinnerColumn(),
        TextColumn("{task.description:<34}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[residual]}", markup=False),
        TimeElapsedColumn(),
    )
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("preparing", total=None, residual="")

        def show(progress: Any) -> None:
            if progress.stage != bar.tasks[task].description and not console.is_terminal:
                say(f"  {progress.stage}")
            bar.update(
                task,
                description=progress.stage,
                completed=progress.done,
                total=progress.total + 1,
                residual="" if progress.residual is None else f"RMS {progress.residual:.3g}",
            )

        yield show
