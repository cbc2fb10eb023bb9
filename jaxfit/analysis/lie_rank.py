"""The Lie-derivative rank test (Hermann and Krener 1977): could perfect data tell all?

The time derivatives of the voltage are its Lie derivatives, and they are its Taylor coefficients
but for factorials. Their Jacobian by states and parameters is far too ill-conditioned for
float64, so it is taken with hundreds of digits, at a generic point.
"""

import decimal
from dataclasses import dataclass
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit.analysis.power_series import Tape
from jaxfit.errors import InputError
from jaxfit.models.equations import Equations, State
from jaxfit.models.neuron import Neuron

MAX_UNKNOWNS = 50
_CORE = {"voltage": (-60.0, -45.0), "calcium": (0.1, 0.5), "electrode": (1.0, 3.0)}


@dataclass(frozen=True)
class LieRank:
    # State variables and free parameters.
    unknowns: tuple[str, ...]
    rank: int
    # For each missing rank, unknowns that can change together and leave the voltage as it is.
    confounded: tuple[tuple[str, ...], ...]

    def __str__(self) -> str:
        head = f"The Lie derivatives have rank {self.rank} of {len(self.unknowns)}"
        if not self.confounded:
            return f"{head}: perfect data would determine every state and parameter, locally."
        groups = "; nor ".join(", ".join(group) for group in self.confounded)
        return f"{head}. Even perfect data cannot determine: {groups}."


def lie_rank(
    model: Neuron, *, current_unit: str | None = None, constant_current: bool = False
) -> LieRank:
    """Test whether the first compartment's voltage determines the states and free parameters.

    The injected current is known, in `current_unit`, and varies unless `constant_current`.

    Args:
        model: Its equations, and which parameters are free.

    Returns:
        The `unknowns`, their `rank`, and for each missing rank a set that is `confounded`.
    """
    equations = Equations(model, current_unit or model.current_unit)
    used = equations.converts_current or equations.current_unit == "nA"
    free = [
        name
        for name, parameter in model.parameters.items()
        if parameter.free and (used or not (name == "area" or name.startswith("electrode.")))
    ]
    states = [*equations.core_names, *dict.fromkeys(equations.gate_names)]
    unknowns = (*states, *free)
    if len(unknowns) > MAX_UNKNOWNS:
        raise InputError(
            f"The Lie rank test takes up to {MAX_UNKNOWNS} states and free parameters, and this "
            f"model has {len(unknowns)}. Fix some parameters, or rely on the sensitivity rank."
        )
    random = np.random.default_rng(0)
    point = [random.uniform(*_CORE[name.rpartition("_")[2]]) for name in equations.core_names]
    point += list(random.uniform(0.2, 0.8, len(states) - len(point)))
    for name, one in model.parameters.items():
        point.append(one.at(random.uniform(0.3, 0.7)) if name in free else float(one.value))
    current = random.uniform(0.5, 1.0, 1 if constant_current else len(unknowns))
    n_core, lanes = len(equations.core_names), [states.index(n) for n in equations.gate_names]

    def field(flat: Array) -> Array:
        state = State(flat[:n_core], flat[np.array(lanes, dtype=int)])
        injected = [flat[-1], *[0.0] * (len(equations.sites) - 1)]
        values = equations.coefficients(flat[len(states) : -1])
        core, gates = equations.derivative(values, state, injected)  # type: ignore[arg-type]
        return jnp.concatenate([core, gates[np.array(equations.distinct_gates, dtype=int)]])

    tape = Tape(field, np.array([*point, current[0]]))
    seen = equations.observation(equations.core_names[:1])[0].nonzero()[0]
    digits = 30 + 3 * len(unknowns)

    def coefficients(moved: int | None) -> np.ndarray:
        step = Decimal(10) ** -digits
        start = [[Decimal(x) + step * (i == moved)] for i, x in enumerate(point)]
        solution = tape.solve([*start, list(map(Decimal, current))], len(unknowns) - 1)
        return np.array(solution)[seen].sum(axis=0) / step

    with decimal.localcontext(prec=2 * digits + 20):
        base = coefficients(None)
        places = [*range(len(states)), *(len(states) + equations.names.index(n) for n in free)]
        jacobian = np.array([coefficients(place) - base for place in places]).T
        groups = _dependent_columns(jacobian, Decimal(10) ** (15 - digits))
    confounded = tuple(tuple(unknowns[index] for index in group) for group in groups)
    return LieRank(unknowns, len(unknowns) - len(groups), confounded)


def _dependent_columns(matrix: np.ndarray, zero: Decimal) -> list[list[int]]:
    """Gauss-Jordan elimination. Each column without a pivot comes with those that it depends on."""
    matrix = matrix / np.abs(matrix).max(axis=1, keepdims=True).clip(min=zero)
    rows, loose, pivots = list(range(len(matrix))), list(range(matrix.shape[1])), {}
    while rows and loose:
        block = np.abs(matrix[np.ix_(rows, loose)])
        i, j = np.unravel_index(block.argmax(), block.shape)
        if block[i, j] < zero:
            break
        row, column = rows.pop(i), loose.pop(j)
        unit = matrix[row] / matrix[row, column]
        matrix = matrix - np.outer(matrix[:, column], unit)
        matrix[row], pivots[column] = unit, row
    return [
        sorted(
            [column, *(c for c, row in pivots.items() if abs(matrix[row, column]) > zero.sqrt())]
        )
        for column in loose
    ]
