"""`jaxfit compare`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfit._files import check_writable, strict_json, write_text
from jaxfit.cli.console import AsJson, Overwrite, guard_output, print_json, say, warn
from jaxfit.cli.option_groups import with_option_groups
from jaxfit.cli.reading import ReadOptions
from jaxfit.cli.tables import print_table
from jaxfit.errors import InputError

FORMAT_VERSION = 1
_SUMMARY, _REPORT = "comparison.json", "comparison.html"


@with_option_groups
def compare(
    before: Annotated[Path, typer.Argument(help="The folder of a fit or of an ensemble.")],
    after: Annotated[Path, typer.Argument(help="The same, with the drug.")],
    *,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Write a report here.")] = None,
    as_json: AsJson = False,
    overwrite: Overwrite = False,
    reading: ReadOptions,
) -> None:
    """Find which channels changed between two fits, under BEFORE's stimulus or --stimulus."""
    if out is not None:
        check_writable(out)
        for name in (_SUMMARY, _REPORT):
            guard_output(out / name, overwrite)
    stimulus = reading.load_stimulus() if reading.keywords() else None
    sources = _load(before), _load(after)
    from jaxfit.analysis.compare import compare as run
    from jaxfit.report.comparison import change_table, write_comparison_report

    found = run(*sources, stimulus)
    headings, *rows = change_table(found)
    print_table(headings, rows)
    for warning in found.warnings:
        warn(warning)
    say(str(found))
    summary = {
        "format_version": FORMAT_VERSION,
        "unit": found.before.unit,
        "channels": {
            name: {
                "before": found.before.total[name]._asdict(),
                "after": found.after.total[name]._asdict(),
                **{f"{key}_percent": getattr(one, key) for key in one._fields if key != "verdict"},
                "verdict": one.verdict,
            }
            for name, one in found.channels.items()
        },
        "spikes": dict(zip(("before", "after"), found.spikes, strict=True)),
        "warnings": found.warnings,
    }
    if out is not None:
        write_text(out / _SUMMARY, strict_json(summary) + "\n")
        write_comparison_report(found, out / _REPORT, f"From {before} to {after}")
        say(f"Saved in {out}; open {out / _REPORT}.")
    if as_json:
        print_json(summary)


def _load(folder: Path) -> Any:
    if folder.is_file() and folder.name != "result.json":
        raise InputError(
            f"{folder} is a file, and compare takes the folders of two fits. "
            f"First run: jaxfit fit {folder} --model MODEL --out DIR"
        )
    from jaxfit.ensembles.collection import load_ensemble
    from jaxfit.ensembles.storage import INDEX
    from jaxfit.results.result import load

    return load_ensemble(folder) if (folder / INDEX).exists() else load(folder)
