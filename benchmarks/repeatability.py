"""Whether findings, "good" parameters and drug effects are found again.

It reuses the fits of step_families.py that are in the folder JAXFIT_SHEETS, so empty that first.
"""

import json
import math

import family_scores as families
from step_families import SHEETS, fit_command, warm_cache
from support import DATA, JAXFIT, run_process

import jaxfit

EFFECTS = ("reduced", "increased")
# The class of each block, and the block in percent.
BLOCKS = {
    "regular_sodium": ("sodium", -30),
    "regular_kdr": ("repolarizing", -50),
    "regular_m": ("slow_outward", -70),
    "regular_leak": ("passive", -40),
    "pyramid_sodium": ("sodium", -30),
    "pyramid_kv3": ("repolarizing", -50),
    "pyramid_sk": ("slow_outward", -70),
    "pyramid_h": ("sag", -70),
}


def fit_folder(name, *arguments):
    if not (SHEETS / name / "result.json").exists():
        fit_command(name, *arguments)
    return SHEETS / name


def half_fits(name):
    return [
        fit_folder(
            f"{name}-{tag}", DATA / families.FAMILIES[name], "--sweeps", ",".join(map(str, own))
        )
        for tag, own in zip(("0", "others"), families.split(name), strict=True)
    ]


def half_width(finding):
    """In mV, or else as a share of the value."""
    if finding.low is None or finding.high is None:
        return math.inf
    return (finding.high - finding.low) / 2 / (1 if finding.unit == "mV" else finding.value)


def findings_agree(first, second):
    """Stricter than overlap: the difference is within the two intervals added in quadrature."""
    low, high = sorted((first, second), key=lambda one: one.value)
    return high.value - low.value <= math.hypot(low.high - low.value, high.value - high.low)


def halves():
    """Only findings with closed intervals in both halves count."""
    for name in families.REAL:
        first, second = both = [jaxfit.load(folder) for folder in half_fits(name)]
        closed = [{k for k, v in one.findings.items() if half_width(v) < math.inf} for one in both]
        shared = closed[0] & closed[1]
        apart = [k for k in shared if not findings_agree(first.findings[k], second.findings[k])]
        pairs = [(one, second.parameters[key]) for key, one in first.parameters.items()]
        good = [(a, b) for a, b in pairs if "good" in (a.trust, b.trust)]
        narrow = [
            sum(half_width(v) < (3 if v.unit == "mV" else 0.25) for v in one.findings.values())
            for one in both
        ]
        yield {
            "Cell": name,
            "Findings": len(shared),
            "Agree": len(shared) - len(apart),
            "Good in either": len(good),
            "Of those, agree": sum(
                abs(a.value - b.value) <= 1.96 * math.hypot(a.stderr, b.stderr) for a, b in good
            ),
            "Narrow, first": narrow[0],
            "Narrow, second": narrow[1],
            "Apart": ", ".join(sorted(apart)),
        }


def compared(before, after):
    run = run_process(*JAXFIT, "compare", before, after, "--json", cache=warm_cache())
    found = json.loads(run.stdout)
    changes = found["classes"] | found["channels"]
    return found, {name: one for name, one in changes.items() if one["verdict"] in EFFECTS}, run


def control(cell):
    return fit_folder(f"{cell}-all", DATA / "blocks" / f"{cell}_control.npz")


def untreated_pairs():
    for name in families.REAL:
        yield f"{name}, halves", *half_fits(name)
    runs = sorted((DATA / "recordings" / "repeats").glob("*.abf"))
    for first, second in ((0, 1), (0, 2), (1, 2)):
        before = fit_folder(f"{runs[first].stem}-all", runs[first])
        yield f"repeats, runs {first} and {second}", before, runs[second]
    for cell in families.SIMULATED:
        yield f"{cell}, repeat", control(cell), DATA / "blocks" / f"{cell}_repeat.npz"


def untreated():
    for name, before, after in untreated_pairs():
        found, effects, run = compared(before, after)
        said = {"Effects": ", ".join(effects) or "none", "Message": found["message"]}
        yield {"Pair": name, **said, "Seconds": run.seconds}


def blocks():
    for name, (kind, true) in BLOCKS.items():
        found, effects, run = compared(control(name.split("_")[0]), DATA / "blocks" / f"{name}.npz")
        own = found["classes"][kind]
        yield {
            "Recording": name,
            "Blocked": f"{kind} {true:+}%",
            "Main": found["main"],
            **{key.split("_")[0].title(): own[key] for key in own},
            "Other effects": ", ".join(one for one in effects if one != kind) or "none",
            "Seconds": run.seconds,
        }


STUDIES = {study.__name__: study for study in (halves, untreated, blocks)}
