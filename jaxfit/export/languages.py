"""How NMODL and LEMS (NeuroML's expression language) spell a formula."""

import numpy as np

from jaxfit.models.formulas.printing import SIGNS, Language
from jaxfit.models.formulas.terms import COMPARISONS


def decimal(number: float) -> str:
    """Every digit, with no exponent."""
    return np.format_float_positional(number, trim="-")


NMODL = Language(SIGNS, {"abs": "fabs({})"}, repr, "-{}")
LEMS = Language(
    dict(zip(COMPARISONS, (".lt.", ".leq.", ".gt.", ".geq.", ".eq.", ".neq."), strict=True)),
    # jNeuroML cannot translate abs for NEURON.
    {"bounded_exp": "exp({})", "abs": "sqrt(({}) ^ 2)"},
    decimal,
    "0 - {}",
)
