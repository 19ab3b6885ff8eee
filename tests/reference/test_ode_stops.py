"""`solve_until`: the ODE with a stop condition."""

import math

import numpy as np
import pytest
from support import model

import gillswarm as gs
from gillswarm._model.model import record_of
from gillswarm._reference import ode_rates
from gillswarm._reference.ode import solve_until

TIMES = np.array([0.0, 1, 2, 4])


def decay(*events):
    return record_of(model({"A": 100}, ("A ->", "k"), parameters={"k": 1}, events=events))


def until(record, condition, **overrides):
    observed = [record.read(text, "") for text in ("A", "A + time")]
    return solve_until(record, TIMES, observed, overrides, condition and record.read(condition, ""))


@pytest.mark.parametrize(
    ("condition", "moment"),
    [
        (None, math.nan),
        ("A < 1", math.nan),
        ("A < 25", math.log(4)),
        ("A == 25", math.log(4)),
        ("24.9999 < A < 25", math.log(4)),
        ("floor(30 / A)", math.log(10 / 3)),
        ("A >= 100", 0),
        ("time >= 2", 2),
        ("time >= 4", 4),
        ("time > 4", math.nan),
        ("time^2 == 2", math.sqrt(2)),
        ("time > 3 and A < 25", 3),
    ],
)
def test_the_state_is_held_from_the_stop_but_the_time_goes_on(condition, moment):
    table, stop_time = until(decay(), condition)
    assert stop_time == pytest.approx(moment, rel=1e-7, nan_ok=True)
    amounts = 100 * np.exp(-np.fmin(TIMES, moment))
    np.testing.assert_allclose(table, [amounts, amounts + TIMES], rtol=1e-7)


@pytest.mark.parametrize(
    ("trigger", "new", "condition", "moment", "last"),
    [
        ("time >= 0", 10, "A > 50", math.nan, 10 * math.exp(-4)),
        ("time >= 1", 500, "A > 200", 1, 500),
        ("time >= 1", 500, "time >= 1", 1, 500),
        ("time >= 2", 500, "time >= 1", 1, 100 / math.e),
        ("A < 5", 100, "A < 5", math.nan, 2000 * math.exp(-4)),
        ("A == 5", 100, "A == 5", math.nan, 2000 * math.exp(-4)),
    ],
)
def test_the_condition_is_looked_at_after_the_events(trigger, new, condition, moment, last):
    table, stop_time = until(decay(gs.Event(trigger, {"A": new})), condition)
    assert (stop_time, table[0, -1]) == pytest.approx((moment, last), rel=1e-6, nan_ok=True)


def test_what_holds_only_within_a_cascade_stops_nothing():
    events = gs.Event("time >= 1", {"A": 500}), gs.Event("A > 400", {"A": 1})
    table, stop_time = until(decay(*events), "A > 200")
    assert math.isnan(stop_time)
    assert table[0, -1] == pytest.approx(math.exp(-3))


def test_other_overrides_reuse_the_tape(monkeypatch):
    record = decay()
    assert until(record, "A < 25")[1] == pytest.approx(math.log(4))
    monkeypatch.delattr(ode_rates, "Tape")
    assert until(record, "A < 25", k=2, A=200)[1] == pytest.approx(math.log(8) / 2)
