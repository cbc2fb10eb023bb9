import numpy as np
import pytest
from scipy.linalg import expm

import jaxfit
from jaxfit.simulation.predict import predict

REST, DT = -70.0, 0.05


def passive_tree(couplings, sizes, parents):
    """The model, and the matrix of dV/dt = -matrix (V - rest) + current, written out by hand."""
    leaks = 0.1 * (1 + np.arange(len(sizes) + 1))
    conductance = np.diag(leaks * [1, *sizes])
    compartments = [jaxfit.Compartment("c0", [jaxfit.Channel("leak", leaks[0], REST)], 1.0)]
    for i, (g, size, parent) in enumerate(zip(couplings, sizes, parents, strict=True), 1):
        conductance[np.ix_([i, parent], [i, parent])] += g * np.array([[1, -1], [-1, 1]])
        leak = [jaxfit.Channel("leak", leaks[i], REST)]
        own = {"coupling": g, "size": size, "parent": f"c{parent}"}
        compartments.append(jaxfit.Compartment(f"c{i}", leak, 2.0, **own))
    capacitance = np.array([1.0, *(2.0 * size for size in sizes)])
    return jaxfit.Neuron("tree", compartments), conductance / capacitance[:, None]


def check(run, model, matrix):
    time = DT * np.arange(400)
    current = np.where(time >= 1, 8.0, 0.0)
    stimulus = jaxfit.Recording((jaxfit.Sweep(DT, current, holding=0.0),), current_unit="uA/cm2")
    final = np.linalg.solve(matrix, 8.0 * np.eye(len(matrix))[0])
    exact = REST + final - expm(-matrix * np.maximum(time - 1, 0)[:, None, None]) @ final
    signals = run(model, stimulus).sweeps[0].signals
    found = np.stack([signals[f"c{i}_voltage"] for i in range(len(matrix))], axis=1)
    assert np.ptp(exact[:, 0]) > 3
    np.testing.assert_allclose(found, exact, atol=1e-4, rtol=0)


@pytest.mark.parametrize("run", [jaxfit.simulate, predict])
@pytest.mark.parametrize("coupling", [1, 10, 100, 700, 1e4])
def test_two_passive_compartments_match_the_matrix_exponential(run, coupling):
    check(run, *passive_tree([coupling], [1.5], [0]))


def test_a_branched_tree_matches_the_matrix_exponential():
    check(predict, *passive_tree([900, 2, 40], [0.3, 2, 1], [0, 1, 1]))
