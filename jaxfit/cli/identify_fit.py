"""`jaxfit identify DIR`: what the data of a current-clamp fit determine."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxfit.cli.console import guard_output, say, warn
from jaxfit.cli.tables import print_table
from jaxfit.errors import InputError

if TYPE_CHECKING:
    from jaxfit.results.result import Result

# Beyond this many free parameters the Lie rank test takes over a few seconds, and waits for --lie.
_SMALL = 25


def _option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="A current-clamp fit")


@dataclass(frozen=True)
class IdentifyFitOptions:
    profile: Annotated[str | None, _option("A,B", "Profile these; globs allowed.")] = None
    noise: Annotated[float | None, _option("MV", "Judge by this noise, not the residual.")] = None
    delay: Annotated[float, _option("MS", "Delay of the embedding.")] = 1.0
    lie: Annotated[
        bool | None,
        typer.Option(
            "--lie/--no-lie",
            help="The Lie rank test. By default, for small models only.",
            rich_help_panel="A current-clamp fit",
        ),
    ] = None
    report: Annotated[Path | None, _option("FILE.html", "Write a report with figures.")] = None


def identify_fit(
    result: "Result", options: IdentifyFitOptions, overwrite: bool = False
) -> dict[str, Any]:
    """Show the findings, and return them for --json."""
    if options.report is not None:
        guard_output(options.report, overwrite)
    from jaxfit.analysis.lie_rank import lie_rank
    from jaxfit.analysis.observability import observability
    from jaxfit.analysis.profiles import profile
    from jaxfit.analysis.sloppiness import sloppiness
    from jaxfit.report import identifiability as parts
    from jaxfit.report.page import write_page
    from jaxfit.report.section import Section

    sections: list[Section] = []

    def show(section: Section) -> None:
        sections.append(section)
        say(f"{section.title}. {section.paragraphs[0]}")
        if section.table:
            print_table(section.table[0], section.table[1:])

    patterns = [name.strip() for name in (options.profile or "").split(",") if name.strip()]
    result.model.matching(patterns)
    if not result.converged:
        warn(f"That fit did not converge. {result.message}")
    sloppy = sloppiness(result, options.noise)
    show(parts.sloppiness_section(sloppy))
    found: dict[str, Any] = {
        "parameters": sloppy.names,
        "rank": sloppy.rank,
        "determined": sloppy.determined,
        "noise": sloppy.noise,
        "directions": [direction._asdict() for direction in sloppy.directions],
    }
    try:
        seen = observability(result, delay=options.delay, noise=options.noise or 0.25)
    except InputError as error:
        warn(f"Observability is left out. {error}")
    else:
        show(parts.observability_section(seen))
        found["observability"] = dataclasses.asdict(seen)
    if options.lie or (options.lie is None and len(sloppy.names) <= _SMALL):
        try:
            lie = lie_rank(result.model, current_unit=result.recordings[0].current_unit)
        except InputError as error:
            if options.lie:
                raise
            warn(str(error))
        else:
            show(Section("Lie rank", [str(lie)]))
            found["lie"] = dataclasses.asdict(lie)
    if patterns:
        profiles = profile(result, patterns)
        show(parts.profile_section(profiles))
        found["profiles"] = {name: one._asdict() for name, one in profiles.items()}
    if options.report is not None:
        title = f"What the data determine of {result.model.name}"
        write_page(options.report, title, sections[0].paragraphs, sections)
        say(f"Wrote {options.report}.")
    return found
