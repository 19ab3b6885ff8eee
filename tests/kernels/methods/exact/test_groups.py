"""The search among groups of reactions, in networks with a hub."""

import numpy as np
import pytest
from same_bits import assert_same_paths
from scipy import stats
from support import SEED, assert_follows, assert_share, law_of, model
from zoo import hub, place_in

import gillswarm as gs
from gillswarm._codegen.program import program_for
from gillswarm._plan.request import make_request

HUB = hub(100)
GROUPED = {"method": "rssa-grouped", "seed": SEED}


def test_the_network_has_a_hub():
    program = program_for(make_request(HUB, 1, n=1, **GROUPED))
    assert "HAS_HUBS = 1" in program.headers["generated/sizes.h"]


def test_a_walker_feels_every_change_of_the_hub():
    counter = model({"H": 0, "N": 0}, ("-> N", 0.5), ("H -> H + N", 3), ("-> H", 2), ("H ->", 2))
    exact = gs.solve_master_equation(counter, [3]).distribution("N")
    paths = gs.simulate(HUB, [3], n=20_000, observe=place_in(100), **GROUPED)
    assert_follows(paths["place"], law_of(exact))


def test_the_tree_grows_with_the_species_that_exist():
    overrides = {"walkers": 300, "step": 40, "push": 0}
    paths = gs.simulate(HUB, [1], n=300, overrides=overrides, **GROUPED)
    walkers = paths.drop_vars("H").to_dataarray().values[:, :, 0]
    assert (walkers.sum(axis=0) == 300).all() and (walkers > 0).sum(axis=0).min() > 16
    assert_follows(np.repeat(np.arange(100), walkers.sum(axis=1)), stats.poisson(40))


def test_an_owner_of_more_reactions_than_fit_a_group():
    fork = model(
        {"A": 1, "B": 2} | {f"P{k}": 0 for k in range(1, 41)},
        *((f"A -> P{k}" if k % 2 else f"A + B -> P{k} + B", k) for k in range(1, 41)),
    )
    end = gs.simulate(fork, [9], n=20_000, **GROUPED)
    for k, rate in ((1, 1), (16, 32), (17, 17), (40, 80)):
        assert_share(end[f"P{k}"], rate / 1240)


@pytest.mark.gpu
@pytest.mark.wide
def test_the_gpu_gives_the_same_bits(short_launches):
    assert_same_paths(HUB, [1, 3], n=40, method="rssa-grouped", overrides={"walkers": 9})
