"""A suite: named problems, estimators and studies, built in or from a user's Python file.

The file may define:

- `PROBLEMS`: functions from a seed to a `Case`, by name.
- `ESTIMATORS`: keywords of `fit`, or functions of a trial, by name. Without any, `auto` is run.
- `STUDIES`: functions that yield the rows of a table as dicts, for an experiment that is no such
  grid. Each is timed, saved and resumed like a trial, and has no time limit.
- `SEEDS` and `TIME_LIMIT`: its defaults for those options, in place of 3 and 600 s.
- `applies(problem, estimator)`: whether to run a pair, by their names.

A trial has `recording`, `seed`, `time_limit`, and `model`, which holds the bounds and the starting
values. It has neither the truth nor the held-out recording. The estimator returns a `Result`, a
`Neuron` or a dict of values; the last two are run from rest. One that compiles outside JAX appends
the seconds that this took to `trial.compilation`.
"""

import importlib.util
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jaxfit._files import PathLike
from jaxfit.benchmarking.case import Case, Trial
from jaxfit.benchmarking.problems import PROBLEMS
from jaxfit.errors import InputError, unknown_name
from jaxfit.fitting.registry import METHODS

Problem = Callable[[int], Case]
# A function, or the keyword arguments of `fit`.
Estimator = Callable[[Trial], Any] | Mapping[str, Any]
Study = Callable[[], Iterable[Mapping[str, Any]]]


@dataclass(frozen=True)
class Suite:
    problems: Mapping[str, Problem] = field(default_factory=dict)
    estimators: Mapping[str, Estimator] = field(default_factory=dict)
    studies: Mapping[str, Study] = field(default_factory=dict)
    seeds: int = 3
    time_limit: float = 600.0
    # Whether an estimator, by name, is run on a problem.
    applies: Callable[[str, str], bool] = lambda problem, estimator: True
    # The file from which another process can load it.
    path: Path | None = None

    def problem(self, name: str) -> Problem:
        known = {**PROBLEMS, **self.problems}
        if name not in known:
            raise unknown_name("problem", name, known)
        return known[name]

    def estimator(self, name: str) -> Estimator:
        methods = {method: {"method": method} for kind in METHODS.values() for method in kind}
        known = {**methods, **self.estimators}
        if name not in known:
            raise unknown_name("estimator", name, known)
        return known[name]


def load_suite(path: PathLike | None) -> Suite:
    """Run a Python file as a module, and take the names that are listed above."""
    if path is None:
        return Suite()
    path = Path(path).absolute()
    if path.suffix != ".py" or not path.is_file():
        raise InputError(f"{path} is not a Python file; give the .py file of a suite, or none.")
    names = _run_as_module(path)
    given = {
        key: names[key.upper()]
        for key in ("problems", "estimators", "studies", "seeds", "time_limit")
        if key.upper() in names
    }
    tables = {key: given[key] for key in ("problems", "estimators", "studies") if key in given}
    if not tables:
        raise InputError(f"{path.name} has no PROBLEMS, ESTIMATORS or STUDIES; define one of them.")
    for key, table in tables.items():
        usable = (Mapping, Callable) if key == "estimators" else Callable
        if not isinstance(table, Mapping) or not all(
            isinstance(name, str) and isinstance(one, usable)  # type: ignore[arg-type]
            for name, one in table.items()
        ):
            raise InputError(f"{key.upper()} in {path.name} must be a dict of names and functions.")
    if "applies" in names:
        given["applies"] = names["applies"]
    return Suite(**given, path=path)


def _run_as_module(path: Path) -> dict[str, Any]:
    spec = importlib.util.spec_from_file_location("jaxfit_suite", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # As for a script, the files beside it can be imported.
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise InputError(
            f"{path.name} does not load: {type(error).__name__}: {error}. "
            f"Run `python {path}` to see where."
        ) from error
    return vars(module)
