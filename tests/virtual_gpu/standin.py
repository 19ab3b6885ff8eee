"""Putting the stand-ins in the place of CuPy and NVML."""

import importlib
import sys
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from unittest import mock

import pynvml

from gillswarm._devices import cache as kernel_cache
from gillswarm._devices import cuda
from gillswarm._ensemble import placement, selfcheck
from virtual_gpu import fake_cupy, fake_nvml
from virtual_gpu.machine import Machine

_kept = ExitStack()


@cache
def real_cupy():
    cupy = importlib.import_module("cupy")
    cupy.cuda.nvrtc.getVersion()  # loads NVRTC, while CuPy can still find itself
    return cupy


@contextmanager
def installed(machine=None):
    machine = machine or Machine()
    machine.folder = kernel_cache.folder()
    fakes = fake_cupy.modules(real_cupy().cuda.nvrtc)

    def find_spec(name, path=None, target=None):
        if name == "cupy" and machine.import_error:
            raise machine.import_error

    loaded, load = [], cuda._Kernel

    def load_and_note(program, gpu):  # what is loaded on this machine must not outlive it
        loaded.append((program, gpu))
        return load(program, gpu)

    finder = SimpleNamespace(find_spec=find_spec)
    before = {name: sys.modules.pop(name, None) for name in fakes}
    if not machine.import_error:
        sys.modules.update(fakes)
    selfcheck.require_trusted.cache_clear()
    try:
        with (
            mock.patch.multiple(pynvml, **fake_nvml.functions(machine)),
            mock.patch.object(cuda, "_Kernel", load_and_note),
            mock.patch.object(fake_cupy, "machine", machine),
            mock.patch.object(placement, "_warned", set()),
            mock.patch.object(sys, "meta_path", [finder, *sys.meta_path]),
        ):
            yield machine
    finally:
        for program, gpu in loaded:
            program.kernels.pop(gpu, None)
        selfcheck.require_trusted.cache_clear()
        for name, module in before.items():
            sys.modules.pop(name, None)
            if module:
                sys.modules[name] = module


def install():
    """For the rest of this process, such as a Dask worker's."""
    _kept.enter_context(installed())
