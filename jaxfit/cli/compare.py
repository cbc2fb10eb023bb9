"""`jaxfit compare`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxfit._files import check_writable, strict_json, write_text
from jaxfit.cli.console import AsJson, Overwrite, guard_output, print_json, say, warn
from jaxfit.cli.modelling import AS_IT_IS, ModelOptions
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.progress import progress_bar
from jaxfit.cli.reading import ReadOptions
from jaxfit.cli.tables import print_table
from jaxfit.errors import InputError

if TYPE_CHECKING:
    from jaxfit.comparing.comparison import Change, Comparison

FORMAT_VERSION = 1
_SUMMARY, _REPORT = "comparison.json", "comparison.html"
_SAVED = ("result.json", "ensemble.json")


@with_option_groups
def compare(
    before: Annotated[
        Path, typer.Argument(help="A recording, or the folder of a fit or ensemble.")
    ],
    after: Annotated[Path, typer.Argument(help="The same, with the drug.")],
    more: Annotated[
        list[Path] | None, typer.Argument(help="Further conditions, such as a wash.")
    ] = None,
    *,
    repeat: Annotated[
        Path | None, typer.Option(metavar="FILE|DIR", help="A second control, to measure drift.")
    ] = None,
    model: Annotated[
        str, typer.Option("--model", metavar="MODEL", help="What to fit, if all are recordings.")
    ] = "soma",
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a report here.")] = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
    reading: ReadOptions,
    modelling: ModelOptions = AS_IT_IS,
) -> None:
    """Find which currents changed between conditions of one cell, each against BEFORE.

    A change is that of the charge under one common voltage, the fitted model's
    free run. So a block of half of one channel shows as -50% for it and 0 for
    the rest, but for a calcium-gated channel that follows a block of its
    calcium. Each channel counts in the class where it carries most charge.
    Reading options apply to the recordings; if there are none, --stimulus
    replaces the first fit's stimulus.

    Where the model only approximates the cell, one model with shared kinetics
    is fitted to both recordings. The cell may always drift in its rest, offset,
    electrode and leak. A class has changed if that explains the data clearly
    better than drift alone, and than any other class; a second class must add
    half as much again. A single channel is named only in a model of your own,
    if it explains nearly as much as its class and clearly more than any other.

    Where the model follows both recordings to their noise, they are fitted
    apart and each channel is judged. Those intervals (Fieller's, with Šidák's
    correction) hold together at 95%. They allow for noise, and for drift only
    with --repeat.

    --json prints main, the class that best explains the change or null; then
    classes, channels, and conditions if there are several. The exit status is 0
    even if no effect can be given.
    """
    if out is not None:
        check_writable(out)
        for name in (_SUMMARY, _REPORT):
            guard_output(out / name, overwrite)
    afters = [after, *(more or ())]
    paths = [before, *afters, *filter(None, [repeat])]
    if len(set(afters)) < len(afters):
        raise InputError("One condition is given twice after BEFORE; give each once.")
    files = [path for path in dict.fromkeys(paths) if not _is_saved(path)]
    # With nothing else to read, the options describe a stimulus to measure the charges under.
    stimulus = reading.load_stimulus() if not files and reading.keywords() else None
    loaded: dict[Path, Any] = {path: own.load(path) for path, own in reading.each(files)}
    source: Any = model
    if len(files) < len(set(paths)):
        if (model, modelling) != ("soma", AS_IT_IS):
            raise InputError("A fit brings its own model. Drop the model's options, or the fit.")
    elif (model, modelling) != ("soma", AS_IT_IS):
        source = modelling.load(model, [loaded[before]])
    loaded |= {path: _load(path) for path in paths if path not in loaded}
    from jaxfit.comparing.compare import compare_each

    control = None if repeat is None else loaded[repeat]
    given = loaded[before], [loaded[path] for path in afters], stimulus, control
    with progress_bar() as on_progress:
        found = dict(zip(map(str, afters), compare_each(*given, source, on_progress), strict=False))
    summary = present(str(before), found, out)
    if as_json:
        print_json(summary)


def present(before: str, found: dict[str, "Comparison"], out: Path | None) -> dict[str, Any]:
    """Print each condition's comparison, save them in `out`, and return their summary."""
    from jaxfit.report.comparison import write_comparison_report

    first, *more = found.values()
    for name, one in found.items():
        _show(one, f"From {before} to {name}:" * bool(more))
    summary = {"format_version": FORMAT_VERSION, **_summary(first)}
    if more:
        summary["conditions"] = {name: _summary(one) for name, one in found.items()}
    if out is not None:
        write_text(out / _SUMMARY, strict_json(summary) + "\n")
        write_comparison_report(found, out / _REPORT, f"From {before} to {', '.join(found)}")
        say(f"Saved in {out}; open {out / _REPORT}.")
    return summary


def _show(found: "Comparison", title: str) -> None:
    from jaxfit.report.comparison import change_tables

    if title:
        say(title)
    for headings, *rows in change_tables(found):
        print_table(headings, rows)
    for warning in found.warnings:
        warn(warning)
    say(str(found))


def _summary(found: "Comparison") -> dict[str, Any]:
    def figures(one: "Change", keys: tuple[str, ...]) -> dict[str, Any]:
        return {f"{key}_percent": getattr(one, key) for key in keys} | {"verdict": one.verdict}

    return {
        "main": found.main,
        "message": str(found),
        "approximate": found.approximate,
        "classes": {name: figures(one, one._fields[:3]) for name, one in found.classes.items()},
        "unit": found.before.unit,
        "channels": {
            name: {
                "before": found.before.total[name]._asdict(),
                "after": found.after.total[name]._asdict(),
                **figures(one, (*one._fields[:3], "free_running")),
            }
            for name, one in found.channels.items()
        },
        "spikes": dict(zip(("before", "after"), found.spikes, strict=True)),
        "warnings": found.warnings,
    }


def _is_saved(path: Path) -> bool:
    return path.name == _SAVED[0] or any((path / name).exists() for name in _SAVED)


def _load(folder: Path) -> Any:
    from jaxfit.ensembles.collection import load_ensemble
    from jaxfit.ensembles.storage import INDEX
    from jaxfit.results.result import load

    return load_ensemble(folder) if (folder / INDEX).exists() else load(folder)
