"""The papers' approach: Hermite-Simpson collocation with a control term, by CasADi and IPOPT.

The unknowns are the seven states and the control at every sample, and then the parameters. The
constraints are linear in the states and in the vector field at each sample, so the exact Jacobian
and Hessian are assembled from one small block per sample. CasADi's own colouring of the whole
Hessian would take minutes.
"""

import os
import time

import casadi
import numpy as np
from scipy import sparse

from peers.common import (
    CALCIUM_GATES,
    CHANNELS,
    GATES,
    PER_AREA,
    Box,
    gate_curves,
    open_current,
)

STATES = 1 + len(GATES)
# At each sample: the states and the control; and their rates and the factor of the stimulus.
WIDTH = STATES + 1
# With its default barrier and push off the bounds, IPOPT loses even a nearly true start. The
# options of MUMPS are the fastest of those tried.
_SETTINGS = {
    "mu_init": 1e-6,
    "bound_push": 1e-8,
    "bound_frac": 1e-8,
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}


def ipopt(trial, largest_control=1.0, first_control=0.1, **options):
    began = time.perf_counter()
    (sweep,), box = trial.recording.sweeps, Box(trial.model)
    count = len(sweep) - 1 + len(sweep) % 2
    data = sweep.voltage[:count]
    problem, derivatives = _program(box, data, sweep.current[:count], sweep.dt)
    settings = {"max_wall_time": trial.time_limit, **_SETTINGS, **options}
    solver = casadi.nlpsol("rvlm", "ipopt", problem, {"ipopt": settings, **derivatives})
    trial.compilation.append(time.perf_counter() - began)

    def unknowns(at_each_sample, parameters):
        by_sample = np.broadcast_to(at_each_sample, (count, WIDTH))
        return np.r_[by_sample.ravel(), np.broadcast_to(parameters, len(box.names))]

    gates = _clamped_gates(box.values(box.start), data, sweep.dt)
    solution = solver(
        x0=unknowns(np.c_[data, gates, np.full(count, first_control)], box.start),
        lbx=unknowns([-150, *[0] * STATES], 0),
        ubx=unknowns([80, *[1] * len(GATES), largest_control], 1),
        lbg=0,
        ubg=0,
    )
    return box.values(solution["x"].full()[count * WIDTH :, 0].clip(0, 1))


def _clamped_gates(values, voltage, dt):
    """The first guess: the gates as the starting parameters would move them under the data."""
    steady, tau = np.array([gate_curves(values, gate, voltage, np) for gate in GATES]).swapaxes(
        0, 1
    )
    gates, level, kept = (casadi.SX.sym(name, len(GATES)) for name in ("x", "level", "kept"))
    step = casadi.Function("step", [gates, level, kept], [level + kept * (gates - level)])
    return step.mapaccum(len(voltage))(steady[:, 0], steady, np.exp(-dt / tau)).full().T


def _field(box, local, point, recorded):
    values, v = box.values(point, casadi), local[0]
    gates = {gate: local[1 + i] for i, gate in enumerate(GATES)}
    rates = [local[STATES] * (recorded - v)]
    for channel, powers in (CHANNELS | {"cat": CALCIUM_GATES}).items():
        current = open_current(values, channel, v, casadi)
        for gate, power in powers.items():
            current *= gates[f"{channel}.{gate}"] ** power
        rates[0] -= current
    for gate, opened in gates.items():
        steady, tau = gate_curves(values, gate, v, casadi)
        rates.append((steady - opened) / tau)
    return casadi.vertcat(*rates, PER_AREA / values["area"])


def _rules(current, dt):
    """Matrices that take the unknowns at each sample, and the field there, to the defects."""
    count = len(current)
    first = np.arange(0, count - 2, 2)

    def stencil(simpson, hermite):
        rows = np.repeat(np.arange(2 * len(first)), 3)
        columns = np.tile(first[:, None] + np.arange(3), 2).ravel()
        weights = np.broadcast_to(np.c_[simpson, hermite], (len(first), 6)).ravel()
        return sparse.coo_array((weights, (rows, columns)), (2 * len(first), count))

    each_state, onto_voltage = sparse.eye_array(STATES, WIDTH), np.zeros((STATES, WIDTH))
    onto_voltage[0, -1] = 1
    by_state = sparse.kron(stencil([[-1, 0, 1]], [[-0.5, 1, -0.5]]), each_state)
    by_rate = sparse.kron(stencil([[1 / 3, 4 / 3, 1 / 3]], [[0.25, 0, -0.25]]), each_state)
    # The stimulus holds between samples, so its part of each rule is exact.
    before, after, middle = current[first, None], current[first + 1, None], np.array([0, 1, 0])
    held = stencil((before + after) * middle, (before - after) / 2 * middle)
    matrices = by_state.tocsc(), (-dt * (by_rate + sparse.kron(held, onto_voltage))).tocsc()
    for matrix in matrices:
        matrix.eliminate_zeros()
    return matrices


