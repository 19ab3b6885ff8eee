"""Langevin, hybrid and implicit leaps against analytic answers.

Each check allows the method its stated bias, and sampling its share of the false-alarm rate.
"""

import math
import warnings

import numpy as np
import pytest
from scipy import linalg, stats
from support import (
    SEED,
    WIDE,
    Z,
    assert_follows,
    assert_share,
    law_of,
    model,
    tiered,
)

import gillswarm as gs

NOISY = ["implicit-tau-leaping", "hybrid", "langevin"]
EACH = pytest.mark.parametrize("method", tiered(NOISY, first=["hybrid"]))
PARTED = pytest.mark.parametrize("method", tiered(NOISY[:2], first=["hybrid"]))
N = 40_000


def mostly_slow(methods, first):
    """They share their step, so one of them stands for the others without --full."""
    marks = [WIDE if method == first else pytest.mark.slow for method in methods]
    cases = [pytest.param(method, marks=mark) for method, mark in zip(methods, marks, strict=True)]
    return pytest.mark.parametrize("method", cases)


# With first-order reactions and a Poisson inflow, every molecule walks on its own.
LINEAR = model(
    {"A": 3000, "B": 0, "C": 500},
    ("A <-> B", ("fast", "2 * fast")),
    ("B -> C", "slow"),
    ("C ->", "loss"),
    ("-> A", "inflow"),
    parameters={"fast": 1, "slow": 1, "loss": 0.5, "inflow": 2000},
)


def linear_moments(time, start=(3000, 0, 500), fast=1, slow=1, loss=0.5, inflow=2000):
    rates = [
        [-fast, 2 * fast, 0, inflow],
        [fast, -2 * fast - slow, 0, 0],
        [0, slow, -loss, 0],
        [0] * 4,
    ]
    walk = linalg.expm(np.array(rates, float) * time)[:3]
    mean = walk @ [*start, 1]
    return mean, np.sqrt(mean - walk[:, :3] ** 2 @ start)


def assert_moments(sample, mean, sd, bias=0.002, sd_bias=0.015):
    """For samples whose kurtosis is below 4."""
    n = np.size(sample)
    assert abs(np.mean(sample) - mean) <= bias * abs(mean) + Z * sd / math.sqrt(n)
    assert abs(np.std(sample) - sd) <= sd * (sd_bias + Z * math.sqrt(0.75 / n))


@EACH
@pytest.mark.parametrize("fast", [1, 1e3, 1e7])
def test_fast_species_keep_their_variance_however_stiff(method, fast):
    """Exact steps would take 10^10 firings, and explicit leaps 10^8."""
    times = [0.05, 0.5, 0.5 + 1e-8, 4]
    options = {"overrides": {"fast": fast}, "max_events": 30_000}
    paths = gs.simulate(LINEAR, times, n=N, seed=SEED, method=method, **options)
    for at, time in enumerate(times):
        for name, mean, sd in zip("ABC", *linear_moments(time, fast=fast), strict=True):
            assert_moments(paths[name][:, at].values, mean, sd)


@EACH
def test_totals_are_conserved_and_nothing_is_negative(method):
    closed = {"inflow": 0, "loss": 0, "fast": 50}
    with warnings.catch_warnings(action="ignore"):
        paths = gs.simulate(LINEAR, 60, n=500, seed=SEED, method=method, overrides=closed)
    amounts = paths.to_dataarray()
    np.testing.assert_allclose(amounts.sum("variable"), 3500, rtol=1e-11)
    assert amounts.min() == 0
    if method != "langevin":
        assert (amounts.isel(time=-1).sum("variable") == 3500).all()
        assert amounts.dtype == (float if method == "hybrid" else np.int64)


@PARTED
def test_a_species_that_runs_low_is_whole_again_and_unbiased(method):
    only_c = {"A": 0, "inflow": 0, "C": 20_000, "loss": 1}
    paths = gs.simulate(LINEAR, [1, 6, 9], n=N, seed=SEED, method=method, overrides=only_c)
    late = paths["C"].values[:, 1:]
    assert (late == np.rint(late)).all()
    assert_moments(late[:, 0], 20_000 * math.exp(-6), math.sqrt(20_000 * math.exp(-6)), bias=0.003)
    assert_follows(late[:, 1], stats.binom(20_000, math.exp(-9)))
    assert (paths["C"][:, 0] % 1 != 0).all() == (method == "hybrid")


