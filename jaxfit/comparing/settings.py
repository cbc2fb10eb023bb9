"""The constants of a comparison by an approximate model, each with its reason."""

from dataclasses import dataclass

from jaxfit.losses.locked.schedule import Emphasis, Locking

# Nudged enough to be smooth, so that short descents under different hypotheses compare fairly.
# Spikes are held firmly, or an error on the upstroke would be charged to the currents that follow.
_LOCKING = Locking(gain=0.2, threshold_gain=0.4, spike_gain=8.0, push=1.0)
_EMPHASIS = Emphasis(
    level=(3.0, 2.0),
    near_threshold=(1.0, 1.0),
    spike=(2.0, 6.0),
    onset=(1.0, 3.0),
    timing=(0.5, 0.4),
    rate=(0.0, 0.15),
    restraint=(0.3, 0.7),
)


@dataclass(frozen=True)
class Settings:
    """A gain is a fall in the logarithm of the cost, from that with drift alone."""

    locking: Locking = _LOCKING
    emphasis: Emphasis = _EMPHASIS
    # For each recording.
    mesh_steps: int = 20_000
    # In ms: how much of the stimulus sorts the channels' charge into classes.
    excerpt: float = 2000.0
    # Of a descent from the fit, and of one that starts at another hypothesis's minimum.
    first_steps: int = 15
    later_steps: int = 10
    # Where single channels are named, descents may take this many times the steps. Channels of one
    # class part only as the shared parameters settle, far along a valley.
    channel_patience: int = 4
    # So many hypotheses of a kind are fitted: those whose gain is forecast to be highest.
    tried: int = 3

    # An untreated cell gains less than this between recordings. With a repeated control, an effect
    # must also gain this many times what the repeat does.
    least_gain: float = 0.15
    over_repeat: float = 2.0
    # Drift, once refitted from another minimum, does not fall short of its own by this much.
    beyond_doubt: float = 0.7
    # A hypothesis leads if it gains this much more than the next; or this share of less than 1.
    clear_lead: float = 0.1
    # A second class must add this share of the first's gain, since any freedom takes up some of
    # the model's error. A shift in gating has more freedom, so it must lead by this much.
    second_class: float = 0.5
    gating_lead: float = 0.12
    # One channel is enough if it has this share of its class's gain.
    enough: float = 0.8
    # Conductances leave the change unexplained if the cost is still this many times the fit's own.
    unexplained: float = 2.0
    # No cell's capacitance changes by this factor.
    other_size: float = 1.25

    # Costs that differ by less than this share are as good as equal, given the model's own error.
    equal_cost: float = 0.02
    # The model's channels are not the cell's, so the size of an effect is known only to within this
    # factor of its logarithm: a block of 50% to between 33 and 69%.
    size_error: float = 1.7
    # The standard deviation of the logarithm of any class's charge between two recordings.
    drift: float = 0.06


SETTINGS = Settings()
