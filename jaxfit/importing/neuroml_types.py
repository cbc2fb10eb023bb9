"""NeuroML's standard types: each variable as a formula in SI, or as a path such as child/name."""

_SHAPES = {
    "Exp": "rate * exp((v - midpoint) / scale)",
    "Sigmoid": "rate / (1 + exp((midpoint - v) / scale))",
    "ExpLinear": "rate / exprel((midpoint - v) / scale)",
}
_WARMING = "q10Factor ^ ((temperature - experimentalTemp) / 10)"
_SCALE = {"rateScale": "q10Settings[*]/q10"}
_RATES = _SCALE | {
    "alpha": "forwardRate/r",
    "beta": "reverseRate/r",
    "inf": "alpha / (alpha + beta)",
    "tau": "1 / ((alpha + beta) * rateScale)",
}
_STEADY = {"inf": "steadyState/x"}
_TIME = {"unscaled": "timeCourse/t", "tau": "unscaled / rateScale"}
_RELAXING = "(restingConc - concentration) / decayConstant"

GATES = {
    "gateHHrates": _RATES,
    "gateHHratesTau": _RATES | _TIME,
    "gateHHratesInf": _RATES | _STEADY,
    "gateHHratesTauInf": _RATES | _STEADY | _TIME,
    "gateHHtauInf": _SCALE | _STEADY | _TIME,
    "gateHHInstantaneous": _STEADY,
    "subGate": _STEADY | _TIME,
    "gateFractional": _SCALE,
    "gateKS": _SCALE,
}
CHANNELS = ("ionChannel", "ionChannelHH", "ionChannelPassive", "ionChannelKS", "ionChannelVShift")
STANDARD: dict[str, dict[str, str]] = {
    **{f"HH{name}Rate": {"r": shape} for name, shape in _SHAPES.items()},
    **{f"HH{name}Variable": {"x": shape} for name, shape in _SHAPES.items()},
    **GATES,
    **{name: {} for name in CHANNELS},
    "fixedTimeCourse": {"t": "tau"},
    "q10Fixed": {"q10": "fixedQ10"},
    "q10ExpTemp": {"q10": _WARMING},
    "q10ConductanceScaling": {"factor": _WARMING},
    "forwardTransition": {"rf": "rate/r", "rr": "0"},
    "reverseTransition": {"rf": "0", "rr": "rate/r"},
    "tauInfTransition": {
        **_STEADY,
        "time": "timeCourse/t",
        "rf": "inf / time",
        "rr": "(1 - inf) / time",
    },
    "vHalfTransition": {
        "energy": "z * (v - vHalf) / 0.0253",
        "rf": "1 / (tau * exp(-gamma * energy) + tauMin)",
        "rr": "1 / (tau * exp((1 - gamma) * energy) + tauMin)",
    },
    "fixedFactorConcentrationModel": {
        "change": f"iCa / surfaceArea * rho + {_RELAXING}",
    },
    # The shell is that of a sphere with the compartment's area.
    "decayingPoolConcentrationModel": {
        "radius": "sqrt(surfaceArea / (4 * 3.14159))",
        "shell": "4 / 3 * 3.14159 * (radius ^ 3 - (radius - shellThickness) ^ 3)",
        "change": f"iCa / (2 * 96485.3 * shell) + {_RELAXING}",
    },
}
DIMENSIONS = {
    **dict.fromkeys(("midpoint", "scale", "vHalf", "vShift"), "voltage"),
    **dict.fromkeys(("tau", "tauMin", "decayConstant"), "time"),
    **dict.fromkeys(("fixedQ10", "q10Factor", "z", "gamma", "instances"), "none"),
    "rate": "per_time",
    "experimentalTemp": "temperature",
    "restingConc": "concentration",
    "shellThickness": "length",
    "rho": "rho_factor",
}
