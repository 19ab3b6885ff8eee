"""The direct method on medium networks, whose blocks of reactions sleep and wake."""

import numpy as np
import pytest
from same_bits import assert_same_paths
from scipy import stats
from support import SEED, assert_follows, model

import gillswarm as gs
from gillswarm._devices import batch, clang, cpu
from gillswarm._plan.request import make_request

# A and B walk down chains. B has a rate only by an override, and a molecule only by an event.
CHAINS = model(
    {f"{x}{i}": int(x == "A" and i == 0) for x in "AB" for i in range(45)}
    | {"Y": 0, "Z": 0, "W": 0},
    *((f"A{i} -> A{i + 1}", "a") for i in range(44)),
    *((f"B{i} -> B{i + 1}", "b") for i in range(44)),
    ("-> Y", None, "3 * (1 + sin(time))"),
    ("A20 -> A20 + 2 W + Y + Z + B44 + A44", "burst"),
    ("-> Z", None, "fall * (2 - A0 - Z)"),
    parameters={"a": 5, "b": 0, "burst": 0, "fall": 0, "dose": 0},
    events=[gs.Event("time >= 3", {"B9": "dose"})],
)
BUSY = {"b": np.arange(40) % 3 * 4, "dose": np.arange(40) % 2, "burst": 2}


def place(paths, chain):
    return sum(i * paths[f"{chain}{i}"][:, -1] for i in range(45))


def test_it_is_the_choice_of_auto():
    assert make_request(CHAINS, 1, n=1).kernel.blocked


def test_firings_events_and_overrides_wake_their_blocks():
    paths = gs.simulate(CHAINS, [4], n=6000, seed=SEED, overrides={"a": 3, "b": 7, "dose": 1})
    assert_follows(place(paths, "A"), stats.poisson(12))
    assert_follows(place(paths, "B") - 9, stats.poisson(7))
    assert_follows(paths["Y"], stats.poisson(3 * (5 - np.cos(4))))


def test_a_reaction_with_many_changes_makes_them_all():
    end = gs.simulate(CHAINS, [7], n=500, seed=SEED, overrides={"burst": 9}).isel(time=0)
    assert (
        end["Z"].max() > 2
        and (end["W"] == 2 * end["Z"]).all()
        and end["B44"].equals(end["Z"].rename("B44"))
    )


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"b": -1}, "'B0 -> B1' has the propensity -1"),
        ({"fall": 9, "burst": 50}, "'-> Z' has the propensity -"),
    ],
)
def test_an_invalid_law_is_reported_wherever_it_lies(overrides, words):
    with pytest.raises(gs.SimulationError, match=words):
        gs.simulate(CHAINS, [9], n=40, seed=SEED, overrides=overrides | {"B0": 1})


def run(**options):
    return gs.simulate(CHAINS, 6, seed=SEED, device="cpu", **{"n": 40, "overrides": BUSY} | options)


def test_neighbours_and_launches_leave_the_bits_alone(monkeypatch):
    expected = run()
    for first in (0, 5, 38):  # these run without lanes
        own = {"b": BUSY["b"][first], "dose": BUSY["dose"][first], "burst": 2}
        assert run(n=1, first=first, overrides=own).equals(expected.isel(trajectory=[first]))
    monkeypatch.setattr(batch, "FIRST_BUDGET", 3)
    monkeypatch.setattr(batch, "MOST_BUDGET", 7)
    assert run().identical(expected)


@pytest.mark.wide
def test_every_vector_width_gives_the_same_bits(monkeypatch):
    expected = run(firings=True)
    for one in clang.available_sets()[1:]:
        monkeypatch.setattr(cpu, "instruction_set", lambda one=one: one)
        assert run(firings=True).identical(expected), one


@pytest.mark.gpu
def test_the_gpu_gives_the_same_bits(short_launches):
    assert_same_paths(CHAINS, [2, 6], n=40, overrides=BUSY)
