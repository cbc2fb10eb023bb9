"""Following NMODL statements with terms in place of numbers, to give each variable a formula."""

from typing import Any

from jaxfit.errors import InputError, unknown_name
from jaxfit.importing.files import at
from jaxfit.importing.nmodl_declarations import Declarations, elements
from jaxfit.importing.nmodl_source import kind, name_of
from jaxfit.models.formulas.parsing import call
from jaxfit.models.formulas.printing import SIGNS
from jaxfit.models.formulas.terms import Term, product, term

MAX_STATEMENTS = 20_000
_OPERATIONS = {sign: name for name, sign in SIGNS.items()}
_OPERATIONS |= {"+": "add", "-": "sub", "*": "mul", "/": "div", "^": "pow"}
_FUNCTIONS = {"fabs": "abs", "fmin": "min", "fmax": "max", "&&": "and", "||": "or"}
_WRAPPERS = ("WrappedExpression", "ParenExpression", "ExpressionStatement", "DiffEqExpression")
Scope = dict[str, Term]


def unwrapped(node: Any) -> Any:
    while kind(node) in _WRAPPERS:
        node = node.expression
    return node


class Reader:
    """`values` holds the file's variables, and the derivative of a state m under "m'"."""

    def __init__(self, declared: Declarations, values: Scope):
        self.declared, self.source, self.values = declared, declared.source, values
        self.rates: dict[tuple[str, str], Term] = {}
        self.conserved: list[tuple[Any, list[str], Term]] = []
        # The SOLVE statements that were met, and the statement that last set each variable.
        self.solves: list[Any] = []
        self.origins: dict[str, Any] = {}
        self._scopes: list[Scope] = []
        self._count = self._undecided = 0

    def run(self, block: Any) -> None:
        self.values["v"] = "v"
        self._block(block.statement_block)

    def _block(self, block: Any) -> None:
        self._scopes.append({})
        self._tick()
        for statement in block.statements:
            with at(self.source.place(statement)):
                self._tick()
                self._statement(unwrapped(statement))
        self._scopes.pop()

    def _tick(self) -> None:
        self._count += 1
        if self._count > MAX_STATEMENTS:
            raise InputError(
                f"The code takes over {MAX_STATEMENTS:,} statements; shorten its loops."
            )

    def _statement(self, node: Any) -> None:
        match kind(node):
            case "BinaryExpression" if node.op.eval() == "=":
                name, value = self._name(node.lhs), self._value(node.rhs)
                if name.endswith("'") and name[:-1] in self.declared.states:
                    self.values.setdefault(name, 0.0)
                self._scope_of(name)[name], self.origins[name] = value, node
            case "FunctionCall":
                self._value(node)
            case "LocalListStatement":
                self._scopes[-1] |= {name: 0.0 for one in node.variables for name in elements(one)}
            case "IfStatement":
                self._branch([node, *node.elseifs], node.elses)
            case "FromStatement":
                first, last = self._whole(getattr(node, "from")), self._whole(node.to)
                stride = 1 if node.increment is None else max(1, self._whole(node.increment))
                for index in range(first, last + 1, stride):
                    self._scopes[-1][name_of(node.name)] = float(index)
                    self._block(node.statement_block)
            case "SolveBlock" if not self._undecided:
                self.solves.append(node)
            case "ReactionStatement" if node.op.eval() == "<->" and not self._undecided:
                self._react(node)
            case "Conserve":
                self.conserved.append((node, self._reactants(node.react), self._value(node.expr)))
            # A table only approximates the formulas that follow it.
            case "TableStatement" | "UnitState":
                pass
            case _:
                raise self.source.unsupported(node)

    def _branch(self, cases: list[Any], otherwise: Any) -> None:
        if not cases:
            return self._block(otherwise.statement_block) if otherwise else None
        condition = self._value(cases[0].condition)
        if isinstance(condition, float):
            if condition:
                return self._block(cases[0].statement_block)
            return self._branch(cases[1:], otherwise)
        scopes = [self.values, *self._scopes]
        before = [dict(scope) for scope in scopes]
        self._undecided += 1
        self._block(cases[0].statement_block)
        taken = [dict(scope) for scope in scopes]
        for scope, old in zip(scopes, before, strict=True):
            scope.clear()
            scope.update(old)
        self._branch(cases[1:], otherwise)
        self._undecided -= 1
        for scope, yes in zip(scopes, taken, strict=True):
            for name in scope | yes:
                scope[name] = term("where", condition, yes.get(name, 0.0), scope.get(name, 0.0))
        return None

    def _react(self, node: Any) -> None:
        sides = [self._reactants(one) for one in (node.reaction1, node.reaction2)]
        states = [[name for name in side if name in self.declared.states] for side in sides]
        if any(len(side) != 1 for side in states):
            raise self.source.unsupported(node)
        (start,), (end,) = states
        directions = ((start, end), node.expression1), ((end, start), node.expression2)
        for side, (pair, rate) in zip(sides, directions, strict=True):
            # A reactant that is no state, such as cai, multiplies the rate.
            ligands = [self._scope_of(name)[name] for name in side if name != pair[0]]
            flow = product([self._value(rate), *ligands])
            self.rates[pair] = term("add", self.rates.get(pair, 0.0), flow)
            self.origins[f"{pair[0]}'"] = node

    def _reactants(self, node: Any) -> list[str]:
        if kind(node) == "BinaryExpression":
            return self._reactants(node.lhs) + self._reactants(node.rhs)
        return [self._name(node.name)] * (1 if node.value is None else min(node.value.eval(), 9))

    def _name(self, node: Any) -> str:
        node = node.name if kind(node) == "VarName" else node
        match kind(node):
            case "Name":
                return name_of(node)
            case "IndexedName" if kind(node.name) == "Name":
                return f"{name_of(node.name)}[{self._whole(node.length)}]"
            case "IndexedName":
                return f"{name_of(node.name)}[{self._whole(node.length)}]'"
            case "PrimeName" if node.order.eval() == 1:
                return f"{name_of(node)}'"
        raise self.source.unsupported(node)

    def _scope_of(self, name: str) -> Scope:
        for scope in (*reversed(self._scopes), self.values):
            if name in scope:
                return scope
        raise unknown_name("variable", name, self.values)

    def _whole(self, node: Any) -> int:
        value = self._value(node)
        if not isinstance(value, float) or not abs(value) < 1e9:
            raise InputError("An index or a loop's limit varies as the model runs; make it fixed.")
        return int(value)

    def _value(self, node: Any) -> Term:
        node = unwrapped(node)
        match kind(node):
            case "Double" | "Integer" | "Float":
                return float(node.eval())
            case "DoubleUnit":
                return float(node.value.eval())
            case "VarName" | "Name":
                name = self._name(node)
                return self._scope_of(name)[name]
            case "UnaryExpression":
                inner = self._value(node.expression)
                return term("neg", inner) if node.op.eval() == "-" else call("not", inner)
            case "BinaryExpression" if (sign := node.op.eval()) != "=":
                sides = self._value(node.lhs), self._value(node.rhs)
                if sign in _OPERATIONS:
                    return term(_OPERATIONS[sign], *sides)
                return call(_FUNCTIONS[sign], *sides)
            case "FunctionCall":
                return self._call(name_of(node.name), [self._value(one) for one in node.arguments])
        raise self.source.unsupported(node)

    def _call(self, name: str, arguments: list[Term]) -> Term:
        block = self.declared.code.get(name)
        if block is None:
            return call(_FUNCTIONS.get(name, name), *arguments)
        names = [name_of(one.name) for one in getattr(block, "parameters", ())]
        if len(names) != len(arguments):
            raise InputError(f"{name} takes {len(names)} arguments; give it that many.")
        own: Scope = {name: 0.0, **dict(zip(names, arguments, strict=True))}
        outer, self._scopes = self._scopes, [own]
        self._block(block.statement_block)
        self._scopes = outer
        return own[name]
