"""The `ode` method steps over no crossing and no pulse, and takes no noise for one."""

import math
from functools import cache

import numpy as np
import pytest
import zoo
from support import WIDE, by_kernel, model

import gillswarm as gs
from gillswarm._ensemble.engine import Engine
from gillswarm._ensemble.placement import place
from gillswarm._plan.request import make_request

ROOT_PI = math.sqrt(math.pi)
# A = 100 exp(-t), W = 100 cos(t), S settles at 50, and Z runs out at 10 / 3.
FLOWS = [
    ("A ->", 1),
    ("-> W", None, "V"),
    ("-> V", None, "-W"),
    ("-> S", 50),
    ("S ->", 1),
    ("Z ->", None, "piecewise(30, Z > 0, 0)"),
]
# How often each trigger rises by t = 10, and when it last does.
PLAIN = {
    "A == 50": (1, math.log(2)),
    "A != 50": (2, math.log(2)),
    "W < -99.9999": (2, 3 * math.pi - math.acos(0.999999)),
    "Z <= 0": (1, 10 / 3),
}
OTHERS = {
    "mod(A, 30) == 0": (3, math.log(10 / 3)),
    "floor(A) == 3": (1, math.log(25)),
    "2 * floor(A) == 7": (0, 0),
    "49.9999 < A < 50": (1, math.log(2)),
    "abs(A - 20) < 1e-4": (1, math.log(5)),
    "A == 100 * time / exp(1)": (1, 1),
    "A < 1000 * exp(-((time - 1.3) / 1e-8)^2)": (1, 1.3),
    "A - A > 0 or A * V / V > 1000": (0, 0),
    "W == 0": (3, 2.5 * math.pi),
    "Z == 0": (1, 10 / 3),
    "time > piecewise(9, A > 1, 2)": (1, math.log(100)),
    "(A < 50) != (A < 25)": (1, math.log(2)),
}
SETTLING = {
    "A <= 0": (0, 0),
    "A > 0": (1, 0),
    "S == 50": (0, 0),
    "S > 50": (1, 0),
}


@cache
def counting(*triggers):
    counters = {f"{kind}{i}": 0 for i in range(len(triggers)) for kind in ("N", "last")}
    events = [
        gs.Event(t, {f"N{i}": f"N{i} + 1", f"last{i}": "time"}) for i, t in enumerate(triggers)
    ]
    return model({"A": 100, "W": 100, "V": 0, "S": 100, "Z": 100} | counters, *FLOWS, events=events)


def assert_rises(expected, end, method="ode", **options):
    paths = by_kernel(counting(*expected), [end], method, max_events=10**6, **options)
    found = {t: (paths[f"N{i}"].item(), paths[f"last{i}"].item()) for i, t in enumerate(expected)}
    assert found == {t: (n, pytest.approx(last, rel=1e-5)) for t, (n, last) in expected.items()}


@pytest.mark.parametrize(
    "method", ["ode", pytest.param(gs.Ode(scheme="fehlberg", rtol=1e-10), marks=WIDE)]
)
def test_triggers_on_amounts(method):
    assert_rises(PLAIN, 10, method)


@WIDE
def test_other_spellings():
    assert_rises(OTHERS, 10)


@WIDE
def test_an_amount_that_settles_at_a_threshold_does_not_cross_it():
    for rtol in (1e-4, 1e-8):
        assert_rises(SETTLING, 1000, gs.Ode(rtol=rtol), overrides={"W": 0})
    for trigger in ("1e20 * A / 4 < 0.25", "log10(A) < -20"):
        assert_rises({trigger: (1, math.log(1e22))}, 55, overrides={"W": 0})


@WIDE
def test_a_small_reset_keeps_an_event_going_at_a_loose_tolerance():
    subject = model({"X": 1}, ("X -> 2 X", 1), events=[gs.Event("X >= 2", {"X": "0.995 * X"})])
    assert 1.99 <= by_kernel(subject, [2], gs.Ode(rtol=1e-3))["X"].item() <= 2


