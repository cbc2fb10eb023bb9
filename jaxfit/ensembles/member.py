"""What is kept of one member's fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from jaxfit.errors import InputError
from jaxfit.results.result import Result


@dataclass(frozen=True)
class Member:
    index: int
    # "converged", "not_converged", or "failed" if the fit raised an error.
    status: str
    message: str = ""
    rmse: float = math.nan
    values: Mapping[str, float] = field(default_factory=dict)
    # From this member's own fit, for the free parameters.
    stderr: Mapping[str, float | None] = field(default_factory=dict)

    @classmethod
    def of(cls, index: int, result: Result) -> "Member":
        estimates = result.parameters
        return cls(
            index,
            result.status,
            "" if result.converged else result.message,
            result.rmse,
            {name: one.value for name, one in estimates.items()},
            {name: one.stderr for name, one in estimates.items() if one.free},
        )

    @classmethod
    def failed(cls, index: int, error: BaseException) -> "Member":
        return cls(index, "failed", explain(error))


def explain(error: BaseException) -> str:
    named = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(named.split())[:500]
