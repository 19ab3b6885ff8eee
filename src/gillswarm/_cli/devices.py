"""`gillswarm devices`."""

import platform
import re
from pathlib import Path
from typing import Annotated

import typer

from gillswarm._devices.clang import instruction_set
from gillswarm._devices.cpu import usable_cores
from gillswarm._devices.gpus import Gpu, may_have_gpu, visible_gpus
from gillswarm._errors import DeviceError


def cpu_name() -> str:
    try:
        found = re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())
    except OSError:
        found = None
    return found[1] if found else platform.processor() or platform.machine()


def devices(
    check: Annotated[
        bool, typer.Option("--check", help="Compare each GPU's bits with the CPU's, now.")
    ] = False,
) -> None:
    """List the devices, and say why one cannot be used."""
    from gillswarm._devices.nvml import Monitor

    print(f"cpu        {cpu_name()}: {usable_cores()} cores, {instruction_set().name}")
    print("reference  NumPy: slow, and independent of the kernels")
    with Monitor() as monitor:

        def readings(bus_id: str) -> str:
            now = monitor.read(bus_id)
            parts = [
                now.total_bytes
                and f"{(now.used_bytes or 0) / 2**30:.1f} of {now.total_bytes / 2**30:.1f} GiB in use",
                now.driver and f"driver {now.driver}",
                now.load_percent is not None and f"load {now.load_percent}%",
                now.watts and f"{now.watts:.0f} W",
            ]
            return ", ".join([*(part for part in parts if isinstance(part, str)), f"bus {bus_id}"])

        try:
            gpus = visible_gpus()
        except DeviceError as error:
            driver = (
                ""
                if may_have_gpu() or "driver." in str(error)
                else " There is no NVIDIA driver either."
            )
            print(f"cuda       not available. {error}{driver}")
            for bus_id in monitor.bus_ids():
                print(f"           found {monitor.read(bus_id).name}: {readings(bus_id)}")
            raise typer.Exit(int(check)) from None
        usable = []
        for gpu in gpus:
            name = monitor.read(gpu.bus_id).name or gpu.name
            print(
                f"cuda:{gpu.index:<5} {name}: capability {gpu.capability / 10}, {readings(gpu.bus_id)}"
            )
            usable.append(_examine(gpu, check))
    raise typer.Exit(int(check and not all(usable)))


def _examine(gpu: Gpu, check: bool) -> bool:
    from gillswarm._devices.nvrtc import architecture_for
    from gillswarm._ensemble import selfcheck

    try:
        architecture_for(gpu)
        if check:
            selfcheck.check_again(gpu)
            print("           self-check passed: its bits equal the CPU's")
    except DeviceError as error:
        print(f"           not usable. {error}")
        return False
    return True
