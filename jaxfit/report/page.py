"""One HTML file that holds its own pictures and styles, and runs no script."""

import base64
import re
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Literal

import jinja2
from matplotlib.figure import Figure

from jaxfit._files import PathLike, write_text
from jaxfit._version import __version__
from jaxfit.report.section import Section
from jaxfit.report.style import WIDTH, png

Tone = Literal["good", "doubtful", "bad", "neutral"]

# Cells that hold exactly one of these words are coloured.
_CELL_TONES = {
    **dict.fromkeys(("good", "converged", "needed", "within"), "good"),
    **dict.fromkeys(("loose", "interrupted", "not needed"), "doubtful"),
    **dict.fromkeys(("undetermined", "at bound", "not converged", "failed", "misses"), "bad"),
}
_NUMBER = re.compile(r"(over |-?[\d.]+ to )?[-+−±]?[\d.,]+(e[-+]?\d+)?(%| mV)?|[–-]?")


def write_page(
    path: PathLike,
    title: str,
    verdict: Sequence[str],
    sections: Sequence[Section],
    *,
    tone: Tone = "neutral",
    warnings: Sequence[str] = (),
    drawn: Mapping[Figure, bytes] | None = None,
) -> None:
    """Write a report. All text is plain. The first sentence of `verdict` is its headline.

    `drawn` holds the PNGs of any figures that have been rendered already.
    """

    def picture(figure: Figure) -> dict[str, object]:
        content = (drawn or {}).get(figure) or png(figure)
        share = min(100, round(100 * figure.get_figwidth() / WIDTH))
        return {"data": base64.b64encode(content).decode(), "share": share}

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = (resources.files(__package__) / "page.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        title=title,
        verdict=verdict,
        tone=tone,
        warnings=warnings,
        sections=sections,
        picture=picture,
        numeric_columns=_numeric_columns,
        cell_tones=_CELL_TONES,
        version=__version__,
    )
    # A file name that is not valid UTF-8 arrives with lone surrogates in it.
    write_text(Path(path), re.sub(r"[\x00-\x08\x0b-\x1f\ud800-\udfff]", "\ufffd", page))


def _numeric_columns(table: Sequence[Sequence[str]]) -> set[int]:
    worded = {
        i for row in table[1:] for i, cell in enumerate(row) if not _NUMBER.fullmatch(str(cell))
    }
    return set(range(1, len(table[0]))) - worded
