"""Adaptive leaps beside sharp laws, sums, stairs and rare reactions, in networks of any size."""

from functools import cache

import numpy as np
import pytest
from same_bits import assert_same_paths
from scipy import stats
from support import SEED, Z, assert_follows, assert_mean, model

import gillswarm as gs
from gillswarm._codegen.leap_tables import threshold_code
from gillswarm._codegen.sparse import Tables
from gillswarm._codegen.values import Values
from gillswarm._model.expression import ONE
from gillswarm._model.model import record_of
from gillswarm._model.process import process_of

SLOW = pytest.mark.slow
ENGINES = pytest.mark.parametrize(
    "engine", ["tables", "reference", pytest.param("unrolled", marks=SLOW)]
)
COSTLY_ENGINES = pytest.mark.parametrize(
    "engine", ["tables", *(pytest.param(name, marks=SLOW) for name in ("reference", "unrolled"))]
)

# Each part has a parameter that switches it on.
REACTIONS = {
    "feed": ("-> X", "feed"),
    "decay": ("X ->", "decay"),
    "swap": ("X <-> Y", ("swap", "swap")),
    "idle": ("-> Z", "idle"),
    "rare": ("-> R", None, "rare * X + 0 * R"),
    "bump": ("-> M", None, "bump * exp(-((X - 1.5e6) / 100)^2)"),
    "peak": ("-> M", None, "peak * (1 + 1e3 / (1 + ((X - 1.5e6) / 30)^4))"),
    "smooth": ("X ->", None, "smooth * (1 + 0.03 * tanh(X - 1e6))"),
    "logistic": ("X ->", None, "logistic * (0.97 + 0.06 / (1 + 10^(1e6 - X)))"),
    "hill": ("X ->", None, "hill * (0.97 + 0.06 / (1 + (1e6 / X)^steepness))"),
    "clamp": ("X ->", None, "clamp * (0.97 + 0.06 * min(1, max(0, X - 1e6)))"),
    "stairs": ("-> M", None, "stairs * floor(X / 10)"),
    "bound": ("-> M", None, "bound * (X + Y + 100 - sqrt((X + Y + 100)^2 - 4 * X * Y))"),
}
STOPS = {"least": "X + Y <= least", "share": "Z / (Z + R) > share"}
EVERY_PART = (*REACTIONS, *STOPS)


@cache
def assembled(parts, padding=0):
    spare = [f"spare{i}" for i in range(padding)]
    subject = model(
        dict.fromkeys(["Y", "Z", "R", "M", *spare], 0) | {"X": 1e6},
        *(REACTIONS[part] for part in parts if part in REACTIONS),
        *((f"{name} ->", 1) for name in spare),
        parameters=dict.fromkeys(REACTIONS, 0) | {"least": -1e15, "share": 2, "steepness": 1e6},
    )
    return subject, " or ".join(STOPS[part] for part in parts if part in STOPS) or None


def run(engine, end, n, max_events=50_000, epsilon=0.05, sweep=None, **overrides):
    """One kernel serves every test. The reference compiles nothing, but pays for idle parts."""
    if engine == "reference":
        subject, stop = assembled((*overrides, *(sweep or ())))
    else:
        subject, stop = assembled(EVERY_PART, 60 * (engine == "tables"))
    options = {"overrides": overrides, "sweep": sweep, "stop_when": stop, "max_events": max_events}
    options |= {"method": gs.TauLeaping(epsilon=epsilon), "observe": ["X", "Y", "R", "M"]}
    device = "reference" if engine == "reference" else "cpu"
    return gs.simulate(subject, [end], n=n, seed=SEED, device=device, **options).isel(time=0)


@COSTLY_ENGINES
@pytest.mark.wide
def test_a_count_does_not_leap_through_a_narrow_peak(engine):
    assert_mean(run(engine, 1, 10, feed=1e6, bump=1e5)["M"], 10 * np.pi**0.5, 4.3)
    area = 1e4 * 1e3 * 30e-6 * np.pi / 2**0.5
    assert_mean(run(engine, 1, 10, feed=1e6, peak=1e4)["M"], 1e4 + area, 120)


