"""What a result amounts to, in plain words.

The headline judges the strictest evidence at hand: another recording, else the held-out part of the
data, else the fitted data. The worst of these measures decides between "well" and, in brackets,
"only in part"; anything worse is "poorly".

- Γ, over the cell's own between repeats if there are any: 0.7 or more (0.35). It is left out when
  over 80% of the spikes fall in steady steps, where a cell does not repeat its own spike times.
- The spike count: within the limit of a converged fit (within 50%, or 2).
- Level, rest and the spike's shape: within their limits (twice those).
- The error between spikes, over the data's SD there: up to 0.4, and 3 mV (0.7).
- In voltage clamp, the RMSE over the data's SD: up to 0.25 (0.6).

An error within 1.2 times the recording's noise always counts as "well". These limits are
conventions, and the scores are printed beside them. A fit that did not converge says so, whatever
its scores.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from jaxfit.analysis.agreement import LIMITS, missed, spikes_allowed
from jaxfit.report.page import Tone
from jaxfit.report.style import unit
from jaxfit.results.display import errors_are_lower_bounds
from jaxfit.results.feature_text import MEASURE_NAMES, miss_in_words
from jaxfit.results.result import Result

Scores = Mapping[str, Any]
SAMPLERS = ("nuts", "smc", "valley", "smoother")
# Γ, over the cell's own where it is known, and the error between spikes over the data's spread.
_GOOD_TIMING, _FAIR_TIMING = 0.7, 0.35
_GOOD_VOLTAGE, _FAIR_VOLTAGE = 0.4, 0.7
# A measure that misses is still fair within this many times its limit.
_FAIR_MISS = 2.0
_GOOD_CURRENT, _FAIR_CURRENT = 0.25, 0.6
_AT_NOISE, _MOSTLY = 1.2, 0.8
_TONES: tuple[Tone, ...] = ("bad", "doubtful", "good")


def verdict(result: Result, predicted: Scores | None = None) -> tuple[Tone, list[str]]:
    """A headline, and the sentences that back it. `predicted` scores another recording."""
    tone, headline = _headline(result, predicted)
    sentences = [headline, result.message, *result.scores.get("fitted", {}).get("unusual", ())]
    held_out, refitted = result.scores.get("held_out"), result.details.get("refitted_on_all")
    if comparison := _comparison(held_out):
        when = "Before a last refit on all the data, on" if refitted else "On"
        sentences.append(f"{when} a part that the fit left out, the model {comparison}")
    if comparison := _comparison(predicted):
        sentences.append(f"On the other recording, the model {comparison}")
        sentences += _doubts_on_other(predicted or {})
    elif result.converged and not held_out and not _at_noise(result):
        sentences.append("To test it on another recording, run: jaxfit report DIR --predict FILE")
    if (
        result.converged
        and not _at_noise(result)
        and _fires_under_steps(_evidence(result, predicted))
    ):
        sentences.append(
            "The cell fires under steady currents, where spike times drift from trial to trial, so "
            "the verdict goes by spike counts and not by Γ."
        )
    sentences += [_trust(result), _spare_channels(result)]
    return tone, [sentence for sentence in sentences if sentence]


def error_note(result: Result) -> str:
    """What the standard errors do and do not allow for."""
    if result.covariance is None:
        return (
            "This fit has no standard errors, so how well the data determine each value is unknown."
        )
    correlation = result.details.get("correlation_samples")
    if result.method in SAMPLERS:
        note = (
            "Values and errors are posterior means and standard deviations. They hold as far as "
            "the model and its noise describe the cell."
        )
    elif "independent_fits" in result.details:
        note = (
            "The model only approximates the cell, and channels trade places between equally good "
            "fits. So the standard errors combine the spread between sweeps, between "
            f"{result.details['independent_fits']} independent fits, and among values of nearly "
            "equal cost."
        )
    elif correlation is None:
        note = (
            "The standard errors do not allow for residuals that are correlated in time, as those "
            "of real cells are, so take them as lower bounds."
        )
    elif correlation < 1.5:
        note = "The residuals are close to white noise, as the standard errors assume."
    else:
        note = (
            f"The residuals are correlated: it takes about {correlation:,.0f} samples to be worth "
            f"one independent one. The standard errors are {correlation**0.5:.1f} times those for "
            "white noise, to allow for that."
        )
    if errors_are_lower_bounds(result):
        note += (
            " They are still lower bounds, because the model only approximates the cell: "
            "quite different values may predict it as well."
        )
    if not result.converged:
        note += " The fit did not converge, so neither values nor errors can be relied on."
    return note


def _headline(result: Result, predicted: Scores | None) -> tuple[Tone, str]:
    if result.status == "interrupted":
        return "doubtful", "The fit was interrupted, so this model is unfinished."
    if not result.converged:
        names = [MEASURE_NAMES[name] for name in missed(result.scores.get("fitted", {}))]
        why = f": it misses the cell's {_listed(names)}" if names else ""
        return "bad", f"The fit did not converge{why}. Do not rely on this model."
    scores = _evidence(result, predicted)
    tested = scores is predicted or bool(result.scores.get("held_out"))
    if result.method == "smoother":
        return "neutral", "The smoother converged."
    if _at_noise(result) and not tested:
        return "good", "The model reproduces the recording down to its noise."
    grades = _grades(scores)
    if not grades:
        return "neutral", "The fit converged."
    grade = min(grades.values())
    subject = "follows the fitted data"
    if tested:
        subject = f"predicts the {'other recording' if scores is predicted else 'held-out data'}"
    if grade == 2:
        return "good", f"The model {subject} well."
    faults = _listed([name for name, own in grades.items() if own == grade])
    return _TONES[
        grade
    ], f"The model {subject} {('poorly', 'only in part')[grade]}: it is off in {faults}."


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))


def _doubts_on_other(scores: Scores) -> list[str]:
    misses = [miss_in_words(*one) for one in missed(scores).items()]
    unusual = [f"In that recording: {sentence}" for sentence in scores.get("unusual", ())]
    return [f"There it misses the cell: {'; '.join(misses)}."] * bool(misses) + unusual


def _evidence(result: Result, predicted: Scores | None) -> Scores:
    """The strictest test at hand."""
    if predicted and _comparison(predicted):
        return predicted
    return result.scores.get("held_out") or result.scores.get("fitted") or {}


def _grades(scores: Scores) -> dict[str, int]:
    """From 0 (poor) to 2 (good), for each aspect that the data can judge."""
    grades = {}
    recorded, fired = scores.get("spikes_recorded") or 0, scores.get("spikes_predicted") or 0
    if recorded and scores.get("gamma") is not None and not _fires_under_steps(scores):
        timing = scores["gamma"] / max(scores.get("reliability") or 1.0, _FAIR_TIMING)
        grades["spike timing"] = (timing >= _FAIR_TIMING) + (timing >= _GOOD_TIMING)
    if recorded or fired:
        # Sweep by sweep, so that too many in one cannot make up for too few in another.
        each = scores.get("sweeps") or [scores]
        miss = sum(abs(one["spikes_predicted"] - one["spikes_recorded"]) for one in each)
        good, fair = spikes_allowed(recorded, fired), max(0.5 * recorded, 2)
        grades["the number of spikes"] = (miss <= fair) + (miss <= good)
    error, spread = scores.get("subthreshold_rmse"), scores.get("subthreshold_sd")
    if error is not None and spread is not None:
        floor = _AT_NOISE * (scores.get("noise") or 0.0)
        # Large steps make the spread so wide that a share of it alone would excuse any error.
        allowed = (_FAIR_VOLTAGE * spread, min(_GOOD_VOLTAGE * spread, LIMITS["level"]))
        grades["the subthreshold voltage"] = sum(error <= max(one, floor) for one in allowed)
    if scores.get("sd") is not None and scores.get("rmse") is not None:
        floor = _AT_NOISE * (scores.get("noise") or 0.0)
        limits = (max(share * scores["sd"], floor) for share in (_FAIR_CURRENT, _GOOD_CURRENT))
        grades["the current"] = sum(scores["rmse"] <= limit for limit in limits)
    for name, measure in missed(scores).items():
        if name != "count":
            fair = measure["error"] <= _FAIR_MISS * measure["limit"]
            grades[f"the {MEASURE_NAMES[name]}"] = int(fair)
    return grades


def _fires_under_steps(scores: Scores) -> bool:
    """Under a steady current nothing resets a cell's phase, so its spike times do not repeat."""
    steady = sum(row["rate_recorded"] * row["duration"] / 1e3 for row in scores.get("steps") or ())
    return bool(steady > _MOSTLY * (scores.get("spikes_recorded") or math.inf))


