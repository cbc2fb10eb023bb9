"""Text to terms. Python's grammar reads the text, and only arithmetic is taken from the tree."""

import ast
import functools
import math
import re
from collections.abc import Mapping

from jaxfit.errors import InputError, unknown_name
from jaxfit.models.formulas.terms import FUNCTIONS, Term, substituted, term

MAX_CHARACTERS = 10_000
_TOKEN = re.compile(
    r"(?P<number>(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)|(?P<name>[A-Za-z_]\w*)"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S)",
    re.ASCII,
)
_OPERATIONS = {
    ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow",
    ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne",
}  # fmt: skip
_ARGUMENTS = dict.fromkeys((*FUNCTIONS, "exprel", "log10"), 1)
_ARGUMENTS |= {"pow": 2, "min": 2, "max": 2, "where": 3}


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Term:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"A formula has over {MAX_CHARACTERS:,} characters; define its parts.")
    try:
        words = " ".join(map(_spelled, _TOKEN.finditer(text)))
        return _read(ast.parse(words, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        problem = "Check its brackets, and write each * and /."
    except InputError as error:
        problem = str(error)
    raise InputError(f"Cannot read the formula {text[:80]!r}. {problem}")


def filled(text: str, values: Mapping[str, Term] | None = None, /, **more: Term) -> Term:
    """A formula with terms in place of its variables."""
    return substituted(parse(text), {**(values or {}), **more})


def call(function: str, *arguments: Term) -> Term:
    """One of the functions that a formula may use, or "and", "or" or "not"."""
    match function, arguments:
        case "and", (a, b):
            return term("where", a, term("ne", b, 0.0), 0.0)
        case "or", (a, b):
            return term("where", a, 1.0, term("ne", b, 0.0))
        case "not", (a,):
            return term("eq", a, 0.0)
        case "min" | "max", (a, b):
            return term("where", term("lt" if function == "min" else "gt", a, b), a, b)
        case "log10", (a,):
            return term("div", term("log", a), math.log(10))
    if function not in _ARGUMENTS:
        raise unknown_name("function", function, _ARGUMENTS)
    if len(arguments) != _ARGUMENTS[function]:
        raise InputError(f"{function} takes {_ARGUMENTS[function]}, not {len(arguments)}, values.")
    return term(function, *arguments)


def _spelled(token: re.Match[str]) -> str:
    word = token[0]
    if token["other"]:
        raise InputError(f"Remove the character {word!r}.")
    if token["number"]:
        if not math.isfinite(float(word)):
            raise InputError(f"The number {word} is too large.")
        return repr(float(word))
    # The underscore lets a variable have the name of a keyword, such as lambda.
    return (
        f"_{word}"
        if token["name"] and word not in ("and", "or", "not")
        else word.replace("^", "**")
    )


def _read(node: ast.expr) -> Term:
    match node:
        case ast.Constant(value=float(value)):
            return value
        case ast.Name(id=name):
            return name[1:]
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return _read(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return term("neg", _read(operand))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return call("not", _read(operand))
        case ast.BinOp(left=a, op=sign, right=b) | ast.Compare(a, [sign], [b]) if (
            type(sign) in _OPERATIONS
        ):
            return term(_OPERATIONS[type(sign)], _read(a), _read(b))
        case ast.BoolOp(op=word, values=values):
            join = functools.partial(call, type(word).__name__.lower())
            return functools.reduce(join, map(_read, values))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return call(name[1:], *map(_read, arguments))
    raise SyntaxError
