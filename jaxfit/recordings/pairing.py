"""Looking for a better source in the file when the response does not answer the usual one."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

from jaxfit.errors import InputError
from jaxfit.recordings.assembling import Assembler
from jaxfit.recordings.channels import Channel
from jaxfit.recordings.choosing import candidates
from jaxfit.recordings.guard import Guard
from jaxfit.recordings.recording import Recording

# A cell that moves this many times more than another is the one that gets the current.
_DRIVEN_OVER_COUPLED = 5.0


class _Pairing:
    def __init__(self, assembler: Assembler, recording: Recording) -> None:
        self.assembler, self.recording, self.guard = assembler, recording, Guard(recording)

    @cached_property
    def gain(self) -> float:
        return self.guard.gain

    @property
    def answers(self) -> bool:
        return self.gain > 0 and self.guard.mismatch is None


def best_pairing(usual: Assembler, recording: Recording) -> tuple[Assembler, Recording]:
    """The usual choice of channels, unless another one clearly makes more sense."""
    cells, stimuli = _cells(usual), _stimuli(usual)
    if (
        usual.response is None
        or usual.response.site
        or (len(cells), stimuli) == (1, [usual.stimulus])
    ):
        return usual, recording
    first = _Pairing(usual, recording)
    is_free = usual.options.response_channel is None
    if first.answers:
        # A neighbour answers too, through a synapse, a gap junction or the wiring.
        is_open = is_free and len(cells) > 1 and usual.clamp == "current"
        stimuli = [usual.stimulus] if is_open else []
    for stimulus in stimuli:
        tried = [found for cell in cells if (found := _tried(first, cell, stimulus))]
        best = max(tried, key=lambda each: each.gain, default=first)
        if best is first or not (is_free or best.assembler.response is usual.response):
            continue
        if best.answers and (not first.answers or best.gain > _DRIVEN_OVER_COUPLED * first.gain):
            best.assembler.notes.insert(0, _explanation(first, best))
            return best.assembler, best.recording
    return usual, recording


def _cells(usual: Assembler) -> list[Channel | None]:
    quantity = str(usual.response and usual.response.quantity)
    found = candidates(usual.series, quantity, usual.options)
    return [*found] if usual.response in found else [usual.response]


def _stimuli(usual: Assembler) -> list[Channel | None]:
    """The usual stimulus, and then the file's others unless the user has chosen."""
    options, series = usual.options, usual.series
    if usual.supplied or options.steps is not None or options.stimulus_channel is not None:
        return [usual.stimulus]
    commands = [each for each in series.channels if each.command and each.quantity == usual.clamp]
    others = commands + candidates(series, usual.clamp, options) + series.spares
    return [usual.stimulus, *(one for one in others if one is not usual.stimulus and one.varies)]


def _tried(first: _Pairing, cell: Channel | None, stimulus: Channel | None) -> _Pairing | None:
    usual = first.assembler
    if cell is usual.response and stimulus is usual.stimulus:
        return first
    # A channel that cannot be read is no better source.
    with suppress(InputError):
        other = replace(usual, notes=[], response=cell, stimulus=stimulus)
        return _Pairing(other, other.build(has_response=True))
    return None


def _explanation(first: _Pairing, best: _Pairing) -> str:
    old, new = first.assembler, best.assembler
    source = best.recording.stimulus_source
    if new.response is not old.response:
        return (
            f"{new.response} is taken as the response, because it answers the stimulus, {source}, "
            f"far better than {old.response}. --response-channel chooses another."
        )
    rejected = first.recording.stimulus_source
    instead = f" and not {rejected}" if rejected else ""
    return (
        f"The stimulus is taken from {source}, because {new.response} answers that{instead}. "
        "--stimulus-channel chooses another."
    )
