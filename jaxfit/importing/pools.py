"""From the formula of calcium's rate of change to a pool."""

import numpy as np

from jaxfit.errors import InputError
from jaxfit.importing.files import tell
from jaxfit.importing.probes import rounded
from jaxfit.models.compartment import CalciumPool
from jaxfit.models.formulas.terms import Term, numbers, variables
from jaxfit.models.parameter import Parameter


def pool_of(name: str, rate: Term, initial: float | None) -> CalciumPool:
    """`rate` (uM/ms) depends on "calcium" (uM) and on the outward "current" (uA/cm2)."""

    def change(calcium: object, current: object) -> np.ndarray:
        return numbers(rate, {"calcium": calcium, "current": current})

    if others := sorted(variables(rate) - {"calcium", "current"}):
        raise InputError(
            f"The pool {name} depends on {others[0].lstrip('?@')}, but only calcium and its "
            "current may drive one. Simplify it, or write the pool in a model file."
        )
    supply = float(change(0.0, 0.0))
    decay, influx = supply - float(change(1.0, 0.0)), float(change(0.0, -1.0)) - supply
    calcium, inward = np.array([[0.02], [0.3], [40.0]]), np.array([-0.01, -3.0, -500.0])

    def holds(current: np.ndarray) -> bool:
        line = supply - decay * calcium - influx * current
        return np.allclose(change(calcium, current), line, rtol=1e-6, atol=1e-12)

    if not (holds(inward) and decay > 0 and influx >= 0 and supply >= 0):
        raise InputError(
            f"The pool {name} is not of the form dCa/dt = -influx × current + (rest - Ca) / tau. "
            "Pumps and buffers are not supported; use a pool of that form."
        )
    if not holds(-inward):
        tell(f"The pool {name} ignores outward calcium current in its file, but here it does not.")
    influx_, tau, rest = (Parameter(rounded(x)) for x in (influx, 1 / decay, supply / decay))
    start = None if initial is None or rounded(initial) == rest.value else rounded(initial)
    return CalciumPool((), influx_, tau, rest, start)
