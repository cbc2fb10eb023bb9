"""Taking terms apart: into factors, and into a constant and a slope."""

from collections.abc import Collection

from jaxfit.models.formulas.terms import Operation, Term, parts, term, variables

_MOST_FACTORS = 64


def factors(whole: Term) -> list[Term]:
    """Terms whose product is `whole`. A divisor d is the factor 1 / d."""
    found: list[Term] = []
    waiting = [whole]
    while waiting:
        one = waiting.pop()
        match (one.name, *one.arguments) if isinstance(one, Operation) else ():
            case _ if len(found) + len(waiting) > _MOST_FACTORS:
                found.append(one)
            case "mul", a, b:
                waiting += [b, a]
            case "neg", a:
                waiting += [a, -1.0]
            case "div", a, b if a != 1.0:
                waiting += [term("div", 1.0, b), a]
            case "pow", a, float(power) if power in range(2, 9):
                waiting += [a] * int(power)
            case _:
                found.append(one)
    return found


def linear(whole: Term, names: Collection[str]) -> dict[str, Term] | None:
    """The coefficient of each of `names`, and the rest under ""; None if `whole` is not linear."""
    done: dict[Term, dict[str, Term] | None] = {}

    def split(one: Term) -> dict[str, Term] | None:
        if variables(one).isdisjoint(names):
            return {"": one}
        if not isinstance(one, Operation):
            return {str(one): 1.0}
        if one not in done:
            done[one] = combine(one)
        return done[one]

    def combine(one: Operation) -> dict[str, Term] | None:
        if choice := parts(one, "where"):
            if not variables(choice[0]).isdisjoint(names):
                return None
            head, arguments = [term(choice[0].name, *choice[0].arguments)], choice[1:]  # type: ignore[union-attr]
        else:
            head, arguments = [], one.arguments
        sides = [side for side in map(split, arguments) if side is not None]
        if len(sides) < len(arguments):
            return None
        if one.name in ("add", "sub", "neg", "where"):
            keys = dict.fromkeys(key for side in sides for key in side)
            return {key: term(one.name, *head, *(s.get(key, 0.0) for s in sides)) for key in keys}
        if one.name in ("mul", "div") and list(sides[1]) == [""]:
            return {key: term(one.name, part, sides[1][""]) for key, part in sides[0].items()}
        if one.name == "mul" and list(sides[0]) == [""]:
            return {key: term("mul", sides[0][""], part) for key, part in sides[1].items()}
        return None

    return split(whole)