def test_a_trajectory_depends_on_its_seed_and_number_alone():
    def run(**options):
        rare = {"inflow": 30, "A": 900}
        return gs.simulate(LINEAR, 9, seed=SEED, method="hybrid", overrides=rare, **options)

    assert run(n=70).isel(trajectory=[41]).equals(run(n=1, first=41))


@WIDE
def test_the_hybrid_can_leave_out_the_noise_of_fast_reactions():
    paths = gs.simulate(LINEAR, [4], n=9, method=gs.Hybrid(fast="ode"), overrides={"B": 1000})
    for name, mean in zip("ABC", linear_moments(4, (3000, 1000, 500))[0], strict=True):
        np.testing.assert_allclose(paths[name], mean, rtol=1e-3)
        assert np.ptp(paths[name].values) == 0


@mostly_slow(NOISY[:2], first="implicit-tau-leaping")
def test_a_stiff_dimerisation_follows_the_master_equation(method):
    """Without the slow reactions, the dimers have a law of detailed balance."""
    pair = model({"S1": 400, "S2": 798}, ("2 S1 <-> S2", (10, 1000)))
    dimers = np.arange(998)
    monomers = 1996 - 2 * dimers
    weights = np.cumsum(np.log(5.0 * monomers * (monomers - 1) / (1000 * (dimers + 1))))
    weights = np.exp(weights - weights.max())
    law = stats.rv_discrete(values=(dimers + 1, weights / weights.sum()))
    paths = gs.simulate(pair, [0.01, 0.2], n=N, seed=SEED, method=method, max_events=2000)
    for sample in paths["S2"].values.T:
        assert_moments(sample, law.mean(), law.std(), bias=3e-4)
    np.testing.assert_allclose(paths["S1"] + 2 * paths["S2"], 1996, rtol=1e-12)


@mostly_slow(NOISY[:2], first="hybrid")
def test_both_modes_of_a_promoter(method):
    """Given the promoter's past, the protein is Poisson, with a mean that has a beta law."""
    subject = model(
        {"Off": 1, "On": 0, "P": 0}, ("Off <-> On", (0.1, 0.2)), ("On -> On + P", 1e4), ("P ->", 1)
    )
    protein = gs.simulate(subject, [60], n=N, seed=SEED, method=method, max_events=1e5)["P"].values
    means = 1e4 * stats.beta(0.1, 0.2).ppf((np.arange(200_000) + 0.5) / 200_000)
    for most in (0, 3, 100, 5000, 9800, 10_000, 10_150):
        assert_share(protein < most + 0.5, stats.poisson.cdf(most, means).mean())


@mostly_slow(NOISY[:2], first="hybrid")
def test_a_slow_reaction_sees_a_fast_species_move(method):
    """Its hazard is the integral of X / N, in which the noise of X averages out."""
    subject = model(
        {"X": 0, "G": 1},
        ("-> X", "N * f"),
        ("X ->", "f"),
        ("G + X -> X", "1 / N"),
        parameters={"N": 1e6, "f": 1},
    )
    options = {
        "n": N // 4,
        "seed": SEED,
        "method": method,
        "stop_when": "G == 0",
        "max_events": 1e5,
    }
    times = gs.simulate(subject, [40], **options)["stop_time"].values
    assert_follows(times + np.expm1(-times), stats.expon())
    level = {"X": 400, "N": 400, "f": 1e4}  # its bounds are then a third too high
    assert_follows(
        gs.simulate(subject, [40], overrides=level, **options)["stop_time"], stats.expon()
    )


@mostly_slow(NOISY, first="hybrid")
def test_events_timed_laws_and_first_passages(method):
    subject = model(
        {"X": 1000, "Y": 1000, "P": 1000},
        ("-> X", "k"),
        ("-> Y", None, "1e4 * (1 + sin(time))"),
        ("Y ->", 1),
        ("-> P", None, "1e4 + 1e7 * exp(-((time - 1.3) / 1e-3)^2)"),
        parameters={"k": 0},
        events=[gs.Event("time >= 1", {"k": 1e4, "X": 2000})],
    )
    paths = gs.simulate(subject, [2, 9], n=4000, seed=SEED, method=method, stop_when="X >= 22000")
    fed = 1e4 * (1 - math.exp(-2) + (math.sin(2) - math.cos(2) + math.exp(-2)) / 2)
    left, pulsed = 1000 * math.exp(-2), 2e4 + 1e4 * math.sqrt(math.pi)
    assert_moments(paths["Y"][:, 0].values, fed + left, math.sqrt(fed + left * (1 - math.exp(-2))))
    assert_moments(paths["P"][:, 0].values, 1000 + pulsed, math.sqrt(pulsed))
    assert_moments(paths["stop_time"].values, 3, math.sqrt(2e4) / 1e4, bias=1e-4)
    overshoot = paths["X"][:, 1] - 22_000
    assert overshoot.min() >= 0 and overshoot.max() <= (6 if method == "langevin" else 0)


