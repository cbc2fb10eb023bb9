"""Collocation rules, the banded solve and meshes, against closed forms and dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxfit.losses.all_states.banded import BandedSystem
from jaxfit.losses.all_states.collocation import step_weights
from jaxfit.losses.all_states.links import Rows, chain
from jaxfit.losses.grids.sampling import Trace
from jaxfit.losses.grids.strided import rough_mesh, threshold_mesh


@pytest.mark.parametrize(
    ("rule", "whole", "each"), [("hermite-simpson", 4, 3), ("boole-hermite", 6, 3)]
)
def test_rules_are_exact_up_to_their_degree(rule, whole, each):
    weights = step_weights(rule)
    time = np.arange(weights.shape[1], dtype=float)
    for degree in range(1, whole + 2):
        defects = np.diff(time**degree) - weights @ (degree * time ** (degree - 1))
        assert (abs(defects.sum()) < 1e-9) == (degree <= whole)
        assert (abs(defects).max() < 1e-9) == (degree <= each)


@settings(max_examples=20)
@given(st.integers(1, 3), st.integers(1, 4), st.integers(2, 7), st.integers(0, 100))
def test_banded_elimination_matches_dense_least_squares(nodes, width, links, seed):
    random, stride = np.random.default_rng(seed), nodes * width
    rows, n_free = 2 * (stride + width) + 3, 3
    residual = random.normal(size=(links, rows))
    by_states = random.normal(size=(links, rows, stride + width))
    by_point = random.normal(size=(links, rows - 2, n_free))
    dense = np.zeros((links, rows, links * stride + width + n_free))
    dense[:, :-2, -n_free:] = by_point
    for link in range(links):
        dense[link, :, link * stride : (link + 1) * stride + width] = by_states[link]
    dense = dense.reshape(links * rows, -1)
    expected = np.linalg.lstsq(dense, -residual.ravel())[0]

    pages = [
        (stride * at.start, Rows(residual[at], by_states[at], by_point[at].copy))
        for at in (slice(0, 1), slice(1, None))
    ]
    system = BandedSystem(pages, stride, links * stride + width)
    step, reduced = system.solve(), system.reduced()
    change = np.linalg.solve(reduced.curvature, -reduced.gradient)
    np.testing.assert_allclose(np.r_[step + reduced.response @ change, change], expected, atol=1e-5)
    moved = residual.ravel() + dense[:, :-n_free] @ step
    np.testing.assert_allclose(np.concatenate(reduced.residuals).ravel(), moved, atol=1e-9)


def _trace(dt, count, jump):
    time = dt * np.arange(count)
    voltage = -70 + 90 * np.exp(-(((time - time[count // 2]) / 0.6) ** 2))
    current = 1.0 + (np.arange(count) >= jump)
    return Trace(dt, current[:, None], voltage[:, None], np.ones((count, 1)), np.zeros(1))


@settings(max_examples=30)
@given(
    st.sampled_from([0.01, 0.02, 0.05, 0.1]),
    st.integers(200, 400),
    st.integers(1, 190),
    st.sampled_from([1, 2, 4]),
    st.integers(1, 8),
)
def test_meshes_come_in_equal_groups_and_keep_the_stimulus(dt, count, jump, group, stride):
    trace = _trace(dt, count, jump)
    for mesh in (threshold_mesh(trace, 0.025, -60, stride, group), rough_mesh(trace, 0.025, group)):
        assert mesh.dt.sum() == pytest.approx(dt * (count - 1))
        assert np.ptp(mesh.dt.reshape(-1, group), axis=1).max() < 1e-12
        assert np.ptp(mesh.injected.reshape(-1, group), axis=1).max() < 1e-9
        assert mesh.dt @ mesh.injected[:, 0] == pytest.approx(dt * trace.injected[:-1].sum())
        used = mesh.weight[:, 0] > 0
        samples = np.rint(mesh.position[1:][used]).astype(int)
        np.testing.assert_allclose(mesh.target[used], trace.observed[samples], atol=1e-6)


def test_threshold_mesh_keeps_every_sample_of_a_spike_and_every_fourth_elsewhere():
    trace = _trace(0.02, 1001, 0)
    mesh = threshold_mesh(trace, 0.025, threshold=-63, stride=4)
    assert set(np.flatnonzero(trace.observed[:, 0] > -62)) <= set(mesh.position)
    np.testing.assert_allclose(mesh.dt[:100], 0.08)
    assert len(threshold_mesh(trace, 0.025).dt) == 1000


def test_sweeps_are_joined_by_an_empty_link():
    meshes = [threshold_mesh(_trace(0.02, count, 0), 0.025) for count in (21, 31)]
    links, firsts = chain(meshes, 8)
    assert firsts.tolist() == [0, 4]
    assert np.count_nonzero(links.dt, axis=1).tolist() == [8, 8, 4, 0, 8, 8, 8, 6]
