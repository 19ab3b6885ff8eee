"""Running units on a Dask cluster. Dask does the scheduling, and reruns what a lost worker held."""

import pickle
import queue
import time
import uuid
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

from gillswarm._devices.sources import kernel_version
from gillswarm._ensemble.estimate import local_pool
from gillswarm._ensemble.placement import place
from gillswarm._ensemble.pool import Outcome, Pool
from gillswarm._ensemble.schedule import Schedule
from gillswarm._errors import DeviceError, GillswarmError, UsageError
from gillswarm._plan.checks import whole
from gillswarm._plan.request import Request, Unit
from gillswarm._plan.worker import Meter
from gillswarm._results.record import joined_names

_CENSUS_SECONDS = 2.0


def import_distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise DeviceError(
            "Dask is not installed. Add it with: pip install '.[dask]' in gillswarm's folder."
        ) from None
    return distributed


class _Parcel:
    """A request on its way. Each worker process unpacks it once."""

    def __init__(self, content: bytes, version: str, device: str, threads: int) -> None:
        self.content, self.version, self.device, self.threads = content, version, device, threads
        self._request: Request | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Parcel, (self.content, self.version, self.device, self.threads)

    def __sizeof__(self) -> int:
        return len(self.content)

    def unpack(self) -> Request:
        if self.version != kernel_version():
            raise DeviceError(
                "A Dask worker has another version of gillswarm, whose trajectories differ. "
                "Install the same version everywhere."
            )
        if self._request is None:
            self._request = pickle.loads(self.content)
        return self._request


@dataclass(frozen=True)
class _Report:
    outcome: Outcome
    meter: Meter
    device: str


class _Abandoned(Exception):
    pass


def _run_unit(parcel: _Parcel, unit: Unit) -> _Report | GillswarmError | None:
    """On a worker. Our errors are returned, which keeps them out of the worker's log."""
    worker = import_distributed().get_worker()
    key = worker.get_current_task()

    def waiting() -> None:  # Dask cannot stop a running task, so the task looks for itself
        if getattr(worker.state.tasks.get(key), "state", "cancelled") == "cancelled":
            raise _Abandoned

    try:
        request = parcel.unpack()
        with local_pool(request, place(parcel.device, parcel.threads)) as pool:
            began = time.perf_counter()
            tally = reduce(add, Schedule(pool, unit.points, waiting).tallies(unit.trajectories))
            return _Report(
                Outcome(unit, tally, time.perf_counter() - began), pool.meter(), pool.device
            )
    except GillswarmError as error:
        return error
    except _Abandoned:
        return None


class ClusterPool(Pool):
    """Each of a worker's Dask threads runs one unit, on one core or on the worker's GPUs."""

    unit_seconds = 2.0
    lanes, fewest_rows = 1, 32

    def __init__(self, client: Any, request: Request, device: str, threads: int | None) -> None:
        self._distributed = import_distributed()
        if not isinstance(client, self._distributed.Client) or client.asynchronous:
            raise UsageError(f"client must be a dask.distributed.Client, not {client!r:.80}.")
        if client.status != "running":
            raise DeviceError("The Dask client is closed. Connect a new one.")
        self._client, self._name = client, f"gillswarm-{uuid.uuid4().hex}"
        self.device, self._meter, self._counted = "", Meter(), -_CENSUS_SECONDS
        self.most_rows = 2**40
        self._futures: dict[Any, Unit] = {}
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._submitted = 0
        cores = 1 if threads is None else whole("threads", threads)
        # As a task's result, unlike scattered data, it survives the loss of every worker.
        self._parcel = client.submit(
            _Parcel,
            pickle.dumps(request),
            kernel_version(),
            device,
            cores,
            key=f"{self._name}-model",
        )
        self.capacity()

    def capacity(self) -> int:
        if time.monotonic() - self._counted > _CENSUS_SECONDS:  # workers come and go
            self.workers = max(sum(self._client.nthreads().values()), 1)
            self._counted = time.monotonic()
        return 2 * self.workers

    def submit(self, unit: Unit) -> None:
        self._submitted += 1
        future = self._client.submit(
            _run_unit,
            self._parcel,
            unit,
            key=(self._name, self._submitted),
            priority=-self._submitted,
        )
        self._futures[future] = unit
        future.add_done_callback(self._finished.put)

    def collect(self, timeout: float) -> Outcome | None:
        try:
            future = self._finished.get(timeout=timeout)
            report = future.result(timeout=_CENSUS_SECONDS)
        except queue.Empty:
            return None
        except TimeoutError:  # its worker died before handing it over, and Dask runs it again
            future.add_done_callback(self._finished.put)
            return None
        except Exception as error:
            raise DeviceError(
                f"The Dask cluster failed ({type(error).__name__}: {error}). Check that its "
                "workers have gillswarm and enough memory; a checkpoint keeps what is done."
            ) from None
        unit = self._futures.pop(future)
        if isinstance(report, GillswarmError):
            raise report
        if report is None:  # Dask withdrew it from a worker, and then wanted it after all
            self.submit(unit)
            return None
        self._meter.add(report.meter)
        self.device = joined_names(self.device, report.device)
        self.finished_rows += unit.rows
        outcome: Outcome = report.outcome
        return outcome

    def meter(self) -> Meter:
        return self._meter

    def close(self) -> None:
        if self._client.status == "running":
            self._client.cancel([*self._futures, self._parcel])
        self._futures.clear()
