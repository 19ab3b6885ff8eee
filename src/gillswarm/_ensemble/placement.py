"""Which device a run takes."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gillswarm._checks import whole
from gillswarm._devices.clang import build_plainly
from gillswarm._devices.cpu import cpu_workers, usable_cores
from gillswarm._devices.cuda import claim, cuda_workers
from gillswarm._devices.gpus import Busy, Gpu, may_have_gpu, visible_gpus
from gillswarm._ensemble.auto import AutoPool, GpuPool
from gillswarm._ensemble.choice import Forecast, warn_once
from gillswarm._ensemble.pool import LocalPool, Task
from gillswarm._ensemble.selfcheck import require_trusted
from gillswarm._errors import DeviceError, listing, suggestion
from gillswarm._plan.request import Request
from gillswarm._plan.worker import joined_names

Tell = Callable[[str], None]  # is given each warning about a GPU


@dataclass(frozen=True)
class Placement:
    kind: str  # "cpu", "cuda", "reference", or "auto" where there may be a GPU to choose
    threads: int = 1
    gpus: tuple[Gpu, ...] = ()
    needed_later: tuple[str, ...] = ()  # modules to import while a kernel compiles
    tell: Tell = warn_once
    sharers: int = 1  # runs on this machine at once, such as Dask's threads, that see its GPUs
    _taken: list[str] = field(default_factory=list, compare=False)

    @property
    def name(self) -> str:
        """What the last run took."""
        return joined_names(*self._taken) or self.kind

    def estimating(self, request: Request) -> LocalPool | AutoPool:
        return self._pool(request, True, lambda worker, unit, tick: worker.estimate(unit, tick))

    def simulating(self, request: Request, task: Task) -> LocalPool | AutoPool:
        pool = self._pool(request, False, task)
        pool.expect(request.experiment.points * len(request.trajectories))
        return pool

    def _pool(self, request: Request, reduces: bool, task: Task) -> LocalPool | AutoPool:
        if self.kind == "cuda":
            return GpuPool({gpu: cuda_workers(request, gpu, reduces) for gpu in self.gpus}, task)
        if self.kind == "reference":
            from gillswarm._reference.device import ReferenceWorker

            return LocalPool("reference", [ReferenceWorker(request, build_plainly)], task)
        cpu = LocalPool("cpu", cpu_workers(request, self.threads, reduces, self.needed_later), task)
        if self.kind == "cpu":
            return cpu
        self._taken.clear()
        forecast = Forecast(request, self.threads, cpu.lanes, reduces, self.sharers)
        return AutoPool(request, cpu, forecast, reduces, task, self.tell, self._taken)


def check_device_name(device: object) -> None:
    if not isinstance(device, str) or not re.fullmatch(
        r"auto|cpu|reference|cuda(:[0-9]+)?", device
    ):
        known = ["auto", "cpu", "cuda", "cuda:0", "reference"]
        hint = suggestion("cuda" if device == "gpu" else device, known)
        raise DeviceError(f"There is no device {device!r}. {hint}")


def place(device: str, threads: Any, *needed_later: str, tell: Tell = warn_once) -> Placement:
    check_device_name(device)
    count = usable_cores() if threads is None else whole("threads", threads, 1, 4096)
    if device.startswith("cuda"):
        return Placement("cuda", gpus=tuple(_named(device, tell)))
    kind = "cpu" if device == "auto" and not may_have_gpu() else device
    return Placement(kind, count, (), needed_later, tell)


def _named(device: str, tell: Tell) -> list[Gpu]:
    every = visible_gpus()
    gpus = [gpu for gpu in every if device == "cuda" or gpu.index == int(device[5:])]
    if not gpus:
        raise DeviceError(
            f"There is no {device}. The visible GPUs are: {listing(map(str, every))}."
        )
    free, busy = [], []
    for gpu in gpus:
        try:
            claim(gpu)
            require_trusted(gpu)
            free.append(gpu)
        except Busy as error:
            busy.append(error)
        except DeviceError as error:
            others = " Or name another GPU, as in 'cuda:1'." if len(gpus) > 1 else ""
            raise DeviceError(f"{error}{others}") from error.__cause__
    if not free:
        raise busy[0]
    for trouble in busy:
        tell(f"A GPU is unusable, so the run takes the rest. {trouble}")
    return free
