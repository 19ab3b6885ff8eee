"""One warp of a network's real kernel, traced on the virtual GPU from the middle of a run."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
import virtual_gpu
from common import Figures
from gpu_code import Resources
from gpu_replay import WARP
from gpu_warp import Accesses, Flow
from numpy.typing import NDArray
from virtual_gpu.trace import Tracer, marked
from workloads import Workload, workload

from gillswarm._codegen.program import program_for
from gillswarm._devices import cuda
from gillswarm._devices.gpus import visible_gpus
from gillswarm._devices.layout import CONTROL
from gillswarm._devices.nvrtc import BLOCK, compile_cubin, gpu_target
from gillswarm._devices.sources import assemble
from gillswarm._ensemble.engine import Engine
from gillswarm._ensemble.placement import place
from gillswarm._errors import GillswarmError
from gillswarm._plan.request import Leg, Request, Unit, make_request
from gillswarm._plan.worker import Paths

STEPS = 256  # in a launch
_UNTRACED, _TRACED = 3, 2  # launches. The first starts the trajectories
_ROOM = 2**26  # for the notes of one
# A launch then adds the events of unfinished trajectories too. This is outside the loop.
_REPORT = "if (fired) fetch_add(batch.control + EVENTS_FIRED, fired);"
_REPORT_ALL = "fetch_add(batch.control + EVENTS_FIRED, sum(earlier));"


@dataclass(frozen=True)
class Trace:
    resources: Resources
    scratch_bytes: int  # of a thread
    table_bytes: int
    scratch_region: int  # the top of its addresses
    steps: int  # of the warp. This and all below are sums over the traced launches
    events: int  # of all its threads
    issued: Figures  # as in `Kernel.cost`
    useful: float  # the instructions that its threads need
    accesses: list[Accesses]


class _Done(GillswarmError):
    """Ends the run, once the last launch has been traced."""


class _Watcher:
    def __init__(self) -> None:
        self.notes: list[NDArray[Any]] = []  # of each traced launch
        self.reported: list[int] = []  # after each launch, the sum of all counts of events so far
        self.ptx, self.scratch_region, self.scratch_bytes = "", 0, 0

    def edit(self, ptx: str) -> str:
        self.ptx = marked(ptx)
        self._tracer = Tracer(self.ptx, _ROOM)
        return self.ptx

    def before(self, _: str) -> None:
        if len(self.reported) >= _UNTRACED:
            self._tracer.start()

    def after(self, name: str, arrays: list[NDArray[Any]]) -> None:
        if name != "gs_simulate":
            return
        if len(self.reported) >= _UNTRACED:
            self.notes.append(self._tracer.stop())
        control, _, scratch = arrays[-3:]
        assert not control[CONTROL["FINISHED"]], "the run is too short to keep a warp full"
        self.scratch_region, self.scratch_bytes = len(arrays), scratch.nbytes // BLOCK
        self.reported.append(int(control[CONTROL["EVENTS_FIRED"]]))
        if len(self.notes) == _TRACED:
            raise _Done("")


@contextmanager
def _watched(watcher: _Watcher, source: str) -> Iterator[None]:
    assert source.count(_REPORT) == 1
    machine = virtual_gpu.Machine(
        edit_ptx=watcher.edit,
        on_launch=watcher.before,
        after_launch=watcher.after,
        branch_nanoseconds=0,  # so that only the budget of steps ends a launch
    )
    edited = mock.patch.object(cuda, "assemble", lambda *_: source.replace(_REPORT, _REPORT_ALL))
    with virtual_gpu.installed(machine), edited, suppress(_Done):
        yield


@cache
def _halfway(name: str) -> tuple[Workload, Leg]:
    """The CPU takes the trajectories there, because the virtual GPU is slow."""
    load = workload(name)
    request = make_request(load.model, [load.time / 2], n=WARP, seed=1)
    states = Engine(request, place("cpu", 1)).run().states
    return load, Leg(1, start=states.time, states=states.table)


def _source(request: Request) -> str:
    return assemble("entries/launch_cuda.cu", gpu_target(False), program_for(request).headers)


def traced(name: str, method: str) -> Trace:
    load, leg = _halfway(name)
    plain = make_request(load.model, [10 * load.time], n=WARP, seed=1, method=method)
    request, watcher = replace(plain, leg=leg), _Watcher()
    with _watched(watcher, _source(request)):
        worker = cuda.cuda_workers(request, visible_gpus()[0], reduces=False)[0]
        worker.launch_steps, unit = STEPS, Unit(range(1), range(WARP))
        worker.simulate(unit, Paths.empty(request, unit, by_cell=True), lambda _: None)
    flow, events = Flow(watcher.ptx, "gs_simulate"), np.diff(watcher.reported, prepend=0)
    issued, useful, accesses = zip(*map(flow.replay, watcher.notes), strict=True)
    # A kernel that can go on from given states takes other registers than the usual one.
    _, log = compile_cubin(_source(plain), virtual_gpu.Card.capability)
    return Trace(
        Resources(log, "gs_simulate"),
        watcher.scratch_bytes,
        worker.program.tables.nbytes,
        watcher.scratch_region,
        STEPS * _TRACED,
        int(events[-1] - events[_UNTRACED - 1]),
        np.sum(issued, axis=0),
        sum(useful),
        list(accesses),
    )
