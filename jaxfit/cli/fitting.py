"""The options of every command that fits."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxfit.cli.reading import ReadOptions
from jaxfit.errors import InputError

Model = Annotated[
    str,
    typer.Option(
        "--model",
        metavar="MODEL",
        help="A built-in name; a TOML, NeuroML or NMODL file; or a result's folder.",
    ),
]
OutFolder = Annotated[Path, typer.Option("--out", metavar="DIR", help="Folder for the result.")]


def _option(metavar: str, description: str) -> Any:
    return typer.Option(metavar=metavar, help=description, rich_help_panel="Fitting")


@dataclass(frozen=True)
class FitOptions:
    method: Annotated[str, _option("NAME", "auto, rpda, shooting, ...")] = "auto"
    start: Annotated[str, _option("mid|random|model|DIR", "Where free parameters start.")] = "mid"
    seed: Annotated[int, _option("N", "Seed of every random choice.")] = 0
    free: Annotated[list[str] | None, _option("A,B", "Fit only these; globs allowed.")] = None
    fix: Annotated[list[str] | None, _option("NAME=VALUE", "Hold a parameter.")] = None
    bounds: Annotated[list[str] | None, _option("NAME=LOW:HIGH", "Change bounds.")] = None
    electrode: Annotated[Path | None, _option("FILE", "A calibration recording.")] = None
    solver: Annotated[str | None, _option("NAME", "A diffrax solver: tsit5, kvaerno5, ...")] = None
    tolerance: Annotated[float | None, _option("ERROR", "Of that solver; 0 fixes its steps.")] = (
        None
    )
    optimizer: Annotated[str | None, _option("NAME", "gauss-newton, adam or lbfgs.")] = None
    option: Annotated[list[str] | None, _option("NAME=VALUE", "An option of the method.")] = None

    def keywords(self, reading: ReadOptions) -> dict[str, Any]:
        """The keywords of `jaxfit.fit`."""
        keywords: dict[str, Any] = {
            "method": self.method,
            "start": self.start,
            "seed": self.seed,
            "free": _items(self.free) if self.free else None,
            "fix": {name: _number(name, text) for name, text in _pairs(self.fix, "--fix")},
            "bounds": {name: _bounds(name, text) for name, text in _pairs(self.bounds, "--bounds")},
            "electrode": self.electrode and _for_calibration(reading).load(self.electrode),
        }
        route = {"solver": self.solver, "tolerance": self.tolerance, "optimizer": self.optimizer}
        keywords |= {name: given for name, given in route.items() if given is not None}
        for name, text in _pairs(self.option, "--option", split=False):
            if name in (*keywords, *route, "model", "recordings", "on_progress"):
                raise InputError(f"{name} is not an option of the method; set it with --{name}.")
            keywords[name.replace("-", "_")] = _literal(text)
        return keywords


def _for_calibration(reading: ReadOptions) -> ReadOptions:
    """Units carry over to the calibration file; windows, sweeps and stimuli do not."""
    shared = ("dt", "time_unit", "voltage_unit", "current_unit")
    return ReadOptions(**{name: getattr(reading, name) for name in shared})


def _items(given: list[str] | None) -> list[str]:
    return [item.strip() for text in given or () for item in text.split(",") if item.strip()]


def _pairs(given: list[str] | None, flag: str, split: bool = True) -> list[tuple[str, str]]:
    pairs = []
    for item in _items(given) if split else given or ():
        name, equals, text = item.partition("=")
        if not equals:
            raise InputError(f"{flag} takes NAME=..., but got {item!r}. Use a point for decimals.")
        pairs.append((name.strip(), text.strip()))
    return pairs


def _number(name: str, text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        raise InputError(f"{name} is given {text!r}; give a number, without a unit.") from None


def _bounds(name: str, text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise InputError(f"The bounds of {name} are {text!r}; write them as LOW:HIGH.")
    return _number(name, low), _number(name, high)


def _literal(text: str) -> Any:
    """A number, true, false or a list, as TOML reads them; anything else is text."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")[
            "value"
        ]
    except ValueError:
        return text
