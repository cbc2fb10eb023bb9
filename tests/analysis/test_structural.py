import pytest

import jaxfit
from jaxfit import InputError
from jaxfit.analysis.structural import structural_identifiability

PAPER = jaxfit.load_model("csercsik")
NUMBERS = {"m.tau": 1, "m.steady": 2, "h.tau": 3, "h.steady": 4, "g": 5}


def numbered(model, route, verdict):
    """Subsets as the digits of the paper's p1 to p5."""
    return {
        "".join(str(NUMBERS[name]) for name in one.parameters)
        for one in structural_identifiability(model)["channel"]
        if getattr(one, route) == verdict
    }


@pytest.mark.parametrize("route", ["taylor", "input_output"])
def test_the_results_of_the_papers_section_3(route):
    assert numbered(PAPER, route, "global") == {*"12345", "12", "14", "15", "23", "34", "35"}
    assert numbered(PAPER, route, "local") == {"13", "123", "134", "135"}
    assert numbered(PAPER, route, "not identifiable") >= {"24", "25", "45", "245", "12345"}


def test_the_two_local_solutions_are_the_gates_traded():
    subsets = structural_identifiability(PAPER)["channel"]
    assert len(subsets) == 31
    assert {one.solutions for one in subsets if one.taylor == "local"} == {2}


@pytest.mark.parametrize("route", ["taylor", "input_output"])
def test_unequal_powers_tell_the_gates_apart(route):
    cubed = PAPER.with_power("channel.m", 3)
    assert numbered(cubed, route, "local") == set()
    assert numbered(cubed, route, "global") >= {"13", "123", "2"}
    assert "25" in numbered(cubed, route, "not identifiable")


def test_limits():
    with pytest.raises(InputError, match="81 exponential"):
        structural_identifiability(PAPER.with_power("channel.m", 8).with_power("channel.h", 8))
    with pytest.raises(InputError, match="Unknown channel"):
        structural_identifiability(PAPER, "na")
