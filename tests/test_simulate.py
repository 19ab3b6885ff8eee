"""Equal bits, sweeps, firings, single precision and the kernel cache."""

import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import zoo
from scipy import stats
from support import ROOT, SEED, assert_follows, assert_mean, assert_share, example, model

import gillswarm as gs
from gillswarm._devices import batch, clang, cpu

DEVICES = ["cpu", "reference", pytest.param("cuda", marks=pytest.mark.gpu)]
LEAPY = model(
    {"A": 9000, "B": 0, "C": 5},
    ("2 A <-> B", (2e-4, 1)),
    ("-> C", None, "9 / (1 + C^1.3)"),
    ("C ->", 1),
)


@pytest.mark.parametrize(
    ("subject", "options"),
    [
        (zoo.CLOCKED, {"firings": True}),
        (zoo.PLAIN, {"precision": "single"}),
        (LEAPY, {"method": "tau-leaping"}),
    ],
    ids=["events", "single", "leaping"],
)
def test_equal_bits_for_every_vector_width_and_batch_size(subject, options, monkeypatch):
    def run():
        return gs.simulate(subject, [0.3, 1, 2], n=150, seed=SEED, device="cpu", **options)

    expected = run()
    monkeypatch.setattr(batch, "FIRST_BUDGET", 3)
    monkeypatch.setattr(batch, "MOST_BUDGET", 7)
    monkeypatch.setattr(cpu, "BATCH_BYTES", 20_000)
    best, *others = clang.available_sets()
    for one in (replace(best, vector_bytes=0), *(replace(other, groups=1) for other in others)):
        monkeypatch.setattr(cpu, "instruction_set", lambda one=one: one)
        assert run().identical(expected), one


def test_draws_made_ahead_stay_with_their_trajectory():
    """Near max_events the driver looks at the lanes after every step, also amid such draws."""
    options = {"n": 200, "seed": SEED, "device": "cpu", "overrides": {"X": np.arange(200) % 40}}
    decay = model({"X": 0}, ("X ->", 1))
    expected = gs.simulate(decay, [0.5, 1], **options)
    assert gs.simulate(decay, [0.5, 1], max_events=40, **options).identical(expected)


def test_the_choice_of_output_times_leaves_the_law_alone():
    decay = model({"X": 40}, ("X ->", 1))
    for times in ([1], 1, [1e-9, 0.2, 0.21, 1]):
        paths = gs.simulate(decay, times, n=20_000, seed=SEED)
        assert_follows(paths["X"][:, -1], stats.binom(40, np.exp(-1)))


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    paths = gs.simulate(example("sir"), 250, n=5, first=3, device="cpu")
    assert paths.identical(
        gs.simulate(example("sir"), 250, n=5, first=3, seed=paths.attrs["seed"], device="cpu")
    )
    assert paths["trajectory"].values.tolist() == [3, 4, 5, 6, 7] and paths.sizes["time"] == 101
    assert ((paths["S"] + paths["I"] + paths["R"]) == 1000).all()


@pytest.mark.parametrize("device", DEVICES)
def test_sweeps(device):
    def run(**options):
        return gs.simulate(example("sir"), [0, 40], n=9, seed=SEED, device=device, **options)

    sweep = {"k_recover": [0.01, 0.02, 0.01], "I": [5, 9]}
    common, independent = run(sweep=sweep, common_random_numbers=True), run(sweep=sweep)
    assert common["S"].dims == ("k_recover", "initial_I", "trajectory", "time")
    np.testing.assert_array_equal(
        common["S"][1, 1], run(overrides={"k_recover": 0.02, "I": 9})["S"]
    )
    assert common["S"][0].variable.equals(common["S"][2].variable)
    assert not independent["S"][0].variable.equals(independent["S"][2].variable)
    both = run(sweep={"I": [5, 9]}, overrides={"S": np.arange(9)})
    assert (both["S"][..., 0] == np.arange(9)).all() and (both["I"][1, :, 0] == 9).all()


def test_new_values_never_compile(empty_cache):
    decay = model({"X": 3}, ("X ->", "k"), parameters={"k": 1})
    for options in ({}, {"overrides": {"k": 2, "X": np.arange(4)}}, {"sweep": {"k": [1, 2]}}):
        gs.simulate(decay, 1, n=4, device="cpu", **options)
    gs.simulate(model({"Y": 8}, ("Y ->", "q"), parameters={"q": 5}), [7], device="cpu")
    assert len(list(empty_cache.glob("*.so"))) == 1


@pytest.mark.parametrize(
    ("device", "method"),
    [
        ("cpu", "direct"),
        ("cpu", "rssa-cr"),
        ("reference", "direct"),
        pytest.param("cuda", "direct", marks=pytest.mark.gpu),
    ],
)
def test_every_firing(device, method):
    subject = model(
        {"X": 2}, ("X ->", 1), ("-> X", "3 * time"), events=[gs.Event("time >= 1", {"X": "X + 10"})]
    )
    paths = gs.simulate(
        subject, [1, 2], n=20, seed=SEED, firings=True, device=device, method=method
    )
    changes = {"X ->": -1, "-> X": 1, "(event)": 10}
    for index in range(20):
        one = paths.isel(trajectory=index)
        count = int(one["firings"])
        times, states = one["firing_time"].values[:count], one["firing_state"].values[:count, 0]
        steps = [changes[name] for name in one["firing_reaction"].values[:count]]
        np.testing.assert_array_equal(2 + np.cumsum(steps), states)
        assert (np.diff(times) > 0).all() and times[steps.index(10)] == 1
        assert [states[times <= t][-1] for t in (1, 2)] == one["X"].values.tolist()
        assert np.isnan(one["firing_time"].values[count:]).all()


