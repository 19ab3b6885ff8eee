"""Compiling for the CPU, with the clang inside the ziglang wheel."""

import ctypes
import importlib.util
import os
import platform
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from gillswarm._devices.cache import cached
from gillswarm._errors import DeviceError, listing


@dataclass(frozen=True)
class InstructionSet:
    name: str
    vector_bytes: int
    groups: int  # vector registers to a value
    cpu: str  # as zig names it
    needs: tuple[str, ...] = ()  # features, as NumPy names them before 2.4
    level: str = ""  # NumPy's later name for them all

    def without_lanes(self) -> "InstructionSet":
        """Scalar code takes a third longer if the compiler may use AVX-512 in it."""
        return replace(_X86[1] if self == _X86[0] else self, vector_bytes=0)


_X86 = (
    InstructionSet("avx512", 64, 2, "x86_64_v4-prefer_256_bit", ("AVX512_SKX",), "X86_V4"),
    InstructionSet("avx2", 32, 2, "x86_64_v3", ("AVX2", "FMA3"), "X86_V3"),
    InstructionSet("sse4", 16, 2, "x86_64_v2"),
)
_OTHERS = (InstructionSet("baseline", 16, 2, "baseline"),)
_FLAGS = (
    *("-O2", "-std=c++20", "-ffp-contract=off", "-fno-math-errno", "-fno-exceptions", "-fno-rtti"),
    *("-fno-stack-protector", "-fno-strict-aliasing", "-fomit-frame-pointer", "-g0", "-w"),
    *("-mllvm", "-inline-threshold=100000"),  # a lambda left as a call pins its state in memory
    *("-mllvm", "-misched-prera-direction=topdown"),  # keeps the groups of lanes interleaved
    "-fno-unroll-loops",  # loops that gain from it ask for it, and the others compile sooner
    *("-fPIC", "-nostdinc", "-nostdlib", "-shared"),
)


@cache
def _features() -> set[str]:
    """Those that NumPy has found in this CPU, as it was imported."""
    extensions = np.show_config(mode="dicts").get("SIMD Extensions", {})
    return {*extensions.get("baseline", ()), *extensions.get("found", ())}


def available_sets() -> list[InstructionSet]:
    """Those that this machine runs, best first."""
    family = _X86 if platform.machine().lower() in ("x86_64", "amd64") else _OTHERS
    return [one for one in family if one.level in _features() or _features() >= set(one.needs)]


def instruction_set() -> InstructionSet:
    sets = {one.name: one for one in available_sets()}
    wanted = os.environ.get("GILLSWARM_SIMD") or next(iter(sets))
    if wanted not in sets:
        raise DeviceError(f"GILLSWARM_SIMD is {wanted!r}, but this CPU runs: {listing(sets)}.")
    return sets[wanted]


@cache
def _zig() -> Path:
    spec = importlib.util.find_spec("ziglang")
    if sys.platform == "win32":
        raise DeviceError("The compiled devices do not run on Windows itself. Use WSL 2.")
    if spec is None or spec.origin is None:
        raise DeviceError("The CPU compiler is missing. Install it with: pip install ziglang")
    return Path(spec.origin).with_name("zig")


def build_library(source: str, instructions: InstructionSet) -> ctypes.CDLL:
    flags = (*_FLAGS, f"-mcpu={instructions.cpu}")
    if sys.platform == "darwin":
        flags += ("-Wl,-undefined,dynamic_lookup",)

    def build(scratch: Path) -> bytes:
        (scratch / "kernel.cpp").write_text(source, encoding="utf-8")
        caches = dict.fromkeys(("ZIG_GLOBAL_CACHE_DIR", "ZIG_LOCAL_CACHE_DIR"), str(scratch))
        try:
            done = subprocess.run(
                [_zig(), "c++", *flags, "kernel.cpp", "-o", "kernel.so"],
                cwd=scratch,
                env=os.environ | caches,
                stdin=subprocess.DEVNULL,
                capture_output=True,
            )
        except OSError as error:
            raise DeviceError(f"Cannot start the compiler ({error}). Reinstall ziglang.") from None
        if done.returncode:
            raise DeviceError(
                "The kernel did not compile. Unless the disk is full, this is a bug in gillswarm: "
                f"please report it.\n{done.stderr.decode(errors='replace')[:3000]}"
            )
        return (scratch / "kernel.so").read_bytes()

    compiler = _zig().stat().st_size
    path = cached(f"{sys.platform} {platform.machine()} {compiler} {flags} {source}", ".so", build)
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise DeviceError(
            f"Cannot load a compiled kernel ({error}). Name a folder that allows programs to run "
            "in GILLSWARM_CACHE_DIR."
        ) from None


def build_plainly(source: str) -> ctypes.CDLL:
    """For scalar code. It is handed to the reference, which may import no compiler."""
    return build_library(source, available_sets()[-1])
