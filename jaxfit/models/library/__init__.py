"""The built-in models. The first line of each function's docstring describes it to users."""

import importlib
import inspect
from collections.abc import Callable, Sequence

from jaxfit.models.neuron import Neuron
from jaxfit.recordings import Recording

# Each is a function in the file of its name.
BUILT_IN = (
    "soma",
    "rvlm",
    "hh",
    "ca1",
    "motoneuron",
    "b4",
    "hvc",
    "csercsik",
    "csercsik_benchmark",
    "herg",
    "nav",
)


def built_in(name: str, recordings: Sequence[Recording] = ()) -> Neuron:
    """A model whose function takes `recordings` adapts to them."""
    build = _builder(name)
    return build(recordings) if "recordings" in inspect.signature(build).parameters else build()


def summary(name: str) -> str:
    return (inspect.getdoc(_builder(name)) or "").partition("\n")[0]


def _builder(name: str) -> Callable[..., Neuron]:
    return getattr(importlib.import_module(f"{__name__}.{name}"), name)
