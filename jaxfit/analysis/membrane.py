"""A model's membrane as its electrode sees it, with every gate held still.

Conductances are in µS and capacitances in nF; or per area, if the injected current is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxfit._compile import compiled
from jaxfit.models.equations import Equations, State

# In kHz. Slower, and a far dendrite counts that a recording hardly shows; faster, the pipette.
_FREQUENCY = 0.01


class Membrane(NamedTuple):
    # For each channel: its conductance, its compartment, and the factor to a whole-cell current.
    conductances: np.ndarray
    sites: np.ndarray
    factors: np.ndarray
    # For each compartment; a coupling is to its parent.
    capacitances: np.ndarray
    couplings: np.ndarray
    parents: tuple[int, ...]

    def attenuation(self, frequency: float = 0.0) -> np.ndarray:
        """Each compartment's share of a small change in the first one's voltage, at so many kHz."""
        links = np.eye(len(self.parents)) - np.eye(len(self.parents))[list(self.parents)]
        own = (
            np.bincount(self.sites, self.conductances) + 2j * np.pi * frequency * self.capacitances
        )
        matrix = np.diag(own) + links.T @ (self.couplings[:, None] * links)
        return np.r_[1.0, np.linalg.solve(matrix[1:, 1:], -matrix[1:, 0])]

    def capacitance(self, frequency: float = _FREQUENCY) -> float:
        """The imaginary part of the input admittance, over the angular frequency."""
        return float(self.capacitances @ np.abs(self.attenuation(frequency)) ** 2)

    def input_conductances(self) -> np.ndarray:
        """Each channel's part of the input conductance."""
        return self.conductances * self.attenuation().real[self.sites]


def membrane_at(equations: Equations, values: np.ndarray, state: State) -> Membrane:
    by_site, factors, capacitances, rates = jax.device_get(_parts(equations, values, state))
    sites = np.repeat(np.arange(len(by_site)), [len(one) for one in by_site])
    factors = np.array(factors, dtype=float)
    loads = factors * capacitances
    couplings = loads * np.r_[0.0, [to_parent for to_parent, _ in rates]]
    conductances = np.concatenate(by_site) * factors[sites]
    return Membrane(conductances, sites, factors[sites], loads, couplings, equations.parents)


@compiled(brief=True)
def _parts(equations: Equations, values: Array, state: State) -> tuple:
    membrane = equations.coefficients(values).membrane
    return (
        [jnp.stack(site) for site in equations.site_conductances(membrane, state)],
        equations.whole_cell_factors(membrane),
        jnp.stack(equations.site_capacitances(membrane)),
        equations.coupling_rates(membrane),
    )
