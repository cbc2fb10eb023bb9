"""Dotted names for the parameters in a tree of modules."""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxfit.models.parameter import Domain, Parameter, is_parameter

# Fields that hold parts of a model without adding a word to their names.
_SILENT_FIELDS = {"compartments", "channels", "gates", "kinetics", "parameters"}


class Slot(NamedTuple):
    """A place for a parameter, with the unit and domain that its owner declares."""

    name: str
    parameter: Parameter
    unit: str
    domain: Domain


def named_slots(tree: Any) -> list[Slot]:
    """Every parameter of `tree`, in pytree order. The first compartment adds no prefix."""
    slots = []
    for path, parameter in jax.tree.leaves_with_path(tree, is_leaf=is_parameter):
        node, owner, field_name, words = tree, tree, "", []
        for key in path:
            if isinstance(key, jax.tree_util.SequenceKey):
                node = node[key.idx]
                if field_name != "compartments" or key.idx > 0:
                    words.append(node.name)
            elif isinstance(key, jax.tree_util.DictKey):
                node = node[key.key]
                words.append(str(key.key))
            else:
                owner, field_name = node, key.name
                node = getattr(owner, field_name)
                if field_name not in _SILENT_FIELDS:
                    words.append(field_name)
        declared = next(f.metadata for f in dataclasses.fields(owner) if f.name == field_name)
        unit, domain = declared.get("unit", parameter.unit), declared.get("domain", "any")
        slots.append(Slot(".".join(words), parameter, unit, domain))
    return slots


def with_parameters(tree: Any, parameters: list[Any]) -> Any:
    """`tree` with its parameters replaced, in the order of `named_slots`."""
    return jax.tree.unflatten(jax.tree.structure(tree, is_leaf=is_parameter), parameters)
