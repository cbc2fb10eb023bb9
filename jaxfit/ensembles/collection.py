"""The members of an ensemble together, and their statistics."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxfit._files import PathLike
from jaxfit.ensembles import storage
from jaxfit.ensembles.member import Member
from jaxfit.ensembles.records import write_table
from jaxfit.ensembles.variations import Variation
from jaxfit.errors import InputError
from jaxfit.results.result import Result, load


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """Fits of one cell. Arrays have a column for each of `names`, and leave out every member
    that did not converge."""

    base: Result
    variation: Variation
    members: tuple[Member, ...]

    @functools.cached_property
    def names(self) -> list[str]:
        return self.base.free

    @property
    def converged(self) -> list[Member]:
        return [member for member in self.members if member.status == "converged"]

    @functools.cached_property
    def values(self) -> np.ndarray:
        return self._gather("values")

    @functools.cached_property
    def stderr(self) -> np.ndarray:
        """Each member's own standard errors."""
        return self._gather("stderr")

    @property
    def mean(self) -> np.ndarray:
        return self._sample().mean(axis=0)

    @property
    def sd(self) -> np.ndarray:
        return self._sample().std(axis=0, ddof=1)

    @property
    def covariance(self) -> np.ndarray:
        return np.atleast_2d(np.cov(self._sample().T))

    @property
    def relative_covariance(self) -> np.ndarray:
        """Of each parameter over its mean, so that all are free of units."""
        size = np.where(self.mean == 0, 1.0, np.abs(self.mean))
        return self.covariance / np.outer(size, size)

    @property
    def correlation(self) -> np.ndarray:
        spread = np.where(self.sd > 0, self.sd, np.inf)
        return self.covariance / np.outer(spread, spread)

    @property
    def spectrum(self) -> np.ndarray:
        """The eigenvalues of `relative_covariance` that the members can resolve, largest first."""
        sizes = np.linalg.eigvalsh(self.relative_covariance)[::-1]
        return sizes[: len(self.values) - 1].clip(min=0)

    def write_csv(self, path: PathLike) -> None:
        """One row for each member, whatever its status."""
        windows = self.variation.kind == "windows"
        first = self.base.recordings[0].sweeps[0].start
        rows: list[dict[str, Any]] = [
            {
                **member.values,
                **{f"{name}_stderr": error for name, error in member.stderr.items()},
                "member": member.index,
                "seed": self.variation.seed_of(member.index),
                "window_start_ms": round(first + member.index * self.variation.stride, 9),
                "status": member.status,
                "rmse": member.rmse,
                "message": member.message,
            }
            for member in self.members
        ]
        columns = ["member", "window_start_ms" if windows else "seed", "status", "rmse"]
        columns += [*self.base.model.parameters, *(f"{name}_stderr" for name in self.names)]
        write_table(Path(path), rows, [*columns, "message"])

    def __repr__(self) -> str:
        return (
            f"<Ensemble of {self.base.model.name}: {len(self.converged)} of "
            f"{self.variation.count} {self.variation} converged>"
        )

    def _gather(self, field: str) -> np.ndarray:
        rows = [[getattr(one, field).get(name) for name in self.names] for one in self.converged]
        return np.array(rows, dtype=float).reshape(-1, len(self.names))

    def _sample(self) -> np.ndarray:
        if len(self.values) < 2:
            raise InputError(
                f"Statistics need two converged members, and this ensemble has {len(self.values)}. "
                "See each member's message, or add members."
            )
        return self.values


def load_ensemble(directory: PathLike) -> Ensemble:
    """Read the members that `ensemble` has saved in a folder so far.

    Returns:
        An `Ensemble`.
    """
    folder = Path(directory)
    variation = storage.read_variation(folder)
    members = storage.read_members(folder, variation.count)
    return Ensemble(load(folder), variation, tuple(members.values()))
