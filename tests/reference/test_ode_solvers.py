"""Stiff and large models, where LSODA alone would not do."""

import math

import numpy as np
import pytest
from scipy import stats
from support import model

import gillswarm as gs
from gillswarm._reference import ode, ode_course, ode_linear

WATCHED = [gs.Event("A + B < 1.99", {"when": "time"})]


@pytest.mark.parametrize("events", [[], WATCHED], ids=["at once", "step by step"])
@pytest.mark.parametrize("fast", [3e6, 1e13], ids=["crawls", "fails"])
def test_a_start_with_fast_reactions_in_balance(fast, events, monkeypatch):
    monkeypatch.setattr(ode, "_MOST_STEPS", 5000)
    reactions = ("A <-> B", (fast, fast)), ("B ->", 1e-3)
    subject = model({"A": 1, "B": 1, "when": 0}, *reactions, events=events)
    solution = gs.solve_ode(subject, [5, 20, 50])
    np.testing.assert_allclose(solution["A"], np.exp(-solution["time"] / 2000), rtol=1e-7)
    when = -2000 * math.log(0.995) if events else 0
    assert solution["when"][-1].item() == pytest.approx(when, rel=1e-5)


def test_a_restart_with_fast_reactions_in_balance(monkeypatch):
    monkeypatch.setattr(ode, "_MOST_STEPS", 10_000)
    ticks = [gs.Event(f"time >= {moment}", {"N": "N + 1"}) for moment in (10, 20, 30, 40)]
    subject = model({"A": 1, "B": 0, "N": 0}, ("A -> B", 0.01), ("B ->", 1e5), events=ticks)
    end = gs.solve_ode(subject, [50])
    assert end["B"].item() == pytest.approx(math.exp(-0.5) * 0.01 / (1e5 - 0.01), rel=1e-6)


def test_an_event_averts_an_explosion_that_the_solver_has_run_ahead_into():
    event = gs.Event("X < 0.01", {"X": 1, "N": "N + 1"})
    subject = model(
        {"X": 1, "N": 0}, ("X ->", None, "1 + 0 * log(1.01 + N - time)"), events=[event]
    )
    assert gs.solve_ode(subject, [1.5])["X"].item() == pytest.approx(0.49)


def test_outputs_change_no_step():
    subject = model({"A": 1, "B": 0}, ("A -> B", 3), ("2 B -> A", 1))
    few, many = (gs.solve_ode(subject, times)["A"] for times in ([2], [1e-9, 0.3, 2]))
    assert few[-1].item() == many[-1].item()


def chain(length):
    """Of conversions at rate 1, each through a short-lived form: the shares are Poisson's."""
    species = {f"{form}{i}": 0 for i in range(length + 1) for form in "AB"} | {"A0": 1, "when": 0}
    slow = [(f"A{i} -> B{i}", 1) for i in range(length)]
    fast = [(f"B{i} -> A{i + 1}", 1e9) for i in range(length)]
    return model(species, *slow, *fast, events=[gs.Event("A0 < 0.5", {"when": "time"})])


@pytest.mark.parametrize("iterations", [12, pytest.param(1, marks=pytest.mark.wide)])
def test_a_large_network_keeps_its_jacobian_sparse(iterations, monkeypatch):
    monkeypatch.delattr(ode_course.Course, "_dense_jacobian")
    monkeypatch.setattr(ode_linear, "_MOST_ITERATIONS", iterations)
    end = gs.solve_ode(chain(160), [2], rtol=1e-6, atol=1e-9)
    shares = [end[f"A{i}"].item() for i in range(12)]
    assert shares == pytest.approx(stats.poisson.pmf(range(12), 2), abs=1e-4)
    assert end["when"].item() == pytest.approx(math.log(2), rel=1e-4)
