"""The constants of a comparison by an approximate model, each with its reason."""

from dataclasses import dataclass

from jaxfit.losses.locked.schedule import Emphasis, Locking


@dataclass(frozen=True)
class Settings:
    # Nudged enough to be smooth, so that short descents under different hypotheses compare fairly.
    locking: Locking = Locking(gain=0.1, threshold_gain=0.2, spike_gain=1.0, push=1.0)
    emphasis: Emphasis = Emphasis(
        level=(3.0, 2.0),
        near_threshold=(1.0, 1.0),
        spike=(2.0, 6.0),
        onset=(1.0, 3.0),
        timing=(0.5, 0.4),
        rate=(0.0, 0.15),
        restraint=(0.3, 0.7),
    )
    # For each recording.
    mesh_steps: int = 20_000


SETTINGS = Settings()