@mostly_slow(NOISY, first="langevin")
def test_modes_that_swing_or_grow_are_not_stepped_over(method):
    """Both are linear, and far smaller than the counts that carry them."""
    subject = model(
        {"A": 1e8 + 1e6, "B": 1e8, "U": 1e8},
        ("-> A", None, "B"),
        ("A ->", None, "1e8"),
        ("-> B", 1e8),
        ("B ->", None, "A"),
        ("U -> 2 U", 0.2),
        ("U ->", None, "2e7"),
    )
    paths = gs.simulate(subject, [6.5 * math.pi], n=4000, seed=SEED, method=method)
    time = 6.5 * math.pi
    assert_moments(paths["A"].values, 1e8, math.sqrt(2e8 * time), bias=1e-4)
    assert_moments(paths["B"].values, 1e8 - 1e6, math.sqrt(2e8 * time), bias=1e-4)
    assert_moments(paths["U"].values, 1e8, math.sqrt(1e8 * math.expm1(0.4 * time)))


@mostly_slow(NOISY, first="hybrid")
def test_a_large_network(method):
    species = {f"X{i}": 1e6 for i in range(70)}
    ring = model(species | {"X0": 2e6}, *[(f"X{i} -> X{(i + 1) % 70}", 1) for i in range(70)])
    paths = gs.simulate(ring, [3], n=600, seed=SEED, method=method, observe="X2", max_events=1000)
    walk = stats.poisson.pmf(np.arange(70), 3)
    variance = 1e6 * (1 - walk @ walk + walk[2] * (1 - walk[2]))
    assert_moments(paths["X2"].values, 1e6 * (1 + walk[2]), math.sqrt(variance))


@mostly_slow(NOISY[:2], first="implicit-tau-leaping")
def test_a_stiff_species_settles_after_a_slow_firing(method):
    """The first switch moves P by 30 standard deviations, and the second stops the run."""
    subject = model(
        {"G0": 1, "G1": 0, "G2": 0, "P": 1e6},
        ("G0 -> G1", 1),
        ("G1 -> G2", 1),
        ("-> P", None, "1e14 * (1.03 - 0.03 * G0)"),
        ("P ->", 1e8),
    )
    paths = gs.simulate(subject, [60], n=4000, seed=SEED, method=method, stop_when="G2 >= 1")
    assert_moments(paths["P"].values, 1.03e6, math.sqrt(1.03e6), bias=1e-5)


@mostly_slow(NOISY, first="langevin")
def test_a_law_that_is_curved_in_a_stiff_species_gains_no_variance(method):
    """X is Poisson, and forgets its past so soon that Y is Poisson too."""
    subject = model({"X": 1000, "Y": 1000}, ("-> X", 1e9), ("X ->", 1e6), ("2 X -> 2 X + Y", 2))
    paths = gs.simulate(subject, [1], n=1000, seed=SEED, method=method, max_events=1e5)
    assert_moments(paths["Y"].values - 1000, 1e6, 1004, sd_bias=0.03)


@mostly_slow(NOISY, first="langevin")
def test_so_does_a_ratio_and_a_law_of_inherited_noise(method):
    """X, Y and R are Poisson. P has 51 times that variance, from R."""
    flows = [
        ("-> X", 1e7),
        ("X ->", 1e4),
        ("-> Y", 1e7),
        ("Y ->", 1e4),
        ("-> R", 1.5e6),
        ("R ->", 1e4),
    ]
    subject = model(
        {"X": 1000, "Y": 1000, "R": 150, "P": 15_000, "U": 1000, "V": 1000},
        *flows,
        ("R -> R + P", 1e6),
        ("P ->", 1e4),
        ("-> U", None, "u * X / Y"),
        ("-> V", None, "v * (P / 15000)^4"),
        parameters={"u": 0, "v": 0},
    )
    options = {"n": 500, "seed": SEED, "method": method}
    ratio = gs.simulate(subject, [10], overrides={"u": 1e5}, **options)["U"].values - 1000
    assert_moments(ratio, 1.001e6, 1020, sd_bias=0.03)
    steep = gs.simulate(subject, [1], overrides={"v": 1e4}, **options)["V"].values - 1000
    assert_moments(steep, 1e4 * (1 + 6 * 51 / 15_000), 109, bias=0.004, sd_bias=0.05)


