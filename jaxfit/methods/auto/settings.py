"""The constants of the predictive route, each with its reason."""

from dataclasses import dataclass

from jaxfit.losses.locked.schedule import Emphasis, Locking


@dataclass(frozen=True)
class Stage:
    name: str
    locking: Locking
    emphasis: Emphasis
    # The barrier acts as a prior: it keeps what the data do not tell near the middle of its range.
    barrier: float
    steps: int


@dataclass(frozen=True)
class Settings:
    # Nudged everywhere, the loss is smooth, and finds the spike's shape from a rough start.
    shape: Stage = Stage(
        "spike shape",
        Locking(gain=0.3, threshold_gain=0.0, spike_gain=1.5, push=1.0),
        Emphasis(
            level=(2.0, 0.8),
            near_threshold=(1.0, 1.0),
            spike=(1.0, 6.0),
            onset=(3.0, 1.5),
            timing=(0.3, 0.4),
            rate=(0.0, 0.15),
            restraint=(0.3, 0.7),
        ),
        barrier=0.35,
        steps=25,
    )
    # Next to no nudging, since a fit leans on whatever a prediction will not have. Under steps,
    # single intervals are noisy and their mean is not, so the rate outweighs the timing.
    firing: Stage = Stage(
        "firing and levels",
        Locking(gain=0.003, threshold_gain=0.04, spike_gain=0.1, push=0.4),
        Emphasis(
            level=(6.0, 6.0),
            near_threshold=(1.0, 2.0),
            spike=(2.0, 6.0),
            onset=(3.0, 1.5),
            timing=(0.5, 0.4),
            rate=(1.0, 0.15),
            restraint=(0.3, 0.7),
        ),
        barrier=0.35,
        steps=50,
    )
    # A fluctuating stimulus sets each spike's time. Its long sweeps drift, which a little nudging
    # keeps out of the timing.
    timing: Stage = Stage(
        "firing and levels",
        Locking(gain=0.03, threshold_gain=0.04, spike_gain=0.1, push=1.0),
        Emphasis(
            level=(3.0, 2.0),
            near_threshold=(1.0, 2.0),
            spike=(1.0, 6.0),
            onset=(1.0, 3.0),
            timing=(2.0, 0.4),
            rate=(0.0, 0.15),
            restraint=(0.3, 0.7),
        ),
        barrier=0.1,
        steps=25,
    )
    # In mV: the shifts of its threshold at which the free run's spikes are then counted.
    threshold_shifts: tuple[float, ...] = (0.0, 0.15, 0.3, 0.45)
    # The last stage only takes in what was held out.
    final_steps: int = 25
    # Its fit is kept unless the free run's squared errors, in units of their limits, rise by this.
    clearly_worse: float = 0.15
    # Under a fluctuating stimulus, a Γ this far below 1 counts as an error at its limit.
    gamma_shortfall: float = 0.15
    # Two steps leave a gap if their counts differ by this share of the highest. A count midway that
    # is off their mean by the second share, of at least so many spikes, is an error at its limit.
    wide_gap: float = 0.3
    uneven: float = 0.3
    fewest_between: int = 10
    # Little data has many minima, and is cheap. Starts are tried until their meshes add up to this
    # many steps, or to more while the best misses a limit. Unlike a time limit, this repeats.
    room_if_good: int = 40_000
    room_if_poor: int = 150_000
    # The general model is fitted to a step family shorter than this (ms) from several starts. The
    # clamped search need only find those, and takes this share of its usual data and steps.
    short_family: float = 15_000.0
    brief_search: float = 0.5
    # A descent has converged when its steps each gain less than this share of the cost.
    tolerance: float = 2e-3
    # Coarse steps delay a spike, and a fit would lean on that too. So a mesh is refined until it
    # has about this many steps, and a stage's iterations are cut once it has more.
    mesh_steps: int = 60_000
    # In ms. Of more than this, only the most informative parts are fitted.
    longest: float = 150_000.0
    # A cell that is driven for longer than this (ms) tires over tens of seconds, and stays so from
    # sweep to sweep. The model is of the adapted cell, so this share of such a sweep is left out.
    long_sweep: float = 20_000.0
    adapting_share: float = 1 / 3
    # Such a cell goes on tiring, so its model is set to fire this share of the fitted spikes.
    tired_share: float = 0.95
    # In mV. A sweep that starts closer than this to the model's rest is taken to start at rest.
    near_rest: float = 8.0

    # The errors rest on this many further fits. Any that the search for the best did not make are
    # rough ones: on a mesh of this many steps, with so many for the shape and then for the firing.
    rivals: int = 2
    rough_mesh_steps: int = 25_000
    rough_steps: tuple[int, int] = (15, 20)
    # A fit is no rival if its squared errors, in units of their limits, are this much higher; or,
    # being rough, if its cost is this many times as high.
    rival_margin: float = 2.0
    rough_margin: float = 1.5
    # Costs that differ by less than this share are as good as equal, given the model's own error.
    equal_cost: float = 0.01
    # The fits that each leave out a sweep raise the whole cost by at most this share between them.
    farthest_left_out: float = 0.1


SETTINGS = Settings()
