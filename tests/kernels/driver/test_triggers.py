"""One crossing is one firing, an equality fires at each solution, and NaN stalls no clock."""

import math
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
from support import SEED, model

import gillswarm as gs
from gillswarm._model.bounds import bounds
from gillswarm._model.evaluate import Evaluator, evaluate
from gillswarm._model.slopes import slope_of
from gillswarm._model.text import parse
from gillswarm._model.timing import END, START, WINDOW
from gillswarm._plan.request import make_request

TIMES = [1, 2, 19.99]  # outputs that fall on crossings must hide none

# How often each trigger rises. A = B = 0 throughout.
COMMON = {
    "time / (1 + time) > 0.94": 1,
    "time^2 == 2": 1,
    "A / (A + B) > exp(-time)": 0,
}
PERIODIC = {"mod(time, period) == 0": 200}
SIBLINGS = {
    "slow": {
        "not (time / (1 + time) > 0.93)": 1,
        "(1000 + time) / (1001 + time) > 0.99901": 1,
        "1 - exp(-0.01 * time) > 0.05 and A == 0": 1,
        "floor(100 * time / (1 + time)) >= 94": 1,
        "(A + 1) * time > 0.94 * (1 + time)": 1,
    },
    "again": {
        "mod(time, 2) < 1": 10,
        "mod(time, 4) > 0": 5,
        "mod(floor(time), 2) == 1": 10,
        "cos(time) < 1": 4,
        "1 + max(0, 1 - abs(time - 7) * 1e3) + max(0, 1 - abs(time - 9) * 1e3) > 1": 2,
    },
    "mod": {
        "time % 3.3 == 0": 7,
        "mod(time, 3.3) == 0.3": 6,
        "mod(time, 3.3) <= 0": 7,
        "ceil(time / 3.3) == time / 3.3": 7,
        "mod(time, 4) == 0 and time > 8": 2,
    },
    "equal": {
        "2 * time == 1": 1,
        "time^2 != 2": 2,
        "sin(time) == 0": 7,
        "sin(time)^2 == 0": 7,
        "cos(time) == 1": 4,
        "tan(time) == 1": 7,  # and not at its poles
        "time == 5": 1,
        "floor(time) == 3": 1,
    },
    "touching": {"abs(sin(time / 3)) <= 0": 3, "(time^2 - 2)^2 > 0": 2},
    "undefined": {
        "A / (A + B) != exp(-time)": 1,
        "time * A / (A + B) < 1": 0,
        "sqrt(time - 5) < 1": 1,
        "log(time - 5) < 0": 1,
        "time - time > 0": 0,
        "time / time > 1": 0,
        "sin(time)^2 + cos(time)^2 >= 1": 1,
    },
}
TOO_FINE = {"slow", "again", "equal", "undefined"}  # for single precision
KERNELS = {
    "direct": {"device": "cpu"},
    "table": {"device": "cpu", "method": "next-reaction"},
    "leaping": {"device": "cpu", "method": "tau-leaping"},
    "single": {"device": "cpu", "precision": "single"},
}
ENGINES = KERNELS | {"reference": {"device": "reference"}, "ode": None}
ENGINES["ode-kernel"] = {"device": "cpu", "method": "ode"}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@cache
def counting(*triggers):
    """N0, N1... count the firings, while a reaction stops the clock at random moments too."""
    counters = [f"N{i}" for i in range(len(triggers))]
    return model(
        dict.fromkeys(["A", "B", "X", *counters], 0),
        ("-> X", 1),
        parameters={"period": 0.1},
        events=[gs.Event(t, {n: f"{n} + 1"}) for t, n in zip(triggers, counters, strict=True)],
    )


def assert_firings(expected, engine, times=TIMES, **overrides):
    subject, options = counting(*expected), ENGINES[engine]
    if options is None:
        result = gs.solve_ode(subject, times, overrides=overrides)
    else:
        options = options | {"n": 3, "seed": SEED, "max_events": 10**5, "threads": 1}
        result = gs.simulate(subject, times, overrides=overrides, **options)
    found = {t: set(np.ravel(result[f"N{i}"][..., -1]).tolist()) for i, t in enumerate(expected)}
    assert found == {trigger: {count} for trigger, count in expected.items()}


