"""The methods, by name. Each is imported on use, since some need optional packages."""

import importlib
import inspect
import typing
from collections.abc import Callable, Mapping
from typing import Any

from jaxfit.errors import InputError, unknown_name

# For each kind of clamp: the method's name, and "module:function" under jaxfit.
METHODS = {
    "current": {
        "auto": "methods.auto.routes:auto",
        "rpda": "methods.published.rpda:rpda",
        "shooting": "methods.published.shooting:shooting",
        "multiple-shooting": "methods.published.multiple_shooting:multiple_shooting",
        "variational": "methods.published.variational:variational",
        "annealing": "methods.published.annealing:annealing",
        "nuts": "methods.bayes.nuts:nuts",
        "smc": "methods.bayes.smc:smc",
        "valley": "methods.bayes.valley:valley",
        "kalman": "methods.bayes.kalman:kalman",
        "smoother": "methods.bayes.smoother:smoother",
    },
    "voltage": {
        "auto": "methods.voltage_clamp.auto:auto",
        "decomposition": "methods.voltage_clamp.decomposition:decomposition",
        "lee": "methods.voltage_clamp.lee:lee",
        "willms": "methods.voltage_clamp.willms:willms",
        "evolution": "methods.voltage_clamp.evolution:evolution",
    },
}
# For current clamp, these end in least squares on the free run, by any solver and optimizer.
SHOOTING_METHODS = ("auto", "shooting", "rpda", "multiple-shooting")


def check_route(name: str, clamp: str, **choices: Any) -> None:
    """Refuse a solver or an optimizer that the method would ignore."""
    for choice, given in choices.items():
        if given is not None and not (clamp == "current" and name in SHOOTING_METHODS):
            raise InputError(
                f"The method {name!r} for {clamp} clamp has its own {choice}. Drop --{choice}, "
                f"or fit a current clamp with one of: {', '.join(SHOOTING_METHODS)}."
            )


def find_method(name: str, clamp: str) -> Callable[..., Any]:
    known = {method: None for methods in METHODS.values() for method in methods}
    if name not in known:
        raise unknown_name("method", name, known)
    usable = METHODS[clamp]
    if name not in usable:
        raise InputError(
            f"The method {name!r} does not fit {clamp}-clamp recordings. "
            f"Set --clamp if that is not what this is, or choose from: {', '.join(usable)}."
        )
    module, _, function = usable[name].partition(":")
    return getattr(importlib.import_module(f"jaxfit.{module}"), function)


def checked_options(method: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """A method's keyword options, with defaults filled in and names and types checked."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(method).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    hints = typing.get_type_hints(method)
    for name, value in options.items():
        if name not in defaults:
            raise unknown_name("option of this method,", name, defaults)
        wanted = hints.get(name)
        allowed = {bool: (bool,), int: (int,), float: (int, float), str: (str,)}.get(wanted)  # type: ignore[arg-type]
        plain = value.item() if hasattr(value, "item") and allowed else value
        if allowed and type(plain) not in allowed:
            raise InputError(
                f"The option {name} is {value!r}; give a value like {defaults[name]!r}."
            )
    return defaults | dict(options)