def test_stop_times_stay_accurate_when_the_end_is_far_away():
    decay = model({"X": 1}, ("X ->", 1))
    for precision in ("double", "single"):
        end = 1e18 if precision == "double" else 1e4
        paths = gs.simulate(
            decay, [end], n=5000, seed=SEED, stop_when="X == 0", precision=precision
        )
        assert_follows(paths["stop_time"], stats.expon())
    assert gs.simulate(decay, 5, stop_when="time >= 2.2")["stop_time"].item() == 2.2
    assert gs.simulate(decay, 5, stop_when="X == 1")["stop_time"].item() == 0
    assert np.isnan(gs.simulate(decay, 5, stop_when="X > 1")["stop_time"].item())


def test_counts_are_exact_up_to_two_to_the_53():
    paths = gs.simulate(model({"X": 2**53, "Y": 0}, ("X -> Y", None, 5)), 10, n=9)
    assert (paths["X"] + paths["Y"] == 2**53).all() and paths["Y"].max() > 0


@pytest.mark.parametrize("device", ["cpu", "reference"])
def test_max_events_is_exact(device):
    decay = model({"X": 2000}, ("X ->", 1))
    assert gs.simulate(decay, [100], max_events=2001, device=device)["X"].item() == 0
    with pytest.raises(gs.SimulationError, match="max_events = 2,000"):
        gs.simulate(decay, [100], max_events=2000, device=device)


class TestSingle:
    def test_distributions(self):
        options = {"n": 50_000, "seed": SEED, "precision": "single"}
        end = gs.simulate(zoo.PLAIN, [0.3, 1, 2], **options).isel(time=-1)
        assert_share(end["A"] == 2, np.exp(-1))
        assert_follows(end["Z"], stats.poisson(4 * (1 - np.exp(-2))))
        assert end.attrs["precision"] == "single"

    def test_time_neither_stalls_nor_drifts_over_1e8_events(self):
        # X stays below 2^24, and measures the time that has really passed to within 1e-4.
        busy = model({"X": 0}, ("-> X", 1.6e7), ("->", 8.4e7))
        options = {"precision": "single", "device": "cpu", "threads": 1}
        assert_mean(gs.simulate(busy, [1], n=16, seed=SEED, **options)["X"], 1.6e7, 4000)

    def test_counts_beyond_two_to_the_24_are_errors(self):
        birth = model({"X": 2**24 - 50}, ("-> X", "k"), parameters={"k": 1})
        with pytest.raises(gs.SimulationError, match=r"'X' reached 2\^24"):
            gs.simulate(birth, 1000, precision="single")
        with pytest.raises(gs.SimulationError, match=r"'X' starts at 16777217"):
            gs.simulate(birth, 1, precision="single", overrides={"X": 2**24 + 1})
        with pytest.raises(gs.SimulationError, match="1e-50"):
            gs.simulate(birth, 1, precision="single", overrides={"k": 1e-50})

    def test_rare_reactions_are_warned_of(self):
        pair = model({"X": 0, "Y": 0}, ("-> X", 1e4), ("-> Y", "k"), parameters={"k": 1})
        gs.simulate(pair, 1, precision="single")
        with pytest.warns(gs.GillswarmWarning, match="too rare.*'-> Y'"):
            gs.estimate(pair, 1, n=50, precision="single", overrides={"k": 1e-4})

    def test_other_methods_say_that_they_use_double(self):
        with pytest.warns(gs.GillswarmWarning, match="uses double"):
            paths = gs.simulate(zoo.PLAIN, 1, method="rssa", precision="single")
        assert paths.attrs["precision"] == "double"


RUN = f"""import gillswarm as gs
model = gs.load({str(ROOT / "examples/sir.ant")!r})
print(gs.simulate(model, [99], n=9, seed=1, device="cpu")["R"].values.sum())
"""


def fresh_process(environment):
    return subprocess.Popen([sys.executable, "-c", RUN], env=environment, stdout=subprocess.PIPE)


def expected_output():
    return gs.simulate(example("sir"), [99], n=9, seed=1)["R"].sum().item()


def test_processes_share_the_cache_and_mend_it(empty_cache):
    racing = [fresh_process(os.environ) for _ in range(2)]
    assert {int(process.communicate()[0]) for process in racing} == {expected_output()}
    for library in empty_cache.glob("*.so"):
        library.with_suffix(".new").write_bytes(library.read_bytes()[:999])
        library.with_suffix(".new").replace(library)
    assert int(fresh_process(os.environ).communicate()[0]) == expected_output()


def test_no_compiler_on_the_path_and_no_writable_home(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder under it
    environment = {"PATH": "", "HOME": str(tmp_path / "file" / "home")}
    assert int(fresh_process(environment).communicate()[0]) == expected_output()