@COSTLY_ENGINES
@pytest.mark.parametrize(
    "law", ["smooth", "clamp", *(pytest.param(x, marks=SLOW) for x in ("logistic", "hill"))]
)
def test_a_small_step_holds_a_count_however_it_is_spelled(engine, law):
    """The chance of a distance d from the step falls as exp(-0.03 d)."""
    held = run(engine, 0.2 if engine != "reference" else 0.003, 40, 10**6, feed=1e6, **{law: 1e6})
    assert np.abs(held["X"] - 1e6).mean() <= stats.gamma(40, scale=1 / 0.03 / 40).isf(1e-10)


@COSTLY_ENGINES
def test_a_rare_reaction_keeps_up_with_a_count_that_leaps(engine):
    """A rate that lagged by half a leap would be over 10% too high."""
    made = run(engine, 2, 4000, epsilon=0.3, decay=1, rare=2e-6)["R"]
    assert abs(made.mean() / (2 - 2 * np.exp(-2)) - 1) <= 0.01 + Z / np.sqrt(1.73 * 4000)


@ENGINES
def test_a_total_is_watched_as_one(engine):
    """Its terms move by thousands, while it takes 20 or 40 steps to its threshold."""
    paths = run(
        engine, 20, 300, 500, sweep={"least": [2e6 - 20, 2e6 - 40]}, Y=1e6, swap=1, decay=1e-5
    )
    for point, steps in enumerate([20, 40]):
        stopped = paths.isel(least=point)
        assert (stopped["X"] + stopped["Y"] == 2e6 - steps).all()
        assert_follows(stopped["stop_time"], stats.gamma(steps, scale=0.1))


@ENGINES
def test_fine_stairs_a_binding_root_and_nan_leave_leaps_long(engine):
    steady = {"feed": 1e6, "decay": 1}
    assert_mean(run(engine, 2, 50, 300, stairs=1, **steady)["M"], 2e5 - 0.9, 470)
    root = 2e6 + 100 - np.sqrt((2e6 + 100) ** 2 - 4e12)
    assert_mean(run(engine, 2, 50, 300, Y=1e6, bound=0.01, **steady)["M"], 0.02 * root, 205)
    assert_mean(run(engine, 2, 50, 300, idle=1e-12, share=0.9, **steady)["X"], 1e6, 1e3)


LATE = model(
    {"X": 1e6, "Y": 0},
    ("-> X", "1e4 * on"),
    ("X ->", None, "1e4 * on"),
    ("X -> X + Y", "10 * on"),
    parameters={"on": 0},
    events=[gs.Event("time >= 100", {"on": 1})],
)


@pytest.mark.parametrize("device", [pytest.param("cpu", marks=SLOW), "reference"])
def test_noise_passes_down_a_chain_after_a_late_event(device):
    n = 3000
    made = gs.simulate(LATE, [110], n=n, seed=SEED, method="tau-leaping", device=device)["Y"]
    assert abs(made.std() / np.sqrt(1e8 + 2e9 / 3) - 1) <= 0.02 + Z / np.sqrt(2 * n)


def test_thresholds_of_one_shape_share_their_code():
    def cases(size):
        laws = [(f"X{i} ->", None, f"min(X{i}, {i + 5})") for i in range(size)]
        process = process_of(record_of(model({f"X{i}": 9 for i in range(size)}, *laws)))
        values = Values(process.variables)
        return threshold_code(Tables(), values, process.channels, [ONE] * size, []).count("auto")

    assert cases(200) == cases(2) > 0


@SLOW
@pytest.mark.gpu
@pytest.mark.usefixtures("short_launches")
@pytest.mark.parametrize("padding", [0, 60])
def test_the_gpu_watches_with_the_same_bits(padding):
    subject, stop = assembled(EVERY_PART, padding)
    busy = {"X": 1.49e6, "feed": 1e6, "swap": 0.1, "rare": 1e-4, "bump": 1e4, "stairs": 1}
    options = {"method": "tau-leaping", "overrides": busy, "stop_when": stop}
    assert_same_paths(subject, [0.005, 0.03], n=5, **options)


@SLOW
@pytest.mark.gpu
@pytest.mark.usefixtures("short_launches")
def test_the_gpu_remembers_the_last_event():
    assert_same_paths(LATE, [105, 110], n=35, method="tau-leaping")
