"""One titled part of a report."""

from collections.abc import Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """All of its text is plain, and is escaped when the page is written."""

    title: str
    paragraphs: Sequence[str] = ()
    figures: Sequence[Figure] = ()
    # The first row holds the headings.
    table: Sequence[Sequence[str]] = ()
