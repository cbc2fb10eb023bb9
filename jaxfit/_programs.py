"""Traced programs kept on disk, beside JAX's compiled code, so that a later process need not trace.

Tracing is most of what a short command spends once its code is compiled. A program is filed under
all that it depends on. One that depends on code outside jaxfit, such as a user's own kinetics,
could change unseen, and so is never kept.
"""

import dataclasses
import enum
import functools
import hashlib
import inspect
import json
import sys
import types
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import equinox
import jax
import numpy as np

from jaxfit._files import atomic_path
from jaxfit.errors import InputError

_PLAIN = (type(None), bool, int, float, str, np.generic, slice)
_TRUSTED = ("jaxfit", "builtins", "equinox")
_SETTINGS = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl")


class _NotKept(Exception):
    pass


def keeping() -> bool:
    """Whether JAX keeps compiled code, and has one device, for which a program is made."""
    config: Any = jax.config
    caches = config.jax_compilation_cache_dir and config.jax_enable_compilation_cache
    return bool(caches) and jax.device_count() == 1


def kept(function: Callable[..., Any], static: Sequence[str]) -> Callable[..., Any]:
    """`function`, to be traced by `jax.jit` with these arguments static."""
    places = [*map(list(inspect.signature(function).parameters).index, static)]

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        fixed = {place: arg for place, arg in enumerate(args) if place in places}
        given = {place: arg for place, arg in enumerate(args) if place not in places}
        folder = Path(jax.config.jax_compilation_cache_dir, "programs")  # type: ignore[attr-defined]
        with suppress(_NotKept):
            return _call_kept(function, fixed, given, folder)
        return function(*args)

    return call


def _call_kept(function: Callable[..., Any], fixed: dict, traced: dict, folder: Path) -> Any:
    leaves, tree = jax.tree.flatten(traced)
    types_ = [jax.typeof(leaf) for leaf in leaves]
    shapes = [(one.shape, str(one.dtype), one.weak_type) for one in types_]
    settings = [str(getattr(jax.config, name)) for name in _SETTINGS]
    key = [
        _versions(),
        jax.default_backend(),
        settings,
        shapes,
        _described((function, fixed, tree)),
    ]
    path = folder / hashlib.sha256(repr(key).encode()).hexdigest()
    if (found := _read(path)) is None:
        found = _export(function, fixed, tree, types_)
        header, program = json.dumps(found[0]).encode(), found[1].serialize()
        with suppress(InputError), atomic_path(path) as scratch:
            scratch.write_bytes(header + b"\n" + program)
    layout, exported = found
    return _rebuilt(layout, iter(exported.call(*leaves)))


def _read(path: Path) -> tuple[Any, jax.export.Exported] | None:
    try:
        header, _, program = path.read_bytes().partition(b"\n")
        return json.loads(header), jax.export.deserialize(bytearray(program))
    # A missing or damaged file is made anew.
    except Exception:
        return None


def _export(
    function: Callable[..., Any], fixed: dict, tree: Any, types_: list[Any]
) -> tuple[Any, jax.export.Exported]:
    layouts = []

    def program(*leaves: Any) -> list[Any]:
        given = fixed | jax.tree.unflatten(tree, leaves)
        outputs, nesting = jax.tree.flatten(function(*map(given.get, sorted(given))))
        layouts.append(_layout(nesting))
        return outputs

    program.__name__ = f"kept_{function.__name__}"
    shapes = [jax.ShapeDtypeStruct(one.shape, one.dtype, weak_type=one.weak_type) for one in types_]
    try:
        exported = jax.export.export(jax.jit(program))(*shapes)
    # Callbacks to the host cannot be stored. An error of the function's own recurs when it is run.
    except (NotImplementedError, ValueError) as error:
        raise _NotKept from error
    return layouts[0], exported


def _layout(tree: Any) -> Any:
    """How the outputs are nested, in a form that JSON holds."""
    if tree.node_data() is None:
        return None
    kind, keys = tree.node_data()
    if kind not in (type(None), list, dict) and not issubclass(kind, tuple):
        raise _NotKept
    return [_name(kind), keys if kind is dict else None, [*map(_layout, tree.children())]]


def _rebuilt(layout: Any, leaves: Any) -> Any:
    if layout is None:
        return next(leaves)
    name, keys, children = layout
    module, _, kind = name.rpartition(".")
    parts = [_rebuilt(child, leaves) for child in children]
    if module != "builtins":
        return getattr(sys.modules[module], kind)._make(parts)
    if kind == "dict":
        return dict(zip(keys, parts, strict=True))
    return {"NoneType": None, "list": parts, "tuple": tuple(parts)}[kind]


def _described(item: Any) -> Any:
    """Nested plain values that are the same in every process, and differ where the items do."""
    if isinstance(item, _PLAIN):
        return repr(item)
    if isinstance(item, type | types.FunctionType):
        return _name(item)
    kind = type(item)
    if isinstance(item, jax.tree_util.PyTreeDef):
        return _described((item.node_data(), item.children()))
    if isinstance(item, dict):
        return _name(kind), _described(list(item.items()))
    if isinstance(item, tuple | list):
        return _name(kind), [*map(_described, item)]
    if isinstance(item, frozenset):
        return _name(kind), sorted(repr(_described(one)) for one in item)
    if isinstance(item, enum.Enum):
        return _name(kind), item.name
    if hasattr(item, "structure"):
        return _name(kind), _described(item.structure)
    if dataclasses.is_dataclass(item):
        return _name(kind), [_described(getattr(item, f.name)) for f in dataclasses.fields(item)]
    # Equinox marks a missing field by an object with no state.
    if getattr(item, "__dict__", None) == {}:
        return _name(kind)
    raise _NotKept(kind)


def _name(item: Any) -> str:
    if item.__module__.partition(".")[0] not in _TRUSTED or "<" in item.__qualname__:
        raise _NotKept(item)
    return f"{item.__module__}.{item.__qualname__}"


@functools.cache
def _versions() -> tuple[str, ...]:
    """The source itself stands for jaxfit's version, since a clone's can be edited."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    return source.hexdigest(), jax.__version__, equinox.__version__, np.__version__