@pytest.mark.parametrize("engine", ["direct", slow("table"), slow("leaping"), slow("ode-kernel")])
def test_the_kernels_fire_once_for_each_crossing(engine):
    assert_firings(COMMON | PERIODIC, engine)


@pytest.mark.slow
def test_single_precision_fires_once_for_each_crossing():
    expected = {"time / (1 + time) > 0.94": 1, "time^2 == 2": 1} | PERIODIC
    assert_firings(expected, "single", [19.99])  # an output on a crossing would call for double


@pytest.mark.parametrize("engine", ["reference", "ode"])
def test_numpy_fires_once_for_each_crossing(engine):
    assert_firings(COMMON | dict.fromkeys(PERIODIC, 3), engine, period=7.7)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["reference", "ode"])
def test_numpy_misses_no_period(engine):
    assert_firings(dict.fromkeys(PERIODIC, 50), engine, [4.99])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["direct", "single", "reference", "ode", "ode-kernel"])
@pytest.mark.parametrize("name", SIBLINGS)
def test_other_spellings(name, engine):
    with falls_back() if engine == "single" and name in TOO_FINE else nullcontext():
        assert_firings(SIBLINGS[name], engine)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["direct", "reference", "ode"])
def test_equalities_that_are_solved_at_one_moment_hold_together(engine):
    end, tenths = (99.95, 1000) if engine == "direct" else (0.75, 8)
    expected = {
        "mod(time, 0.1) == 0 and mod(time, 0.3) == 0": math.ceil(tenths / 3),
        "mod(time, 0.1) == 0 and mod(time, 0.7) != 0": tenths - math.ceil(tenths / 7),
    }
    assert_firings(expected, engine, [end])


def test_an_equality_on_a_countdown_holds_once_in_each_period():
    assert_firings({"mod(10.1 - time, 0.7) == 0": 14}, "direct", [9.95])


def falls_back():
    return pytest.warns(gs.GillswarmWarning, match="uses double precision")


def precision_for(law=1, trigger="A > 0", **options):
    subject = model(
        {"A": 0},
        ("-> A", None, law),
        parameters={"width": 1},
        events=[gs.Event(trigger, {"A": 0})],
    )
    return make_request(subject, [2410], n=1, precision="single", **options).experiment.precision


@pytest.mark.parametrize(
    "case",
    [
        {"trigger": "mod(time, 24) > 23.9999"},
        {"trigger": "sin(time)^2 + cos(time)^2 >= 1"},
        {"trigger": "(1e5 + time) / (100001 + time) > 0.9999901"},
        {"law": "piecewise(1e3, 5 < mod(time, 24) < 5.0001, 0)"},
        {"law": "piecewise(1, mod(time, 24) < width, 0)", "sweep": {"width": [2, 1e-4, 1]}},
        {"law": "(1 + A) * exp(-((time - 2000.3) / 1e-5)^2)"},
    ],
    ids=str,
)
def test_what_is_too_fine_for_single_precision_runs_in_double(case):
    with falls_back():
        assert precision_for(**case) == "double"


@pytest.mark.parametrize(
    "case",
    [
        {"trigger": "mod(time, 24) == 8"},
        {"trigger": "0 > 3 * sin(time / 10) + 1"},
        {"law": "piecewise(1, abs(mod(time, 24) - 12) < width, 0)"},
        {"law": "(1 + A) * (1 + sin(time)) * exp(-((time - 2000) / 10)^2)"},
        {"law": "1 + tanh((time - 2000) * 1e6)"},
    ],
    ids=str,
)
def test_ordinary_schedules_stay_in_single_precision(case):
    assert precision_for(**case) == "single"


