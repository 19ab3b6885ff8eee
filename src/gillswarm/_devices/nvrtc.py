"""Compiling for GPUs, with NVRTC.

CuPy's RawModule(code=...) would force flush-to-zero on single precision, and needs the CUDA
headers. So the source goes to NVRTC itself, and CuPy loads the cubin.
"""

from pathlib import Path
from typing import Any

from gillswarm._devices.cache import cached
from gillswarm._devices.gpus import Gpu, cupy
from gillswarm._errors import DeviceError

BLOCK = 64  # threads in a block of the simulation kernel
OPTIONS = ("--std=c++17", "--fmad=false", "--device-as-default-execution-space", "-w")


def gpu_target(single: bool) -> dict[str, int]:
    return {"GS_SINGLE": int(single), "GS_VECTOR_BYTES": 0, "GS_BLOCK": BLOCK}


def _nvrtc() -> Any:
    cuda = cupy().cuda
    try:
        nvrtc = cuda.nvrtc
        nvrtc.getVersion()
    except (RuntimeError, OSError, ImportError):
        raise DeviceError(
            "NVRTC, CUDA's run-time compiler, is missing. The cuda12 and cuda13 extras add it, as "
            "does: pip install 'cuda-toolkit[nvrtc]==13.*' (or 12.*, to match CuPy)."
        ) from None
    return nvrtc


def compiler_version() -> str:
    return ".".join(map(str, _nvrtc().getVersion()))


def architecture_for(gpu: Gpu) -> int:
    """A cubin runs on later cards of its own major version."""
    supported = sorted(_nvrtc().getSupportedArchs())
    fitting = [a for a in supported if a // 10 == gpu.capability // 10 and a <= gpu.capability]
    if fitting:
        return int(fitting[-1])
    old = gpu.capability < supported[0]
    raise DeviceError(
        f"{gpu} has compute capability {gpu.capability / 10}, too {'old' if old else 'new'} for "
        f"NVRTC {compiler_version()}. "
        + ("The cuda12 extra covers cards from 5.0 on." if old else "Update the cuda13 extra.")
    )


def compile_cubin(source: str, architecture: int) -> tuple[bytes, str]:
    """The cubin, and the assembler's report on it."""
    nvrtc = _nvrtc()
    program = nvrtc.createProgram(source, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, f"-arch=sm_{architecture}", "--ptxas-options=-v"])
        # CuPy drops the cubin's last byte, which is a zero.
        return nvrtc.getCUBIN(program) + b"\0", nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        raise DeviceError(
            "The GPU kernel did not compile. This is a bug in gillswarm: please report it.\n"
            + nvrtc.getProgramLog(program)[:3000]
        ) from None
    finally:
        nvrtc.destroyProgram(program)


def build_cubin(source: str, gpu: Gpu) -> Path:
    architecture = architecture_for(gpu)
    key = f"{compiler_version()} {architecture} {OPTIONS} {source}"
    return cached(key, ".cubin", lambda _: compile_cubin(source, architecture)[0])
