"""Strides must give the bits of single steps, which a run that keeps its firings takes."""

import numpy as np
import pytest
from support import SEED, WIDE, model

import gillswarm as gs
from gillswarm import Event

EPIDEMIC = model(
    {"S": 500, "I": 5, "R": 0, "alarms": 0},
    ("S + I -> 2 I", None, "beta * (1 + 0.8 * sin(pace * time)) * S * I"),
    ("I -> R", 0.1),
    ("R -> S", None, "piecewise(0.02, time % 20 < 7, 0) * R"),
    parameters={"beta": 1e-3, "pace": 0.3},
    events=[
        Event("I >= 60", {"alarms": "alarms + 1"}, priority=1),
        Event("time > 30 and R > 100", {"beta": "beta / 2"}),
    ],
)
PLAIN = model(
    {"S": 500, "I": 5, "R": 0},
    ("S + I -> 2 I", "pace / 300"),
    ("I -> R", 0.1),
    parameters={"pace": 0},
)


@pytest.mark.parametrize(
    ("subject", "precision"),
    [
        (EPIDEMIC, "double"),
        pytest.param(EPIDEMIC, "single", marks=WIDE),
        pytest.param(PLAIN, "double", marks=WIDE),
    ],
    ids=["clocked", "single", "free"],
)
def test_equal_bits(subject, precision):
    options = {"n": 100, "seed": SEED, "device": "cpu", "precision": precision}
    options |= {"overrides": {"pace": np.geomspace(0.1, 3, 100)}, "stop_when": "R > 400"}
    for times in (80, [0, 1, 30, 30.5, 80]):
        strides = gs.simulate(subject, times, **options)
        steps = gs.simulate(subject, times, firings=True, **options)
        assert strides["stop_time"].count() > 0 and steps["firings"].median() > 500
        assert all(strides[name].equals(steps[name]) for name in strides)


def test_the_limit_on_events_is_kept_to_the_firing():
    options = {"seed": SEED, "device": "cpu", "stop_when": "X < 0"}
    decay = model({"X": 3000}, ("X ->", 1))
    assert gs.simulate(decay, [99], n=20, max_events=3001, **options)["X"].max() == 0
    with pytest.raises(gs.SimulationError, match=r"max_events = 2,?999"):
        gs.simulate(decay, [99], n=20, max_events=2999, **options)
