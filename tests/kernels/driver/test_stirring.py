"""A condition is looked at only after a firing that changes what it reads."""

import numpy as np
import pytest
from scipy import stats
from support import SEED, WIDE, assert_follows, model

import gillswarm as gs

# More conditions than a word has bits, each with a reaction of its own.
WATCHED = model(
    {f"{kind}{i}": 0 for kind in "XY" for i in range(34)},
    *((f"-> X{i}", 1) for i in range(34)),
    events=[gs.Event(f"X{i} == 2", {f"Y{i}": f"Y{i} + 1"}) for i in range(33)],
)


@pytest.mark.parametrize("method", ["direct", "rssa-grouped"])
@WIDE
def test_no_firing_that_matters_goes_unseen(method):
    paths = gs.simulate(WATCHED, [99], n=2000, seed=SEED, method=method, stop_when="X33 == 3")
    assert_follows(paths["stop_time"], stats.gamma(3))
    for i in range(33):
        np.testing.assert_array_equal(paths[f"Y{i}"], paths[f"X{i}"] >= 2)
