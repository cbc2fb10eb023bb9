"""Section III B of Wells et al. (2023): 41 windows of the RVLM twin, fitted by wrong models."""

import dataclasses

import numpy as np
from support import rvlm_twin, table

import jaxfit
from jaxfit import Channel, Gate, Parameter, Tanh, charges, ensemble

# Their Table II: the mean, and the SD over it in percent, for ErrM1 and for ErrM2.
PUBLISHED = {
    "leak.g": (0.4679, 0.1104, 0.4712, 0.2812),
    "nat.g": (40.68, 2.794, 19.21, 1.260),
    "nat.reversal": (46.07, 1.535, 60.0, 0.0),
    "nat.m.v_half": (-37.81, 0.1669, -35.20, 0.3431),
    "nat.m.width": (8.090, 0.0476, 5.256, 0.0778),
    "nat.m.tau_min": (0.0920, 1.681, 0.0257, 0.0425),
    "k.g": (4.379, 0.2335, 3.046, 0.0981),
    "k.reversal": (-113.9, 8.812, -118.8, 7.529),
    "hcn.g": (0.1499, 1.1751, 0.1396, 2.080),
    "hcn.z.tau_min": (4.107, 43.81, 4.742, 38.13),
    "cat.q.tau_min": (2.126, 35.76, 4.318, 46.99),
    "cat.q.tau_amp": (27.97, 32.26, 51.12, 42.38),
    "cat.r.tau_amp": (358.8, 30.43, 287.2, 36.73),
}


def a_channel():
    """The paper gives no bounds for it; these are typical of A-type channels."""

    def gate(name, v_half, width, tau_min, tau_amp):
        times = (Parameter(None, bounds, "log") for bounds in (tau_min, tau_amp))
        voltages = (Parameter(None, bounds) for bounds in (v_half, width, (5, 40)))
        return Gate(name, Tanh(*voltages, *times))

    opening = gate("a", (-60, -10), (5, 40), (0.05, 5), (0.1, 20))
    closing = gate("b", (-90, -50), (-30, -5), (1, 50), (1, 200))
    return Channel("ka", Parameter(None, (1e-4, 10), "log"), "k.reversal", [opening, closing])


def variants():
    rvlm = jaxfit.load_model("rvlm")
    return {
        "RVLM": rvlm,
        "ErrM1": rvlm.with_power("nat.m", 2),
        "ErrM2": rvlm.with_power("nat.m", 1),
        "ErrM3": rvlm.with_channel(a_channel()),
        "ErrM4": rvlm.with_power("nat.m", 2).with_channel(a_channel()),
    }


def true_charges(twin):
    model = jaxfit.load_model("rvlm")
    return judged(charges(jaxfit.Result(model, "none", "converged", "", 0.0, (twin,))))


def judged(found):
    """Charge per spike; but for HCN, which flows between spikes, that of the whole trace."""
    return found.per_spike | {"hcn": found.total["hcn"]}


def summary_row(name, study, truth):
    found = judged(charges(study))
    scatter = 100 * (study.sd / abs(study.mean))[[not n.startswith("ka.") for n in study.names]]
    return (
        name,
        f"{len(study.converged)}/{len(study.members)}",
        float(np.median([member.rmse for member in study.converged])),
        f"{np.median(scatter):.2g}, {scatter.max():.2g}",
        *(
            f"{100 * (found[c].value / truth[c].value - 1):+.2f} ± "
            f"{100 * found[c].error / found[c].value:.2f}"
            for c in ("nat", "k", "hcn")
        ),
        f"{found['ka'].value:.2g} ± {found['ka'].error:.2g}" if "ka" in found else "",
        ", ".join(f"{size:.1e}" for size in study.spectrum[[0, 4, 9, 19]]),
        float(np.exp(np.log(study.spectrum[:30]).mean())),
    )


def parameter_rows(studies):
    true = jaxfit.load_model("rvlm").values
    for name, published in PUBLISHED.items():
        row = [name, f"{true[name]:.4g}"]
        for variant, theirs in (("ErrM1", published[:2]), ("ErrM2", published[2:])):
            study = studies[variant]
            mean, sd = (of[study.names.index(name)] for of in (study.mean, study.sd))
            row += [f"{a:.4g} ({b:.2g}%)" for a, b in ((mean, 100 * sd / abs(mean)), theirs)]
        yield row


def windows():
    twin = rvlm_twin(0, 280)
    truth = true_charges(twin)
    studies = {
        name: ensemble(twin, model, windows=(200, 2), method="rpda")
        for name, model in variants().items()
    }
    errors = [f"{channel} charge: error ± SD, %" for channel in ("Na", "K", "HCN")]
    headings = ["Model", "Converged", "RMSE", "SD of parameters: median, worst, %", *errors]
    headings += ["A charge", "Eigenvalues 1, 5, 10, 20", "Geometric mean of 30"]
    yield from table(headings, (summary_row(*named, truth) for named in studies.items()))
    headings = ["Parameter", "True", "ErrM1", "ErrM1, published", "ErrM2", "ErrM2, published"]
    yield from table(headings, parameter_rows(studies))
    yield {f"True {name} charge": one.value for name, one in truth.items()}


def deeper_steps():
    """HCN's charge as the twin's hyperpolarizing steps are made stronger, over five windows."""
    given, models = rvlm_twin(0, 280), variants()
    for factor in (1, 2, 4, 8):
        (sweep,) = given.sweeps
        current = np.where(sweep.current < 0, factor, 1) * sweep.current
        stimulus = dataclasses.replace(given, sweeps=[dataclasses.replace(sweep, current=current)])
        run = jaxfit.simulate(models["RVLM"], stimulus, solver="tsit5", tolerance=1e-9)
        twin = run.to_recording()
        true = true_charges(twin)["hcn"].value
        row = {
            "Factor": factor,
            "Lowest voltage (mV)": float(run.voltage.min()),
            "HCN open, mean (%)": 100 * float(run.gates["hcn.z"].mean()),
            "True charge": true,
        }
        for name in ("ErrM1", "ErrM2"):
            study = ensemble(twin, models[name], windows=(200, 20), method="rpda")
            found = judged(charges(study))["hcn"]
            row[f"{name} (%)"] = (
                f"{100 * (found.value / true - 1):+.0f} ± {100 * found.error / true:.0f}"
            )
            row[f"{name} hcn.g"] = study.mean[study.names.index("hcn.g")]
        yield row


STUDIES = {"windows": windows, "deeper_steps": deeper_steps}
