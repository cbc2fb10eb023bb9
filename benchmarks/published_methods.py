"""The published methods on the RVLM twin: accuracy, success rates, noise and adaptive sampling."""

import numpy as np
from support import RVLM_CLEAN, rvlm_case, rvlm_twin, table, within, worst_error

import jaxfit
from jaxfit.losses.grids.strided import threshold_mesh
from jaxfit.losses.problem import LONGEST_STEP, Problem
from jaxfit.methods.published.adaptive_sampling import without_skipped_samples

TRUTH = jaxfit.load_model("rvlm")
# In percent.
TOLERANCE = 0.1
DEFAULTS = {
    **{
        name: {"method": name} for name in ("rpda", "multiple-shooting", "variational", "annealing")
    },
    "boole-hermite": {"method": "variational", "rule": "boole-hermite"},
}
# The runs from random starts sample adaptively, which halves their cost.
ADAPTIVE = {"threshold": -50}
# A run that has found the right minimum needs far fewer steps in its last stage than this.
BRIEF = ADAPTIVE | {"steps": 10}
RATED = {
    "shooting": {"steps": 50},
    "rpda": ADAPTIVE,
    "multiple-shooting": BRIEF,
    "variational": BRIEF,
    "annealing": BRIEF | {"growth": 100},
}
ONCE = {"method": "rpda", "search": False, "restarts": 0, **ADAPTIVE}
SLOW = ("hcn.z.tau_min", "hcn.z.tau_amp", "cat.r.tau_min", "cat.r.tau_amp")


def escape():
    """Noise regularization, from the local minimum of the first random start that ends in one."""
    twin = rvlm_twin()
    fits = (jaxfit.fit(twin, "rvlm", start="random", seed=seed, **ONCE) for seed in range(50))
    trapped = next(one for one in fits if one.converged and worst_error(one, TRUTH) > TOLERANCE)
    for name in trapped.free:
        if abs(trapped.model.values[name] / TRUTH.values[name] - 1) > 0.2:
            yield {
                "Parameter": name,
                "Trapped": trapped.model.values[name],
                "True": TRUTH.values[name],
            }

    def row(label, **noise):
        # Long blocks from the outset, so that nothing but the noise can move the solution.
        result = jaxfit.fit(twin, "rvlm", start=trapped, block=2048, **ONCE, **noise)
        sweeps = result.details.get("noise_sweeps", ())
        jumps = [f"{one['jump_amplitude']:.3g}" for one in sweeps if one["kept"]]
        return label, result.rmse, worst_error(result, TRUTH), ", ".join(jumps)

    rows = [row("no noise"), *(row(f"draw {n}", noise_amplitude=0.5, seed=n) for n in range(9))]
    yield from table(("Run", "RMSE (mV)", "Worst parameter (%)", "Useful jumps at (mV)"), rows)


def sampling():
    """Standard errors with every sample of 200 ms, over those with as many adaptive samples."""
    problem = Problem(TRUTH, jaxfit.read(RVLM_CLEAN))
    trace, samples = problem.traces[0], 10_000

    def errors(threshold: float | None, stride: int) -> tuple[float, np.ndarray]:
        end = round(threshold_mesh(trace, LONGEST_STEP, threshold, stride).position[samples])
        segment = threshold_mesh(trace.cut(0, end + 1), LONGEST_STEP, threshold, stride)
        loss = problem.loss([without_skipped_samples(segment)]).with_setting(substeps=1)
        information = np.asarray(loss.linearize(loss.start(TRUTH)).curvature) * samples / 2
        # The last unknown is the drift current, which is held at zero.
        in_box = 0.25 * np.sqrt(np.diag(np.linalg.inv(information[:-1, :-1])))
        return end * trace.dt, in_box[: len(loss.names)]

    names = [problem.equations.names[index] for index in problem.space.free]
    _, uniform = errors(None, 1)

    def rows():
        for threshold, stride in ((-65, 2), (-65, 4), (-63, 4), (-50, 4), (-50, 8)):
            window, adaptive = errors(threshold, stride)
            factors = dict(zip(names, (uniform / adaptive).tolist(), strict=True))
            spread = float(np.median(uniform / adaptive)), min(factors.values())
            yield threshold, stride, window, *(factors[name] for name in SLOW), *spread

    yield from table(("Threshold", "Stride", "Window (ms)", *SLOW, "Median", "Least"), rows())


PROBLEMS = {
    "middle": lambda seed: rvlm_case(start="mid", correct=within(TOLERANCE)),
    "random": lambda seed: rvlm_case(correct=within(TOLERANCE)),
}
ESTIMATORS = {
    **DEFAULTS,
    **{f"{name}+search": {"method": name, **options} for name, options in RATED.items()},
    **{f"{name}-alone": {"method": name, "search": False, **more} for name, more in RATED.items()},
    "rpda-once": ONCE,
    "rpda-once+noise": ONCE | {"noise_amplitude": 0.5},
}
STUDIES = {"escape": escape, "sampling": sampling}
SEEDS = 1


def applies(problem, estimator):
    return (problem == "middle") == (estimator in DEFAULTS)