@pytest.mark.parametrize("device", ["cpu", slow("reference")])
def test_a_law_is_refused_where_it_has_no_value_but_not_where_its_bounds_have_none(device):
    law = "(time - time)^0.5 + sqrt(last - time) * 0"
    subject = model({"X": 0}, ("-> X", None, law), parameters={"last": 9})
    options = {"device": device, "seed": SEED, "max_events": 3000}
    assert gs.simulate(subject, [2], **options)["X"].item() == 0
    with pytest.raises(gs.SimulationError, match=r"At time 1\.00.*nan"):
        gs.simulate(subject, [2], overrides={"last": 1}, **options)


@pytest.mark.slow
@pytest.mark.gpu
def test_the_gpu_gives_the_same_bits(monkeypatch):
    from gillswarm._devices import batch

    monkeypatch.setattr(batch, "FIRST_BUDGET", 5)  # launches end amid a blur
    monkeypatch.setattr(batch, "MOST_BUDGET", 37)
    options = {"n": 3, "seed": SEED}
    subject = counting("time / (1 + time) > 0.94", "2 * time == 1")
    ours, theirs = (gs.simulate(subject, TIMES, device=d, **options) for d in ("cuda", "cpu"))
    assert ours.equals(theirs) and (ours["N0"][:, -1] == 1).all()


@pytest.mark.parametrize("device", ["cpu", "reference"])
def test_a_run_stops_at_an_equality_and_nan_in_a_law_is_false(device):
    law = "piecewise(1e6, A / (A + B) > exp(-time), 0)"
    subject = model({"A": 0, "B": 0, "X": 0}, ("-> X", None, law))
    paths = gs.simulate(subject, 9, stop_when="time^2 == 2", device=device, max_events=500)
    assert paths["stop_time"].item() == pytest.approx(math.sqrt(2), rel=1e-15)
    assert not paths["X"].any()


def test_an_equality_that_a_number_solves_holds_at_that_number():
    event = gs.Event("mod(time, 2) == 1", {"when": "time"})
    subject = model({"X": 0}, parameters={"when": 0}, events=[event])
    assert gs.solve_ode(subject, [1, 4], observe="when")["when"].values.tolist() == [1, 3]


def timed(text):
    """Outside a model, the time is a call."""
    return parse(text.replace("time", "time()"))


@pytest.mark.parametrize(
    "side",
    [
        "time + nan",
        "max(time, nan)",
        "min(nan, time)",
        "time * zero / zero",
        "sqrt(time - 5)",
        "log(time - 5)",
        "asin(time + 1)",
        "(time - 5)^0.5",
        "piecewise(time, time > 5)",
    ],
)
def test_bounds_settle_a_comparison_with_nan(side):
    values = {"nan": math.nan, "zero": 0.0, START.name: 1.0, END.name: 2.0}
    for op in ("<", "<=", ">", ">=", "==", "!="):
        for text, truth in ((f"{side} {op} 1", op == "!="), (f"not (1 {op} {side})", op != "!=")):
            assert Evaluator(bounds([timed(text)], WINDOW)[0])(values) == [truth, truth], text


@pytest.mark.parametrize("side", ["sqrt(time - 5)", "log(time - 5)", "(time - 5)^0.5"])
def test_bounds_leave_open_a_comparison_that_is_nan_in_part(side):
    ends = Evaluator(bounds([timed(f"{side} < 9")], WINDOW)[0])
    assert ends({START.name: 4.0, END.name: 6.0}) == [0, 1]


def test_slopes_match_differences():
    functions = "exp log log10 sqrt abs sin cos tan asin acos atan sinh cosh tanh asinh atanh"
    texts = [f"{name}(time^2 / 2)" for name in functions.split()]
    texts += ["acosh(2 + time)", "-time^time", "time / (1 + time)", "time * exp(time) * 3"]
    texts += ["max(time, 1 - time) + min(2 * time, 1)", "mod(3 * time, 1)", "if(time > 1, 0, time)"]
    for tree in map(timed, texts):
        difference = (evaluate(tree, {}, 0.7 + 1e-6) - evaluate(tree, {}, 0.7 - 1e-6)) / 2e-6
        assert evaluate(slope_of(tree), {}, 0.7) == pytest.approx(difference, rel=1e-7), tree
