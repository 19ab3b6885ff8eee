"""Finding GPUs, and saying why one cannot be used."""

import importlib
import os
import shutil
import sys
from dataclasses import dataclass
from typing import Any

from gillswarm._errors import DeviceError

_EXTRAS = "pip install '.[cuda13]' in gillswarm's folder, or '.[cuda12]' for a driver before 580"


@dataclass(frozen=True)
class Gpu:
    index: int
    name: str
    bus_id: str
    capability: int  # 86 for compute capability 8.6
    driver: int  # the newest CUDA that the driver runs: 12080 for 12.8
    processors: int
    threads_per_processor: int

    def __str__(self) -> str:
        return f"cuda:{self.index} ({self.name})"


class NoGpu(DeviceError):
    """The machine shows no GPU at all, as opposed to one that fails."""


def cupy() -> Any:
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        if error.name == "cupy":
            raise DeviceError(f"CuPy is not installed. Add it with: {_EXTRAS}.") from None
        raise DeviceError(
            f"CuPy does not import ({' '.join(str(error).split())[:300]}). Keep just one CuPy "
            f"package, and reinstall it with: {_EXTRAS}."
        ) from None
    except OSError as error:
        raise DeviceError(
            f"CuPy cannot create its cache ({error}). Name a writable folder in CUPY_CACHE_DIR."
        ) from None


def may_have_gpu() -> bool:
    """A quick look for an NVIDIA driver, which spares other machines the import of CuPy."""
    if "cupy" in sys.modules or shutil.which("nvidia-smi"):
        return True
    import pynvml

    try:
        pynvml.nvmlInit()
    except pynvml.NVMLError as error:
        return not isinstance(
            error, pynvml.NVMLError_LibraryNotFound | pynvml.NVMLError_DriverNotLoaded
        )
    pynvml.nvmlShutdown()
    return True


def _release(version: int) -> str:
    return f"{version // 1000}.{version % 1000 // 10}"


def visible_gpus() -> list[Gpu]:
    cuda = cupy().cuda
    runtime, driver = cuda.runtime, 0
    try:
        driver = runtime.driverGetVersion()
        return [_describe(cuda, index, driver) for index in range(runtime.getDeviceCount())]
    except runtime.CUDARuntimeError as error:
        status, text = error.status, str(error)
    if status == 35 and not driver:
        raise NoGpu("There is no NVIDIA driver. Install one, or use device='cpu'.")
    if status == 35:
        raise DeviceError(
            f"The NVIDIA driver is too old: it runs CUDA up to {_release(driver)}, and this CuPy "
            "needs a later one. Update the driver or, from CUDA 12.0 on, replace CuPy with the "
            "cuda12 extra."
        )
    if status == 100:
        chosen = os.environ.get("CUDA_VISIBLE_DEVICES")
        remedy = "Check nvidia-smi" if chosen is None else f"CUDA_VISIBLE_DEVICES is {chosen!r}"
        raise NoGpu(f"The NVIDIA driver finds no device. {remedy}; or use device='cpu'.")
    raise explain_status(status, text)


def explain_status(status: int | None, text: str) -> DeviceError:
    remedies = {
        3: "CUDA does not survive a fork. Start processes with multiprocessing's 'spawn' method.",
        702: "The display's watchdog ended a launch. Restart Python on a GPU with no display.",
        803: "The parts of the NVIDIA driver do not match. Reboot, or reinstall the driver.",
    }
    remedy = remedies.get(status or 0, "Restart Python and check nvidia-smi, or use device='cpu'.")
    return DeviceError(f"CUDA failed ({text}). {remedy}")


def _describe(cuda: Any, index: int, driver: int) -> Gpu:
    device = cuda.Device(index)
    attributes = device.attributes
    return Gpu(
        index,
        cuda.runtime.getDeviceProperties(index)["name"].decode(errors="replace"),
        device.pci_bus_id,
        int(device.compute_capability),
        driver,
        attributes["MultiProcessorCount"],
        attributes["MaxThreadsPerMultiProcessor"],
    )
