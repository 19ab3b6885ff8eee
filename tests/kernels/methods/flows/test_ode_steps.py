"""The `ode` method against closed forms, and against SciPy."""

import math

import numpy as np
import pytest
import zoo
from scipy import stats
from support import SEED, WIDE, by_kernel, example, model, tiered

import gillswarm as gs
from gillswarm._codegen.elimination import eliminate
from gillswarm._methods.schemes import SCHEMES

ORDERS = {"euler": 1, "midpoint": 2, "rk4": 4, "fehlberg": 4, "rosenbrock": 5}
AWKWARD = model(
    {"A": 0.5, "B": 0, "D": 2, "E": -1, "R": 1, "Half": 0},
    ("A <-> B", None, "fast * A - 3 * fast * B"),
    ("2 D ->", "pair"),
    ("E -> 0.25 Half", None, "-1"),
    ("R ->", None, "sqrt(R)"),
    parameters={"fast": 1e9, "pair": 3},
)


@pytest.mark.parametrize("scheme", tiered(ORDERS, first=["rosenbrock"]))
def test_each_scheme_has_its_order(scheme):
    """X' = X^2 cos(t) is solved by 1 / (2 - sin(t))."""
    subject = model({"X": 0.5}, ("-> X", None, "X^2 * cos(time)"))
    errors = [
        by_kernel(subject, [1], gs.Ode(scheme=scheme, step=step))["X"].item()
        - 1 / (2 - math.sin(1))
        for step in (1 / 32, 1 / 64)
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(ORDERS[scheme], abs=0.3)


@pytest.mark.parametrize("name", SCHEMES)
def test_a_schemes_path_follows_an_exponential(name):
    scheme, errors = SCHEMES[name].with_path(), []
    _, _, end, _, *rows = np.array(scheme.rows())
    a, c = np.split(np.array(rows[3:]), 2)
    for h in (0.1, 0.05):
        k = np.zeros(len(end))
        for s in range(len(k)):
            k[s] = (h * (1 + a[s] @ k) + c[s] @ k) * ((scheme.gamma or 1) / (1 - scheme.gamma * h))
        middle = 1 + (end / 2 + rows[0] / 4 + rows[1] / 8 + rows[2] / 16) @ k
        errors.append([middle - math.exp(h / 2), k[-1]])
    order = {"euler": 2, "midpoint": 3, "rosenbrock": 5}.get(name, 4)
    assert np.log2(np.divide(*errors)) == pytest.approx([order, order], abs=0.35)


def test_fractions_net_laws_roots_and_stiffness():
    end = by_kernel(AWKWARD, [1, 3], max_events=2000)
    expected = {"B": [0.125] * 2, "D": [2 / 7, 2 / 19], "E": [0, 2], "Half": [-0.25, -0.75]}
    for name, values in (expected | {"R": [0.25, 0]}).items():
        np.testing.assert_allclose(end[name], values, rtol=1e-7, atol=1e-9)


def test_a_row_depends_on_its_values_alone():
    rates = np.linspace(0.1, 9, 37)
    swept = gs.simulate(AWKWARD, [1], method="ode", sweep={"pair": rates, "D": [1, 2]}, threads=1)
    np.testing.assert_allclose(
        swept["D_"] if "D_" in swept.data_vars else swept["D"],
        (1 / (rates[:, None] + [1, 0.5]))[..., None, None],
        rtol=1e-7,
    )
    alone = gs.simulate(AWKWARD, [1], method="ode", overrides={"pair": rates[20]})
    assert alone["D"].item() == swept["D"][20, 1].item()


def test_an_estimate_knows_that_only_overrides_vary():
    sure = gs.estimate(AWKWARD, [1], method="ode", rtol=1e-3, observe=["D", "B"])
    assert sure.converged and sure.n <= 1000
    np.testing.assert_allclose(sure.interval()["D"], 2 / 7, rtol=1e-7)
    rates = np.random.default_rng(SEED).uniform(1, 2, 500)
    drawn = gs.estimate(AWKWARD, [1], method="ode", n=500, overrides={"pair": rates}, observe="D")
    assert drawn.mean["D"].item() == pytest.approx(np.mean(1 / (rates + 0.5)), rel=1e-7)


@WIDE
@pytest.mark.parametrize("unit", [1e-24, 1e24])
def test_the_default_tolerance_follows_the_amounts(unit):
    subject = model(
        {"A": 0, "B": 0}, ("-> A", "u"), ("A -> B", 1), ("B ->", 1), parameters={"u": 1}
    )
    end = by_kernel(subject, [5], overrides={"u": unit})
    assert end["B"].item() / unit == pytest.approx(1 - 6 * math.exp(-5), rel=1e-7)


SOLVERS = pytest.mark.parametrize("solve", [pytest.param(by_kernel, marks=WIDE), gs.solve_ode])


@SOLVERS
def test_a_trace_that_multiplies_is_not_lost_beside_large_amounts(solve):
    """I is seeded by a trickle, and X is all but killed before it grows back."""
    subject = model(
        {"S": 8e9, "I": 0, "X": 1e6},
        ("S <-> I", None, "1e-16 * S + 0.3 * I"),
        ("-> X", None, "(1 - piecewise(2, time < 30, 0)) * X"),
    )
    end = solve(subject, [60])
    assert end["I"].item() == pytest.approx(8e-7 / 0.3 * math.expm1(18), rel=1e-6)
    assert end["X"].item() == pytest.approx(1e6, rel=1e-6)


@SOLVERS
def test_a_law_without_a_value_below_zero_disturbs_no_other(solve):
    subject = model(
        {"P": 1, "V": -70, "Q": 0, "Off": 0},
        ("P ->", None, "sqrt(P)"),
        ("-> V", None, "-70 - V"),
        ("-> Q", None, "V + sqrt(P)"),
        ("-> Off", None, "(time > 3) / (1 + exp(1 / P))"),
    )
    end = solve(subject, [10])
    assert [end["V"].item(), end["Q"].item()] == pytest.approx([-70, -699], rel=1e-6) and end[
        "Off"
    ] < 1e-6
    with pytest.raises(gs.SimulationError, match=r"time 2\.356.*explodes"):
        solve(model({"X": 1}, ("X ->", None, "X^2 + 1")), [3])


@WIDE
def test_a_saturated_enzyme_stops_when_its_substrate_runs_out():
    subject = model({"S": 100}, ("S ->", None, "S / (K + S)"), parameters={"K": 1})
    paths = by_kernel(subject, [150, 300], gs.Ode(rtol=1e-4), sweep={"K": np.logspace(-7, -1, 40)})
    assert abs(paths["S"]).max() < 1e-5


@WIDE
def test_robertsons_problem():
    """Hairer and Wanner's values at t = 40, and the asymptote 2083.3 / t."""
    subject = model(
        {"A": 1, "B": 0, "C": 0}, ("A -> B", 0.04), ("2 B -> B + C", 6e7), ("B + C -> A + C", 1e4)
    )
    paths = by_kernel(subject, [40, 1e11], max_events=3000)
    np.testing.assert_allclose(paths["A"], [0.7158270687, 2.08334e-8], rtol=2e-5)
    assert paths["B"][0] == pytest.approx(9.185534764e-6, rel=1e-6)


@WIDE
def test_an_oscillator_agrees_with_scipy():
    ours, theirs = by_kernel(example("vilar"), 60), gs.solve_ode(example("vilar"), 60, rtol=1e-11)
    for name in theirs:
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-7 * theirs[name].max().item())


