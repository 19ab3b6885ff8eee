"""Which device a run takes."""

import re
from dataclasses import dataclass
from typing import Any

from gillswarm._devices.cpu import cpu_workers, usable_cores
from gillswarm._devices.gpus import Gpu, NoGpu, may_have_gpu, visible_gpus
from gillswarm._ensemble.pool import LocalPool
from gillswarm._errors import DeviceError, listing, suggestion, warn
from gillswarm._plan.checks import whole
from gillswarm._plan.request import Request
from gillswarm._plan.worker import Worker

_warned: set[str] = set()


@dataclass(frozen=True)
class Placement:
    kind: str  # "cpu", "cuda" or "reference"
    threads: int = 1
    gpus: tuple[Gpu, ...] = ()
    needed_later: tuple[str, ...] = ()  # modules to import while a kernel compiles

    def workers(self, request: Request, reduces: bool) -> list[Worker]:
        if self.kind == "cpu":
            return cpu_workers(request, self.threads, reduces, self.needed_later)
        if self.kind == "cuda":
            from gillswarm._devices.cuda import cuda_workers

            return cuda_workers(request, self.gpus, reduces)
        from gillswarm._reference.worker import ReferenceWorker

        return [ReferenceWorker(request)]

    def estimating(self, request: Request) -> LocalPool:
        workers = self.workers(request, reduces=True)
        return LocalPool(self.kind, workers, lambda worker, unit, tick: worker.estimate(unit, tick))


def check_device_name(device: object) -> None:
    if not isinstance(device, str) or not re.fullmatch(
        r"auto|cpu|reference|cuda(:[0-9]+)?", device
    ):
        known = ["auto", "cpu", "cuda", "cuda:0", "reference"]
        hint = suggestion("cuda" if device == "gpu" else device, known)
        raise DeviceError(f"There is no device {device!r}. {hint}")


def place(device: str, threads: Any, *needed_later: str) -> Placement:
    check_device_name(device)
    count = usable_cores() if threads is None else whole("threads", threads, 1, 4096)
    gpus: list[Gpu] = []
    if device == "auto":
        gpus = _whatever_works()
    elif device.startswith("cuda"):
        gpus = _named(device)
    if gpus:
        return Placement("cuda", gpus=tuple(gpus))
    return Placement("reference" if device == "reference" else "cpu", count, (), needed_later)


def _named(device: str) -> list[Gpu]:
    from gillswarm._ensemble.selfcheck import require_trusted

    every = visible_gpus()
    gpus = [gpu for gpu in every if device == "cuda" or gpu.index == int(device[5:])]
    if not gpus:
        raise DeviceError(
            f"There is no {device}. The visible GPUs are: {listing(map(str, every))}."
        )
    for gpu in gpus:
        try:
            require_trusted(gpu)
        except DeviceError as error:
            others = " Or name another GPU, as in 'cuda:1'." if len(gpus) > 1 else ""
            raise DeviceError(f"{error}{others}") from None
    return gpus


def _whatever_works() -> list[Gpu]:
    if not may_have_gpu():
        return []
    from gillswarm._ensemble.selfcheck import require_trusted

    usable, troubles = [], []
    try:
        for gpu in visible_gpus():
            try:
                require_trusted(gpu)
                usable.append(gpu)
            except DeviceError as error:
                troubles.append(str(error))
    except NoGpu:
        pass
    except DeviceError as error:
        troubles.append(str(error))
    for trouble in set(troubles) - _warned:
        _warned.add(trouble)
        warn(
            f"A GPU is unusable, so the run takes {'the rest' if usable else 'the CPU'}. {trouble}"
        )
    return usable
