import dataclasses

import numpy as np

from jaxfit import stimuli
from jaxfit.methods.auto.between import unevenness
from jaxfit.simulation.predict import predict


def family(cell, sizes):
    stimulus = stimuli.steps(sizes, start=20, stop=420, duration=450, dt=0.05)
    return predict(cell, stimulus).to_recording()


def test_a_model_that_stalls_between_two_steps_is_uneven(adapting_cell):
    recorded = family(adapting_cell, (-0.1, 0.3, 1.2))
    assert unevenness(adapting_cell, [recorded]) < 0.15
    assert unevenness(adapting_cell.with_values({"na.g": 1.0}), [recorded]) == 1


def test_steps_without_a_gap_or_of_other_shapes_say_nothing(adapting_cell):
    silent = adapting_cell.with_values({"na.g": 1.0})
    assert unevenness(silent, [family(adapting_cell, (0.0, 1.1, 1.2))]) == 0
    weak, strong = (recorded := family(adapting_cell, (0.3, 1.2))).sweeps
    ramp = dataclasses.replace(strong, current=np.linspace(0, 2.4, len(strong)))
    assert unevenness(silent, [dataclasses.replace(recorded, sweeps=(weak, ramp))]) == 0