@WIDE
def test_a_hybrids_events_and_observed_equalities_see_counts():
    """Each of the 400 events rounds Y too, which has fired less than once since the last."""
    subject = model(
        {"A": 1e5, "B": 1e5, "Y": 1000},
        ("A <-> B", (1, 1)),
        ("-> Y", 28),
        parameters={"due": 1 / 80},
        events=[gs.Event("time >= due", {"A": "A + 10", "due": "due + 1 / 40"})],
    )
    observe = {"total": "A + B", "kept": "A + B == 204000", "even": "mod(A, 2) == 0", "Y": "Y"}
    paths = gs.simulate(subject, [10], n=6000, seed=SEED, method="hybrid", observe=observe)
    np.testing.assert_allclose(paths["total"], 204_000, rtol=1e-12)
    assert paths["kept"].all()
    assert_share(paths["even"], 0.5)
    assert_moments(paths["Y"].values - 1000, 280, math.sqrt(280), sd_bias=0.005)


@mostly_slow(NOISY[:2], first="hybrid")
def test_the_room_below_a_capacity_is_a_count_too(method):
    full = model({"X": 990}, ("X -> 2 X", None, "X * (1 - X / 1000)"), ("X ->", 0.005))
    paths = gs.simulate(full, [30], n=N, seed=SEED, method=method)
    assert_follows(paths["X"], law_of(gs.solve_master_equation(full, [30]).distribution("X")))


@WIDE
def test_langevin_passes_a_timed_law_that_touches_zero():
    subject = model({"C": 1000}, ("-> C", None, "100 * (1 + sin(time))"))
    paths = gs.simulate(subject, [20], n=4000, seed=SEED, method="langevin", max_events=5000)
    made = 100 * (21 - math.cos(20))
    assert_moments(paths["C"].values - 1000, made, math.sqrt(made))


def test_langevin_warns_where_counts_are_too_low():
    gs.simulate(LINEAR, 1, n=100, method="langevin")  # B starts at 0, but passes on at once
    scarce = {"A": 0, "inflow": 0, "C": 30}
    with pytest.warns(gs.GillswarmWarning, match=r"too low for langevin in 100% .*C had few"):
        paths = gs.simulate(LINEAR, [99], n=100, method="langevin", overrides=scarce)
    assert (paths["C"] == 0).all()
    with pytest.warns(gs.GillswarmWarning, match=r"with inflow = 1: .*hybrid"):
        gs.estimate(LINEAR, [50], n=20, method="langevin", sweep={"inflow": [1e4] * 200 + [1]})


@WIDE
def test_langevin_takes_a_law_that_noise_carries_past_its_zero():
    filling = model({"X": 500}, ("-> X", None, "sign * (1000 - X)"), parameters={"sign": 1})
    with pytest.warns(gs.GillswarmWarning, match="X had few molecules, or few to spare"):
        paths = gs.simulate(filling, [30], n=1000, seed=SEED, method="langevin")
    assert abs(paths["X"] - 1000).max() < 4
    with pytest.raises(gs.SimulationError, match="propensity -500"):
        gs.simulate(filling, [30], method="langevin", overrides={"sign": -1})


def test_what_real_amounts_cannot_mean_is_refused():
    with pytest.raises(gs.SimulationError, match="langevin cannot take an equality"):
        gs.simulate(LINEAR, 1, method="langevin", stop_when="B == 50")
    for method, amount in {"langevin": 0.4, "hybrid": 7.5, "implicit-tau-leaping": 500.5}.items():
        with pytest.raises(gs.ModelError, match=f"'C' starts at {amount}"):
            gs.simulate(LINEAR, 1, method=method, overrides={"C": amount})
    assert gs.simulate(LINEAR, [0], method="hybrid", overrides={"C": 500.5})["C"] == 500.5
