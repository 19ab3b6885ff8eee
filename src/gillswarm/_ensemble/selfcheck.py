"""Checking a GPU against the CPU, bit for bit, before it is trusted with a run."""

from functools import cache

import numpy as np

from gillswarm._devices.cache import cached, forget
from gillswarm._devices.gpus import Gpu
from gillswarm._devices.nvml import Monitor
from gillswarm._devices.nvrtc import architecture_for, compiler_version
from gillswarm._devices.sources import kernel_version
from gillswarm._ensemble.estimate import with_summaries
from gillswarm._ensemble.placement import Placement
from gillswarm._ensemble.schedule import Schedule
from gillswarm._ensemble.simulate import run_paths
from gillswarm._errors import DeviceError, SimulationError
from gillswarm._model.model import Model
from gillswarm._model.reaction import Reaction
from gillswarm._plan.request import Request, make_request
from gillswarm._version import __version__

# Between them they use every kind of memory, both precisions, and the samplers.
_CASES = (("direct", "double"), ("direct", "single"), ("tau-leaping", "double"))


def _requests() -> list[Request]:
    model = Model(
        {"A": 20_000, "B": 0, "C": 3},
        {"hill": 1.7},
        [
            Reaction("2 A <-> B", rate=(1e-5, 0.5)),
            Reaction("-> C", propensity="40 / (1 + (B / 100)^hill) + exp(-C)"),
            Reaction("C ->", rate=2),
        ],
    )
    observe = {"A": "A", "C": "C", "share": "log(1 + B) / A"}
    return [
        make_request(model, [0.1, 0.3], n=100, seed=1, method=m, precision=p, observe=observe)
        for m, p in _CASES
    ]


def _answers(placement: Placement) -> list[bytes]:
    requests = _requests()
    answers = [run_paths(request, placement)[0].values.tobytes() for request in requests]
    request = with_summaries(requests[0])
    with placement.estimating(request) as pool:
        summary = Schedule(pool, range(1)).total(request.trajectories).values
    counted = ~summary.extent.fractional
    sums = repr([power[counted].tolist() for power in summary.sums])
    return [*answers, sums.encode(), np.asarray(summary.counts, np.uint32).tobytes()]


def _check(gpu: Gpu) -> None:
    architecture_for(gpu)
    expected = _answers(Placement("cpu"))
    try:
        same = _answers(Placement("cuda", gpus=(gpu,))) == expected
    except SimulationError:
        same = False
    if not same:
        raise DeviceError(
            f"{gpu} failed its self-check: on a known batch, its bits differ from the CPU's. "
            "Use device='cpu', and please report it with the output of 'gillswarm devices'."
        )


def _key(gpu: Gpu) -> str:
    with Monitor() as monitor:
        driver = monitor.read(gpu.bus_id).driver
    return f"{gpu!r} {driver} {compiler_version()} {__version__} {kernel_version()}"


@cache
def require_trusted(gpu: Gpu) -> None:
    """Check a GPU once for each driver, compiler and version of gillswarm."""

    def passed(_: object) -> bytes:
        _check(gpu)
        return b"passed"

    cached(_key(gpu), ".checked", passed)


def check_again(gpu: Gpu) -> None:
    forget(_key(gpu), ".checked")
    require_trusted.cache_clear()
    require_trusted(gpu)
