"""What a user may set on a rule, and what every rule does with its bound."""

from dataclasses import FrozenInstanceError, dataclass

import numpy as np
import pytest

from relyap import InputError, relaxation
from relyap.relaxation import Fixed, Relax1, Relax2, Rule, ScaleFree, Theory1, Theory2
from relyap.states import AdiState, State

NAMES = {
    Fixed: "fixed",
    Relax1: "relax1",
    Relax2: "relax2",
    ScaleFree: "scale-free",
    Theory1: "theory1",
    Theory2: "theory2",
}
OWN = {Fixed: ["tau"], Relax1: ["delta", "radius"], Relax2: ["delta", "radius"]}
# The right-hand sides have the norms 1 and 1/8.
GALERKIN = State(None, 3, 1 / 64)
ADI = AdiState(None, 3, 1 / 64, None, None, None, 0.0)


@dataclass(frozen=True, kw_only=True)
class Given(Rule):
    bound: float

    def _bound(self, state, shift, eps):
        return self.bound


def test_the_names_are_those_of_the_reference():
    assert {kind: kind.name for kind in NAMES} == NAMES
    assert Given.name == "user"
    assert set(relaxation.__all__) == {kind.__name__ for kind in (Rule, *NAMES)}


@pytest.mark.parametrize("kind", NAMES)
def test_only_the_theoretical_rules_are_for_one_method(kind):
    every = {"adi", "radi", "rksm", "eksm"}
    assert set(kind.methods) == ({"adi"} if kind in (Theory1, Theory2) else every)


@pytest.mark.parametrize("kind", NAMES)
def test_settings_are_keywords_and_cannot_change_after_their_check(kind):
    with pytest.raises(TypeError, match="positional"):
        kind(0.01)
    with pytest.raises(FrozenInstanceError):
        kind().j_max = -1


@pytest.mark.parametrize("kind", NAMES)
def test_a_setting_must_be_a_positive_number(kind):
    for name in ["j_max", "tau_min", "tau_max", *OWN.get(kind, [])]:
        unset = [] if name in ("tau", "radius") else [None]
        for value in [0, -1, np.inf, np.nan, True, "0.01", 0.01j, *unset]:
            with pytest.raises(InputError, match=f"{name} is"):
                kind(**{name: value})


def test_the_clamp_must_be_an_interval_below_one():
    assert Fixed(tau_min=0.5, tau_max=np.float32(0.5)).tolerance(ADI, -1.0, 1e-8) == 0.5
    for settings in ({"tau_min": 0.2}, {"tau_max": 1}):
        with pytest.raises(InputError, match="tau_min ≤ tau_max < 1"):
            Fixed(**settings)


@pytest.mark.parametrize(
    ("bound", "tau"),
    [(1e-5, 1e-5), (np.inf, 0.1), (1.0, 0.1), (1e-20, 1e-12), (-1.0, 1e-12), (np.nan, 1e-12)],
)
def test_the_papers_clamp_acts_on_the_relative_tolerance(bound, tau):
    assert Given(bound=bound).tolerance(GALERKIN, -1.0, 1e-8) == tau
    assert Given(bound=bound / 8).tolerance(ADI, -1.0, 1e-8) == tau


def test_the_fixed_tolerance_is_relative_to_the_right_hand_side():
    for state in (GALERKIN, ADI):
        assert Fixed(tau=1e-5).tolerance(state, -1.0, 1e-8) == 1e-5
        assert Fixed(j_max=20).tolerance(state, -1.0, 1e-8) == 1e-8 / 20