def _program(box, data, current, dt):
    count, size = len(data), len(box.names)
    total = count * WIDTH + size
    local, point, recorded, price = (
        casadi.SX.sym(*shape) for shape in (("z", WIDTH), ("p", size), ("y", 1), ("mu", WIDTH))
    )
    field, both = _field(box, local, point, recorded), casadi.vertcat(local, point)
    slopes = casadi.jacobian(field, both)
    bends = casadi.triu(casadi.hessian(casadi.dot(price, field), both)[0])

    x = casadi.MX.sym("x", total)
    by_sample = casadi.reshape(x[: count * WIDTH], WIDTH, count)

    def at_each_sample(output, prices=0):
        listed = casadi.vertcat(*output.nonzeros())
        one = casadi.Function("one", [local, point, recorded, price], [listed], {"cse": True})
        every = one.map(count, "thread", os.cpu_count())
        return casadi.vec(every(by_sample, x[count * WIDTH :], data[None], prices))

    def placed(index):
        """Where each sample's own indices fall among all the unknowns."""
        index, sample = np.array(index), np.arange(count)[:, None]
        return np.where(index < WIDTH, sample * WIDTH + index, total - size - WIDTH + index).ravel()

    by_state, by_rate = _rules(current, dt)
    defects = _constant(by_state) @ casadi.vec(by_sample) + _constant(by_rate) @ at_each_sample(
        field
    )
    cost = (casadi.sumsqr(by_sample[0, :] - data[None]) + casadi.sumsqr(by_sample[STATES, :])) / 2

    rows, columns = slopes.sparsity().get_triplet()
    spread, linear = by_rate[:, placed(rows)].tocoo(), by_state.tocoo()
    jacobian = _assembled(
        (by_state.shape[0], total),
        (np.r_[spread.row, linear.row], np.r_[placed(columns)[spread.col], linear.col]),
        sparse.block_diag([_picking(spread), linear.data[:, None]]),
        casadi.vertcat(at_each_sample(slopes), 1),
    )

    weight, prices = casadi.MX.sym("weight"), casadi.MX.sym("prices", by_state.shape[0])
    by_field = casadi.reshape(_constant(by_rate.T) @ prices, WIDTH, count)
    squared = placed([0, STATES])
    places = tuple(np.r_[placed(index), squared] for index in bends.sparsity().get_triplet())
    hessian = _assembled(
        (total, total),
        places,
        sparse.block_diag([sparse.eye_array(count * bends.nnz()), np.ones((len(squared), 1))]),
        casadi.vertcat(at_each_sample(bends, by_field), weight),
    )
    none = casadi.MX.sym("none", 0)
    derivatives = {
        "jac_g": casadi.Function("jac_g", [x, none], [defects, jacobian]),
        "hess_lag": casadi.Function("hess_lag", [x, none, weight, prices], [hessian]),
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    return {"x": x, "f": cost, "g": defects}, derivatives


def _picking(matrix):
    """A row for each entry of `matrix`, holding that entry alone in its column."""
    return sparse.coo_array(
        (matrix.data, (np.arange(matrix.nnz), matrix.col)), (matrix.nnz, matrix.shape[1])
    )


def _assembled(shape, places, terms, inputs):
    """The sparse matrix in which each element of `terms @ inputs` is added at its place."""
    distinct, slots = np.unique(
        places[1].astype(np.int64) * shape[0] + places[0], return_inverse=True
    )
    adding = sparse.coo_array((np.ones(len(slots)), (slots, np.arange(len(slots)))))
    starts = np.searchsorted(distinct // shape[0], np.arange(shape[1] + 1))
    pattern = casadi.Sparsity(*shape, starts.tolist(), (distinct % shape[0]).tolist())
    return casadi.sparsity_cast(_constant(adding @ terms) @ inputs, pattern)


def _constant(matrix):
    return casadi.DM(sparse.csc_matrix(matrix).sorted_indices())
