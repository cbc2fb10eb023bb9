"""`compare`: what changed between conditions of one cell."""

from collections.abc import Callable, Iterator, Sequence

from jaxfit.analysis.at_fit import require_current_clamp
from jaxfit.analysis.charge import Sampled, base_of
from jaxfit.comparing.comparison import Comparison
from jaxfit.comparing.exact import compare_exactly, is_exact
from jaxfit.comparing.joint import JointComparer
from jaxfit.errors import InputError
from jaxfit.fitting.fit import fit
from jaxfit.fitting.monitor import Progress
from jaxfit.fitting.prepare import ModelSource
from jaxfit.models.library.soma import is_general
from jaxfit.recordings import Recording, find_spikes
from jaxfit.results.result import Result

Condition = Result | Sampled | Recording


def compare(
    before: Condition,
    after: Condition,
    stimulus: Recording | None = None,
    *,
    repeat: Condition | None = None,
    model: ModelSource = "soma",
) -> Comparison:
    """Which currents changed between two conditions of one cell, and by how much.

    Args:
        before, after: Each a recording, a fit or an ensemble.
        stimulus: What the charges are measured under; by default that of `before`.
        repeat: A second control. What differs between it and `before` is taken as drift.
        model: What to fit, if both conditions are recordings.

    Returns:
        The change in percent of each class of current and of each channel, with 95% intervals.
    """
    return next(compare_each(before, [after], stimulus, repeat, model))


def compare_each(
    before: Condition,
    afters: Sequence[Condition],
    stimulus: Recording | None = None,
    repeat: Condition | None = None,
    model: ModelSource = "soma",
    on_progress: Callable[[Progress], None] | None = None,
) -> Iterator[Comparison]:
    """Each of `afters` against `before`, which is fitted only once."""
    others = [*afters, *[repeat] * (repeat is not None)]
    for one in (before, *others):
        _check(one)  # type: ignore[arg-type]
    fits = [base_of(one) for one in (before, *others) if one and not isinstance(one, Recording)]

    def fitted(one: Condition) -> Result | Sampled:
        if not isinstance(one, Recording):
            return one
        source = fits[0].model if fits else model
        # The general model takes its bounds from each recording.
        general = bool(fits) and is_general(fits[0].model)
        return fit(one, "soma" if general else source, on_progress=on_progress)

    if len(others) == 1 and _is_better_anchor(afters[0], before):
        afters = [fitted(afters[0])]
        fits.insert(0, anchor := base_of(afters[0]))
        if not is_exact(anchor):
            stimuli = anchor.recordings if stimulus is None else (stimulus,)
            yield JointComparer(anchor, stimuli).compare(_recordings(before), anchor_side=1)
            return
    control = fitted(before)
    fits.insert(0, anchor := base_of(control))
    stimuli = anchor.recordings if stimulus is None else (stimulus,)
    joint = drift = None
    if is_exact(anchor) and repeat is not None:
        drift = compare_exactly(control, fitted(repeat), stimuli)
    for after in afters:
        after = fitted(after) if is_exact(anchor) else after
        if is_exact(anchor) and is_exact(base_of(after)):  # type: ignore[arg-type]
            yield compare_exactly(control, after, stimuli, drift)  # type: ignore[arg-type]
            continue
        if joint is None:
            joint = JointComparer(anchor, stimuli)
            if repeat is not None:
                joint.allow_for(_recordings(repeat))
        yield joint.compare(_recordings(after))


def _is_better_anchor(after: Condition, before: Condition) -> bool:
    """A model knows no spike that its recording lacks. Otherwise a fit at hand saves time."""
    fired = [
        any(
            sweep.voltage is not None and len(find_spikes(sweep.voltage, sweep.dt))
            for recording in _recordings(one)
            for sweep in recording.sweeps
        )
        for one in (before, after)
    ]
    if fired[0] != fired[1]:
        return fired[1]
    return isinstance(before, Recording) and not isinstance(after, Recording)


def _recordings(condition: Condition) -> tuple[Recording, ...]:
    return (condition,) if isinstance(condition, Recording) else base_of(condition).recordings


def _check(condition: Condition) -> None:
    if isinstance(condition, Recording):
        if condition.clamp != "current":
            raise InputError(
                f"A comparison needs current-clamp recordings, and {condition.source or 'one'} is "
                "a voltage clamp. If it is not, set --clamp current."
            )
    elif isinstance(condition, Result) or hasattr(condition, "base"):
        require_current_clamp(base_of(condition), "A comparison")
    else:
        raise InputError(
            f"A {type(condition).__name__} cannot be compared; give a recording from jaxfit.read, "
            "a fit or an ensemble."
        )