@WIDE
def test_a_pulse_is_found_wherever_it_falls_in_a_step():
    subject = model(
        {"X": 0, "Y": 0, "C": 0},
        ("-> X", None, "1 + exp(-((time - at) / 0.01)^2) / 0.01"),
        ("-> Y", None, "sin(pi * C)^1000 * (at == 37.5)"),
        ("-> C", 1),
        parameters={"at": 1},
    )
    centres = np.linspace(5, 95, 3601)
    paths = by_kernel(subject, np.arange(101), sweep={"at": centres}).isel(time=-1)
    np.testing.assert_allclose(paths["X"], 100 + ROOT_PI, rtol=1e-6)
    assert paths["Y"].max() == pytest.approx(100 * math.comb(1000, 500) / 2**1000, rel=1e-5)


def test_a_trigger_rises_once_wherever_the_legs_end():
    request = make_request(counting(*PLAIN), [10], n=1, method="ode")
    engine, states = Engine(request, place("cpu", 1)), None
    for end in (math.log(2), 0.7, math.pi, 10 / 3, 10):
        states = engine.run([end], states=states).states
    assert [states[f"N{i}"].item() for i in range(4)] == [n for n, _ in PLAIN.values()]


@WIDE
def test_stop_times_are_found_to_the_tolerance():
    rates = np.array([0, 0.5, 2, 1e6])
    decay = model({"A": 100}, ("A ->", "k"), parameters={"k": 1})
    paths = gs.simulate(decay, [0, 9], method="ode", sweep={"k": rates}, stop_when="A <= 10")
    assert np.isnan(paths["stop_time"][0])
    np.testing.assert_allclose(paths["stop_time"][1:, 0], math.log(10) / rates[1:], rtol=3e-8)
    np.testing.assert_allclose(paths["A"][:, 0, 1], [100, 10, 10, 10], rtol=1e-12)


@WIDE
def test_a_stiff_amount_is_followed_between_the_ends_of_a_step():
    """X clings to sin(t), and the ends of a long step would be right all the same."""
    subject = model({"X": 0}, ("-> X", None, "1e9 * (sin(time) - X)"))
    stop = by_kernel(subject, [100], stop_when="X >= 0.5")["stop_time"]
    assert stop.item() == pytest.approx(math.pi / 6, rel=1e-7)


@WIDE
def test_every_kind_of_event_and_timed_law():
    paths = by_kernel(zoo.CLOCKED, [0, 1, 2])
    expected = {"ramp": 22, "pulse": 5, "wave": 6, "late": 7, "gate": 1, "ticks": 4, "second": 6}
    expected |= {"start": 1, "A": 20 * math.exp(math.log(4) - 2), "fade": 30 / math.e}
    assert {name: paths[name][-1].item() for name in expected} == pytest.approx(expected, rel=1e-6)
    assert paths["dose"].values.tolist() == [0, 10, 10]


# Each law's integral from 0 to 100, where C is a species that keeps the time. No two pulses meet.
PULSES = {
    "100 * max(0, 1 - abs(time - 7.3) / 0.1)": 10,
    "1000 * exp(-((time - 17.3) / 0.001)^2)": ROOT_PI,
    "1 + time + 1000 * exp(-(time - 27.3) * (time - 27.3) / 1e-6)": 5100 + ROOT_PI,
    "1 + tanh((time - 37.3) * 1e4) - tanh((time - 37.31) * 1e4)": 100.02,
    "1e4 / (1 + ((time - 47.3) / 1e-4)^4)": math.pi / math.sqrt(2),
    "piecewise(1000, 57.3 < C < 57.301, 0)": 1,
    "1000 * max(0, 1 - abs(C - 67.3) / 0.001)": 1,
    "1000 * exp(-((C - 77.3) / 0.001)^2)": ROOT_PI,
    "100 + exp(-((C - 87.3) / 0.1)^2)": 10_000 + ROOT_PI / 10,
    "piecewise(1, C - C > 0, 2)": 200,
}


@WIDE
def test_pulses_in_laws():
    species = {f"X{i}": 0 for i in range(len(PULSES))}
    reactions = [(f"-> {name}", None, law) for name, law in zip(species, PULSES, strict=True)]
    paths = by_kernel(model(species | {"C": 0}, *reactions, ("-> C", 1)), [100], max_events=10**5)
    found = {law: paths[name].item() for name, law in zip(species, PULSES, strict=True)}
    assert found == pytest.approx(PULSES, rel=2e-6)
