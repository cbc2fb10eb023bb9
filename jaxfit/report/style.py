"""The look that all figures share. Nothing here touches pyplot or Matplotlib's global settings."""

import functools
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxfit._files import atomic_path

DATA, MODEL, ACCENT, MUTED, FAINT = "#1b1f24", "#e4572e", "#1f6fb2", "#6b7480", "#d9dde2"
HELD_OUT = "#eaf5ec"
# Distinguishable with the common kinds of colour blindness, as far as so many can be. The
# default model has fourteen currents.
_PALETTE = (
    *("#7f8791", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00"),
    *("#56b4e9", "#882255", "#999933", "#332288", "#44d0b8", "#8c510a"),
    *("#a6d854", "#ff9da7"),
)
# In inches. At this width, text has about the size of the page's own.
WIDTH = 11.0
_DPI = 130


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Notebooks show this even when pyplot was never imported."""
        return png(self)


class Frame(NamedTuple):
    """In inches: the margins around a grid of axes, and the gaps within it."""

    left: float = 0.8
    right: float = 0.15
    top: float = 0.3
    bottom: float = 0.5
    across: float = 0.85
    down: float = 0.2


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """A figure that lays itself out, unless `panels` is given a frame."""
    return _Figure(figsize=(width, height), layout="constrained", facecolor="white")


def panels(
    figure: Figure, rows: int = 1, columns: int = 1, frame: Frame | None = None, **options: Any
) -> np.ndarray:
    """Styled axes, always as a rows × columns array. The options are `Figure.subplots`'s.

    With a `frame` the figure draws twice as fast, since it need not measure its labels.
    """
    if frame is not None:
        figure.set_layout_engine(None)
        width, height = figure.get_size_inches()
        each_width = (width - frame.left - frame.right - (columns - 1) * frame.across) / columns
        each_height = (height - frame.top - frame.bottom - (rows - 1) * frame.down) / rows
        options["gridspec_kw"] = {
            "left": frame.left / width,
            "right": 1 - frame.right / width,
            "top": 1 - frame.top / height,
            "bottom": frame.bottom / height,
            "wspace": frame.across / each_width,
            "hspace": frame.down / each_height,
        }
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        styled(axes)
    return grid


def styled(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(color=MUTED, labelsize=9, length=3)
    return axes


def legend(axes: Axes, columns: int = 8) -> None:
    """A key above the right end of the axes, where it hides no data."""
    key = axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        borderaxespad=0,
        borderpad=0.2,
        handlelength=1.4,
        handletextpad=0.5,
        columnspacing=1.2,
    )
    for line in key.get_lines():
        line.set_linewidth(2)


def text_width(labels: Iterable[str], points: float = 9) -> float:
    """About the width of the longest label, in inches, up to a fifth of the page."""
    return min(max(map(len, labels), default=0) * points / 110, WIDTH / 5)


def colour(index: int) -> str:
    return _PALETTE[index % len(_PALETTE)]


def literal(text: object) -> str:
    """Users' text for a title or label: never read as mathtext, and free of missing glyphs."""
    drawable = "".join(c if c.isprintable() and ord(c) in _glyphs() else "?" for c in str(text))
    # A legend drops labels that begin with an underscore.
    return " " * drawable.startswith("_") + drawable.replace("$", r"\$")


def unit(name: str) -> str:
    """A unit as it is printed, such as µA/cm² for uA/cm2."""
    return re.sub(r"\bu(?=[AFMSm])", "µ", name).replace("m2", "m²").replace("Ohm", "Ω")


def rounded(value: float) -> str:
    """Three digits, with no exponent at everyday sizes."""
    return f"{float(f'{value:.3g}') + 0:g}".replace("-", "−")


@functools.cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap())


def decimated(time: ArrayLike, values: ArrayLike, bins: int = 1400) -> tuple[np.ndarray, ...]:
    """At most about 2 × `bins` of the samples, among them the highest and lowest of each bin."""
    time, values = np.asarray(time), np.asarray(values)
    size = -(-len(values) // bins)
    if size <= 2:
        return time, values
    rows = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    gaps = np.isnan(rows)
    low, high = np.where(gaps, np.inf, rows).argmin(1), np.where(gaps, -np.inf, rows).argmax(1)
    kept = np.r_[0, (np.c_[low, high] + size * np.arange(len(rows))[:, None]).ravel()]
    kept = np.unique(np.r_[kept, len(values)].clip(max=len(values) - 1))
    return time[kept], values[kept]


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=_DPI, pil_kwargs={"compress_level": 4})
    return buffer.getvalue()


def write_png(path: Path, figure: Figure) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(png(figure))
