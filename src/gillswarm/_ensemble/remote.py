"""What runs on a Dask worker."""

import pickle
import time
from dataclasses import dataclass
from typing import Any

from gillswarm._devices.sources import kernel_version
from gillswarm._ensemble.placement import place
from gillswarm._ensemble.pool import LocalPool
from gillswarm._ensemble.schedule import Schedule
from gillswarm._errors import DeviceError, GillswarmError
from gillswarm._plan.request import Request, Unit
from gillswarm._plan.worker import Meter
from gillswarm._statistics.summary import Tally


class Parcel:
    """A request on its way. Each worker process unpacks it once, and keeps its pools in it."""

    def __init__(self, content: bytes, version: str, device: str, threads: int) -> None:
        self.content, self.version, self.device, self.threads = content, version, device, threads
        self._request: Request | None = None
        self.idle: list[LocalPool] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, (self.content, self.version, self.device, self.threads)

    def __sizeof__(self) -> int:
        return len(self.content)

    def take_pool(self) -> LocalPool:
        try:
            return self.idle.pop()
        except IndexError:
            return place(self.device, self.threads).estimating(self._unpack())

    def _unpack(self) -> Request:
        if self.version != kernel_version():
            raise DeviceError(
                "A Dask worker has another version of gillswarm, whose trajectories differ. "
                "Install the same version everywhere."
            )
        if self._request is None:
            self._request = pickle.loads(self.content)
        return self._request


@dataclass(frozen=True)
class Report:
    tally: Tally  # of the unit's first trajectories, and as a rule of all
    seconds: float
    meter: Meter
    device: str


class _Abandoned(Exception):
    pass


def run_unit(parcel: Parcel, unit: Unit, most_seconds: float) -> Report | GillswarmError | None:
    """Our errors are returned, which keeps them out of the worker's log."""
    try:
        pool = parcel.take_pool()
        try:
            report = _run(pool, unit, most_seconds)
        except BaseException:
            pool.close()
            raise
    except GillswarmError as error:
        return error
    except _Abandoned:
        return None
    parcel.idle.append(pool)
    return report


def _run(pool: LocalPool, unit: Unit, most_seconds: float) -> Report:
    from distributed import get_worker

    worker: Any = get_worker()
    key, began = worker.get_current_task(), time.perf_counter()

    def waiting() -> None:  # Dask cannot stop a running task, so the task looks for itself
        if getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled":
            raise _Abandoned

    tally = Schedule(pool, unit.points, waiting).total(unit.trajectories, most_seconds)
    return Report(tally, time.perf_counter() - began, pool.take_meter(), pool.device)
