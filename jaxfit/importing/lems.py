"""The variables of a NeuroML component as terms, in SI, whether its type is standard or custom."""

import re
from collections.abc import Callable, Mapping

from jaxfit.errors import InputError
from jaxfit.importing.files import at, tell
from jaxfit.importing.neuroml_document import Document, Element
from jaxfit.importing.neuroml_types import DIMENSIONS, STANDARD
from jaxfit.models.formulas.parsing import filled, parse
from jaxfit.models.formulas.terms import Term, product, term, total, variables

_WORDS = {"gt": ">", "lt": "<", "geq": ">=", "leq": "<=", "eq": "==", "neq": "!="}
_WORDS |= {"ge": ">=", "le": "<=", "and": "and", "or": "or"}
_DECLARATIONS = ("Exposure", "Requirement", "Text", "Child", "Children", "Link", "Dynamics")
_VALUES = ("Constant", "Parameter", "Property", "DerivedParameter", "Fixed")
_DERIVED = ("DerivedVariable", "ConditionalDerivedVariable")
_PATH = re.compile(r"(\w+)(\[\*\])?/(\w+)")


class Component:
    """`outer` supplies what the type requires of its surroundings."""

    def __init__(
        self, document: Document, element: Element, outer: "Component | Mapping[str, Term]"
    ):
        self.document, self.element, self._outer = document, element, outer
        self._known: dict[str, Term | None] = {}
        self._definitions: dict[str, Element] = {}
        # Of a custom type: each state's time derivative and start.
        self.derivatives: dict[str, Element] = {}
        self.starts: dict[str, Element] = {}
        self.has_own_dynamics = False
        # The standard type that it comes down to.
        self.base, seen = element.type, set()
        while self.base in document.types and self.base not in STANDARD:
            definition = document.types[self.base]
            if self.base in seen:
                raise definition.refusal(f"The type {self.base} extends itself; break the loop.")
            seen.add(self.base)
            self._inherit(definition)
            self.base = definition.get("extends") or ""
        if self.base not in STANDARD and not self.has_own_dynamics:
            raise element.refusal(
                f"The type {element.type!r} is not supported, or its ComponentType is not included."
            )

    def _inherit(self, definition: Element) -> None:
        definition.allow_only((*_DECLARATIONS, *_VALUES))
        named = definition.children(*_VALUES)
        # A type's own dynamics replace all of those that it would inherit.
        for dynamics in [] if self.has_own_dynamics else definition.children("Dynamics"):
            self.has_own_dynamics = True
            dynamics.allow_only(
                (*_DERIVED, "StateVariable", "TimeDerivative", "OnStart", "OnCondition")
            )
            named += dynamics.children(*_DERIVED, "StateVariable")
            self.derivatives |= {
                one["variable"]: one for one in dynamics.children("TimeDerivative")
            }
            for start in dynamics.children("OnStart"):
                self.starts |= {one["variable"]: one for one in start.children()}
            for condition in dynamics.children("OnCondition"):
                limit = re.fullmatch(r"\s*concentration\s*\.(lt|gt)\.(.*)", condition["test"])
                if not limit:
                    raise condition.unsupported()
                # The steps here need no guard against overshooting 0.
                if not re.fullmatch(r"\s*0(\.0*)?\s*", limit[2]):
                    tell(f"{condition}: this limit on the concentration is not applied.")
        for key in ("name", "parameter", "exposure"):
            for one in named:
                if name := one.get(key):
                    self._definitions.setdefault(name, one)

    def __getitem__(self, name: str) -> Term:
        if name not in self._known:
            self._known[name] = None
            self._known[name] = self._work_out(name)
        if (value := self._known[name]) is None:
            raise InputError(f"{name} is defined by itself; break the loop.")
        return value

    def part(self, element: Element) -> "Component":
        return Component(self.document, element, self)

    def formula(self, element: Element, attribute: str = "value") -> Term:
        with at(element):
            text = re.sub(
                rf"\.({'|'.join(_WORDS)})\.",
                lambda word: f" {_WORDS[word[1]]} ",
                element[attribute],
            )
            return self._filled(re.sub(r"\bln(?=\s*\()", "log", text))

    def _filled(self, text: str) -> Term:
        return filled(text, {name: self[name] for name in sorted(variables(parse(text)))})

    def _work_out(self, name: str) -> Term:
        if definition := self._definitions.get(name):
            with at(definition):
                return self._defined(definition)
        standard = STANDARD.get(self.base, {})
        if name in standard and not self.has_own_dynamics:
            text = standard[name]
            return self._selected(text, product) if _PATH.fullmatch(text) else self._filled(text)
        if name in DIMENSIONS and self.element.get(name) is not None:
            is_height = name == "rate" and self.base.endswith("Variable")
            return self.element.quantity(name, "none" if is_height else DIMENSIONS[name])
        if name in DIMENSIONS and re.search(rf"\b{name}\b(?!/)", " ".join(standard.values())):
            raise self.element.refusal(f"<{self.element.tag}> has no {name}; add it.")
        if isinstance(self._outer, Component) or name in self._outer:
            return self._outer[name]
        remedy = "Give the cell a calcium pool." if name.startswith("caConc") else "Define it."
        raise InputError(f"{name} is needed, but has no value here. {remedy}")

    def _defined(self, one: Element) -> Term:
        match one.tag:
            case "Parameter":
                return self.element.quantity(one["name"], one.get("dimension") or "none")
            case "Constant" | "Property":
                attribute = "value" if one.tag == "Constant" else "defaultValue"
                return one.quantity(attribute, one.get("dimension") or "none")
            case "Fixed":
                return one.quantity("value", DIMENSIONS.get(one["parameter"], "none"))
            case "StateVariable":
                return f"@{one['name']}"
            case "ConditionalDerivedVariable":
                cases = sorted(one.children("Case"), key=lambda case: case.get("condition") is None)
                value: Term = 0.0
                for case in reversed(cases):
                    holds = self.formula(case, "condition") if case.get("condition") else 1.0
                    value = term("where", holds, self.formula(case), value)
                return value
        if path := one.get("select"):
            return self._selected(path, total if one.get("reduce") == "add" else product)
        return self.formula(one)

    def _selected(self, path: str, reduce: Callable[[list[Term]], Term]) -> Term:
        if not (found := _PATH.fullmatch(path.strip())):
            raise InputError(f"select={path!r} is not supported; select a child's variable.")
        tag, is_many, name = found.groups()
        children = self.element.children(tag) if is_many else [self.element.child(tag)]
        values = []
        for child in children:
            with at(child):
                child.allow_only(())
                values.append(self.part(child)[name])
        return reduce(values)
