"""Laws that read the time, whose bounds an exact method computes once in a window."""

import math

import pytest
from scipy import stats
from support import AS_MEDIUM, SEED, WIDE, assert_follows, model

import gillswarm as gs
from gillswarm import Event

pytestmark = pytest.mark.parametrize(
    "method",
    [
        "direct",
        pytest.param("direct", id="blocked", marks=AS_MEDIUM),
        pytest.param("rssa-tree", marks=WIDE),
    ],
)

# Each law has another shape, and each counter has a Poisson distribution.
SHAPES = model(
    dict.fromkeys(("signs", "shut", "late", "mixed", "tuned", "sudden", "dip", "on", "gate"), 0)
    | {"X": 3, "seed": 0, "sink": 0, "dying": 40},
    ("X -> X + signs", None, "(sin(time) - 2) * (X - 5)"),
    ("X -> X + shut", None, "(time > 1) * (X - 4 + 3 * on)"),
    ("-> late", None, "minus * (1 - time) * gate"),
    ("X -> X + mixed", None, "piecewise(X, time % 1 < 0.25, X^2)"),
    ("-> tuned", None, "4 * (1 + cos(omega * time))"),
    ("-> sudden", None, "seed * exp(-((time - 1.5) / 1e-4)^2)"),
    ("dying ->", None, "time * dying"),
    ("X -> X + sink", None, "(2 + sin(time)) * (1 - leak * sink)"),
    ("X -> X + dip", None, "(X - 5) * -1e4 * (abs(time - 0.5) < 1e-4)"),
    ("seed ->", 0),
    ("gate + on + X ->", 0),
    parameters={"minus": -6, "omega": 0, "leak": 0},
    events=[
        Event("time >= 1", {"on": 1, "gate": 1, "omega": 3, "seed": 50_000}),
    ],
)


def test_laws_of_every_shape(method):
    end = gs.simulate(SHAPES, [2], n=10_000, seed=SEED, method=method)
    for name, mean in {
        "signs": 2 * (3 + math.cos(2)),
        "shut": 2,
        "dip": 4,
        "late": 3,
        "mixed": 15,
        "tuned": 12 + 4 * (math.sin(6) - math.sin(3)) / 3,
        "sudden": 5 * math.sqrt(math.pi),
    }.items():
        assert_follows(end[name], stats.poisson(mean))
    assert_follows(end["dying"], stats.binom(40, math.exp(-2)))


def test_a_law_that_a_firing_makes_negative_is_an_error(method):
    with pytest.raises(gs.SimulationError, match=r"sink' has the propensity -.*sink = 2"):
        gs.simulate(SHAPES, [2], n=40, seed=SEED, method=method, overrides={"leak": 0.7})


def test_a_window_serves_many_firings(method):
    """Stops count towards max_events. A plan for every few firings would pass this limit."""
    overrides = {"dying": 100_000}
    gs.simulate(SHAPES, [9], n=3, seed=SEED, method=method, overrides=overrides, max_events=103_000)


def test_counts_that_outgrow_a_plan_do_not_stall_the_run(method):
    """The first window is the whole run, since the pulse has nothing to act on as yet."""
    ambush = model(
        {"A": 1, "B": 0, "N": 0},
        ("A -> B", 1e3),
        ("-> N", None, "B * 1e12 * (abs(time - 1) < 2e-12)"),
    )
    paths = gs.simulate(ambush, [2], n=2000, seed=SEED, method=method)
    assert_follows(paths["N"], stats.poisson(4))


def test_a_negative_law_is_seen_in_a_state_that_lasts_only_a_moment(method):
    blips = model(
        {"X": 0, "Y": 0}, ("-> X", 0.05), ("X ->", 1000), ("-> Y", None, "X * sin(20 * time)")
    )
    with pytest.raises(gs.SimulationError, match="'-> Y' has the propensity -"):
        gs.simulate(blips, [3000], n=3, seed=SEED, method=method)


@WIDE
def test_quotients_whose_numerators_would_overflow_together(method):
    gate = "exp(5 * (time - {0})) / (1 + exp(5 * (time - {0})))".format
    hills = "exp(-time) * X^40 / (K^40 + X^40) * K^40 / (K^40 + X^40)"
    gated = model(
        {"A": 0, "B": 0, "X": 100_000},
        ("-> A", None, f"{gate(10)} * {gate(20)}"),
        ("X -> X + B", None, f"40 * {hills}"),
        ("X ->", 0),
        parameters={"K": 1e5},
    )
    end = gs.simulate(gated, [100], n=3000, seed=SEED, method=method)
    assert_follows(end["A"], stats.poisson(80))
    assert_follows(end["B"], stats.poisson(10))


@WIDE
def test_an_event_that_a_firing_triggers_changes_the_ceilings(method):
    lamp = model(
        {"fuse": 1, "glow": 0},
        ("fuse ->", 1e9),
        ("-> glow", None, "lit * (2 + cos(time))"),
        parameters={"lit": 0},
        events=[Event("fuse == 0", {"lit": 3})],
    )
    paths = gs.simulate(lamp, [2], n=3000, seed=SEED, method=method)
    assert_follows(paths["glow"], stats.poisson(3 * (4 + math.sin(2))))