def _at_noise(result: Result) -> bool:
    noise = result.scores.get("fitted", {}).get("noise")
    return bool(noise and result.rmse <= _AT_NOISE * noise)


def _comparison(scores: Scores | None) -> str:
    if not scores or scores.get("rmse") is None:
        return ""
    recorded, fired = scores.get("spikes_recorded"), scores.get("spikes_predicted")
    if not recorded and not fired:
        return f"is within {scores['rmse']:.3g} {unit(scores.get('unit', 'mV'))} RMS."
    text = f"fires {fired} spike{'s' * (fired != 1)} for the cell's {recorded}"
    if scores.get("gamma") is not None:
        own = scores.get("reliability")
        against = "" if own is None else f", against {own:.2f} between the cell's own repeats"
        text += f" (Γ = {scores['gamma']:.2f}{against})"
    between = scores.get("subthreshold_rmse")
    return text + ("." if between is None else f" and is within {between:.3g} mV RMS between them.")


def _trust(result: Result) -> str:
    counts = Counter(one.trust for one in result.parameters.values() if one.free)
    if result.covariance is None or not result.converged or not counts:
        return ""
    words = {
        "good": "well determined",
        "loose": "loosely determined",
        "undetermined": "undetermined",
        "at bound": "at a bound",
        "unknown": "without an error",
    }
    parts = [f"{counts[key]} {word}" for key, word in words.items() if counts[key]]  # type: ignore[index]
    text = f"Fitted parameters: {', '.join(parts)}."
    if errors_are_lower_bounds(result):
        text += (
            " The model only approximates this cell, so their errors are lower bounds; "
            "trust its predictions more than any one value."
        )
    elif "independent_fits" in result.details:
        text += " The model only approximates this cell, so quote its findings, not these."
    return text


def _spare_channels(result: Result) -> str:
    tests = result.details.get("channels", {})
    spare = [name for name, one in tests.items() if one["needed"] is False]
    if len(spare) < 2:
        return f"These data do not need the channel {spare[0]}." if spare else ""
    return f"These data do not need the channels {', '.join(spare)}, each removed on its own."
