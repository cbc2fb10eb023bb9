"""Choosing between channels, on a linear loss whose answer is known."""

import numpy as np

from jaxfit.analysis.current_classes import channel_roles
from jaxfit.comparing.differences import Difference
from jaxfit.comparing.hypotheses import Hypotheses
from jaxfit.comparing.joint_loss import JointLoss
from jaxfit.models.equations import Equations, value_vector
from jaxfit.optimize.objective import Linearization

HOMES = {"na": "sodium", "ca": "sodium", "km": "slow_outward", "sk": "slow_outward"}
# What each channel does to three residuals. Less calcium looks just like less SK.
EFFECTS = 20 * np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 0]]).T


def account_of_block(channel):
    blocked = 0.5 - 0.2 * (np.array(list(HOMES)) == channel)

    class Linear(JointLoss):
        shared, start, own_cost = 0, np.full(4, 0.5), 1.0

        def linearize(self, point):
            miss = EFFECTS @ (point - blocked)
            return Linearization(1 + miss @ miss, 2 * miss @ EFFECTS, 2 * EFFECTS.T @ EFFECTS)

    listed = [Difference("conductance", name, (f"{name}.g",), 4.0, True) for name in HOMES]
    tried = Hypotheses(Linear((), listed, 0), HOMES, by_channel=True)
    return tried, tried.account(0.15)


def test_a_channel_with_an_effect_of_its_own_is_named():
    tried, account = account_of_block("km")
    assert (account.classes, tried.single_channel(account)[0]) == (("slow_outward",), "km")


def test_two_channels_with_one_effect_are_both_suspects():
    _, account = account_of_block("sk")
    assert account.classes == ()
    assert {word for word in account.message.split() if word in HOMES} == {"sk", "ca"}


def test_a_channel_gated_by_calcium_is_neither_leak_nor_sag(every_part):
    equations = Equations(every_part, "nA")
    roles = channel_roles(equations, np.asarray(value_vector(every_part)))
    assert np.array(equations.channel_names)[roles.passive].tolist() == ["leak", "dendrite.leak"]
    assert not roles.sag.any()