@WIDE
def test_a_large_stiff_network():
    """Each link of a ring of 90 also flips between two forms, a million times as fast."""
    species = {f"{form}{i}": float(form + str(i) == "X0") for i in range(90) for form in "XY"}
    flips = [(f"X{i} <-> Y{i}", (1e9, 1e9)) for i in range(90)]
    ring = model(species, *flips, *[(f"Y{i} -> X{(i + 1) % 90}", 2) for i in range(90)])
    paths = by_kernel(ring, [5], max_events=3000)
    for i in (0, 4, 12):
        assert paths[f"X{i}"].item() == pytest.approx(stats.poisson.pmf(i, 5) / 2, rel=1e-6)


@pytest.mark.parametrize("size", [1, 12, 80])
def test_the_pattern_of_the_factors_holds_all_that_fills_in(size):
    random = np.random.default_rng(SEED)
    rows, columns = random.integers(size, size=(2, 2 * size))
    matrix = np.eye(size) * 9
    matrix[rows, columns] += random.uniform(1, 2, len(rows))
    plan = eliminate(size, rows, columns)
    m = matrix[plan.order[plan.rows], plan.order[plan.columns]]
    for to, a, b in plan.operations():
        m[to] = m[to] - m[a] * m[b] if a >= 0 else m[to] * m[b] if b >= 0 else 1 / m[to]
    x = np.arange(size) + 1.0
    for slot, i, k in plan.substitutions(lower=True):
        x[i] -= m[slot] * x[k]
    x[plan.order] *= m[plan.pivots]
    for slot, i, k in plan.substitutions(lower=False):
        x[i] -= m[slot] * x[k]
    np.testing.assert_allclose(matrix @ x, np.arange(size) + 1, rtol=1e-10)


@WIDE
def test_errors_name_the_cause():
    with pytest.raises(gs.SimulationError, match="endless cascade"):
        by_kernel(zoo.FAULTY, 1, overrides={"loop": 1})
    with pytest.raises(gs.SimulationError, match=r"At time 0 .*'-> X' is not finite"):
        by_kernel(zoo.FAULTY, 1, overrides={"blow": 1, "X": 800})
    with pytest.raises(gs.SimulationError, match=r"At time 1 .*explodes"):
        by_kernel(zoo.FAULTY, 2, overrides={"blow": 1})
    with pytest.raises(gs.SimulationError, match="needs the scheme 'rosenbrock'"):
        by_kernel(AWKWARD, [9], gs.Ode(scheme="fehlberg"))
    with pytest.raises(gs.SimulationError, match="fixed length"):
        by_kernel(AWKWARD, [9], gs.Ode(scheme="fehlberg", step=0.01))


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        (gs.Ode, {"scheme": "rk5"}, "rk4"),
        (gs.Ode, {"scheme": "euler"}, "needs a step"),
        (gs.Ode, {"step": 0}, "step must be"),
        (gs.Ode, {"rtol": 0}, "rtol must be"),
        (gs.Langevin, {"epsilon": 2}, "epsilon must be"),
        (gs.Hybrid, {"fast": "odes"}, "'ode'"),
        (gs.Hybrid, {"threshold": 3}, "20 or more"),
    ],
)
def test_options_are_checked(kind, options, words):
    with pytest.raises(gs.GillswarmError, match=words):
        kind(**options)
