"""The samples in a result: as arrays, as ArviZ data, and as convergence diagnostics."""

import warnings
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from jaxfit.errors import InputError, import_extra
from jaxfit.results.result import Result


def arrays_under(result: Result, folder: str) -> dict[str, np.ndarray]:
    """The result's arrays named "folder/NAME", by NAME."""
    prefix = f"{folder}/"
    return {k.removeprefix(prefix): v for k, v in result.arrays.items() if k.startswith(prefix)}


def to_arviz(result: Result) -> Any:
    """The samples of `nuts`, `smc`, `valley` or `smoother`, with their statistics, for ArviZ.

    A sampled parameter's `value` and `stderr` are the mean and standard deviation of its samples.
    The rest is in `result.arrays`:

    - `samples/NAME`: chains by draws, for noise levels and initial states too.
    - `sample_stats/NAME`: the same for the statistics of `nuts`, under ArviZ's names.
    - `predictive/SWEEP`: the 5th, 50th and 95th percentiles at each sample; from `kalman` too.
    - `states/SWEEP/NAME`: from `smoother`, the mean and deviation at each sample. Gates are half a
      step behind.
    - `paths/NAME`, `path_time` and `effective_particles`: the course of `smoother` through the
      data.

    `result.details` has `r_hat`, `ess` and `diagnostics` (`nuts`, `smc`), `divergences` (`nuts`),
    `log_evidence` (`smc`, `smoother`), `log_likelihood` (`kalman`) and `noise` (`smoother`,
    `kalman`).

    Returns:
        An ArviZ dataset whose posterior has each parameter in its own unit.
    """
    posterior, stats = arrays_under(result, "samples"), arrays_under(result, "sample_stats")
    if not posterior:
        raise InputError(
            "This result has no samples; fit some parameters by nuts, smc or smoother to get them."
        )
    arviz = import_arviz()
    groups = {"posterior": posterior} | ({"sample_stats": stats} if stats else {})
    # ArviZ 1 takes the groups as one mapping.
    data = arviz.from_dict(**groups) if arviz.__version__ < "1" else arviz.from_dict(groups)
    if "log_evidence" in result.details:
        data.posterior.attrs["log_evidence"] = result.details["log_evidence"]
    return data


def diagnose(samples: Mapping[str, np.ndarray]) -> dict[str, dict[str, float]]:
    """Rank-normalized split R-hat and bulk effective sample size, of (chains, draws) arrays."""
    arviz = import_arviz()

    def of(draws: np.ndarray) -> dict[str, float]:
        if not np.ptp(draws, axis=1).all():
            return {"r_hat": np.inf, "ess": 1.0}
        # ArviZ wants two chains; the halves of a single one show whether it drifts.
        chains = draws if len(draws) > 1 else draws[0, draws.shape[1] % 2 :].reshape(2, -1)
        with np.errstate(all="ignore"):
            r_hat = np.nan_to_num(arviz.rhat(chains), nan=np.inf, posinf=np.inf)
            return {"r_hat": float(r_hat), "ess": float(np.nan_to_num(arviz.ess(chains), nan=1))}

    return {name: of(draws) for name, draws in samples.items()}


def import_arviz() -> ModuleType:
    with warnings.catch_warnings():
        # It announces its next version on import.
        warnings.simplefilter("ignore", FutureWarning)
        return import_extra("arviz", "bayes", "Diagnosing samples")
