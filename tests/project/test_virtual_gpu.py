"""The virtual GPU itself."""

import inspect
import os
import re
import sys

import numpy as np
import pytest
from support import ROOT, model, start
from virtual_gpu import KernelFault, standin, trace
from virtual_gpu.ptx import UnknownPtx

import gillswarm as gs
from gillswarm._devices.gpus import visible_gpus
from gillswarm._devices.nvrtc import build_cubin

pytestmark = pytest.mark.usefixtures("nvrtc")


def test_a_child_process_can_be_made_to_see_the_virtual_gpu():
    paths = [str(ROOT / "tests" / "virtual_gpu" / "posing"), os.getenv("PYTHONPATH")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    assert "cuda:0     Virtual GPU (posing)" in start("devices", env=environment).communicate()[0]


def parameters_of(function):
    """Cython keeps some signatures only in the first line of the docstring."""
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:
        names = []
    if not names or names == ["args", "kwargs"]:
        inside = (function.__doc__ or "()").partition("(")[2].partition("\n")[0].rpartition(")")[0]
        names = [
            part.partition("=")[0].split()[-1].lstrip("*")
            for part in inside.split(",")
            if part.strip()
        ]
    return [name for name in names if name not in ("self", "")]


def test_the_stand_in_has_only_what_cupy_has():
    compared = 0
    fakes = standin.modules()
    pairs = [(fake, standin.real_modules()[name]) for name, fake in fakes.items()]
    while pairs:
        fake, real = pairs.pop()
        for name, ours in vars(fake).items():
            if name.startswith("_") and name != "__call__":
                continue
            theirs = getattr(real, name)
            if ours is theirs or (inspect.isclass(ours) and issubclass(ours, Exception)):
                assert getattr(ours, "__base__", None) in getattr(theirs, "__mro__", [None])
            elif inspect.ismodule(ours) or inspect.isclass(ours):
                pairs += [(ours, theirs)] * (getattr(ours, "__name__", "") not in fakes)
            else:
                assert isinstance(ours, property) == inspect.isdatadescriptor(theirs), name
            if inspect.isfunction(ours) or name in ("Device", "Stream", "RawModule"):
                wanted, offered = parameters_of(ours), parameters_of(theirs)
                assert (
                    set(wanted) <= set(offered)
                    if name == "RawModule"
                    else wanted == offered[: len(wanted)]
                ), name
                compared += 1
    assert compared >= 20


KERNELS = """
extern "C" __global__ void fill(double* out, double value) { out[threadIdx.x] = value; }
extern "C" __global__ void reverse(double* out, int wait) {
  __shared__ double held[8];
  held[threadIdx.x] = threadIdx.x;
  if (wait) __syncthreads();
  out[threadIdx.x] = held[7 - threadIdx.x];
}
"""


DIVERGING = """
extern "C" __global__ void k(double* x, int rounds) {
  double own = x[threadIdx.x];
  _Pragma("unroll 1") for (int round = 0; round < rounds; ++round) {
    _Pragma("unroll 1") for (int i = 0; i < (threadIdx.x + round) % 8; ++i) own *= own;
    x[4 * threadIdx.x + 128 * round] = own;
  }
}
"""


def test_a_replayed_warp_waits_for_its_slowest_thread(machine, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from gpu_warp import Flow

    cupy, machine.edit_ptx = sys.modules["cupy"], trace.marked
    kernel = cupy.RawModule(path=str(build_cubin(DIVERGING, visible_gpus()[0]))).get_function("k")
    tracer, x = trace.Tracer(kernel._ptx, room=10_000), cupy.zeros(3 * 128, np.float64)
    tracer.start()
    kernel((1,), (32,), (x, np.int32(3)))
    x.get()
    issued, _, accesses = Flow(kernel._ptx, "k").replay(tracer.stop())
    assert issued[1] == 3 * 7
    assert np.unique(accesses.request, return_counts=True)[1].tolist() == [8, 32, 32, 32]
    assert (accesses.whole != accesses.writes).all()


class TestTheVirtualGpuIsStrict:
    @pytest.fixture
    def cupy(self, machine):
        return sys.modules["cupy"]

    def kernel(self, cupy, name, source=KERNELS):
        return cupy.RawModule(path=str(build_cubin(source, visible_gpus()[0]))).get_function(name)

    def test_wrong_arguments(self, cupy):
        fill, out = self.kernel(cupy, "fill"), cupy.empty(8, np.float64)
        for args in (
            (out,),
            (out, np.float32(1)),
            (out, np.int64(1)),
            (out, 1.0),
        ):
            with pytest.raises(KernelFault):
                fill((1,), (8,), args)
        with pytest.raises(TypeError, match="size one"):  # in CuPy's own words
            fill((1,), (8,), (np.ones(8), np.float64(1)))
        fill((1,), (8,), (out, np.float64(3)))
        assert (out.get() == 3).all()

    @pytest.mark.parametrize(
        ("length", "kind", "message"), [(7, np.float64, "out of bounds"), (16, np.float32, "width")]
    )
    def test_wrong_memory(self, cupy, length, kind, message):
        out = cupy.empty(length, kind)
        self.kernel(cupy, "fill")((1,), (8,), (out, np.float64(1)))
        with pytest.raises(KernelFault, match=message):
            out.get()

    def test_barriers(self, cupy):
        def reversed_with(wait):
            out = cupy.empty(8, np.float64)
            self.kernel(cupy, "reverse")((1,), (8,), (out, np.int32(wait)))
            return out.get().tolist()

        assert reversed_with(1) == list(range(7, -1, -1)) != reversed_with(0)

    def test_a_trace_has_each_threads_marks_and_accesses(self, cupy, machine):
        machine.edit_ptx = trace.marked
        fill, out = self.kernel(cupy, "fill"), cupy.empty(8, np.float64)
        tracer = trace.Tracer(fill._ptx, room=16)
        tracer.start()
        fill((1,), (8,), (out, np.float64(3)))
        assert (out.get() == 3).all()
        marks, stores = tracer.stop().reshape(8, 2).T
        assert not marks["width"].any() and (stores["flags"] == trace.WRITTEN).all()
        assert stores["address"].tolist() == [1 << trace.REGION_BITS | 8 * k for k in range(8)]

    def test_memory_is_garbage_and_opaque(self, cupy):
        assert cupy.empty(4, np.int64).get().all()
        with pytest.raises(TypeError):
            np.asarray(cupy.zeros(4))

    def test_an_unknown_instruction(self, cupy):
        source = 'extern "C" __global__ void k(float* x) { *x = __sinf(*x); }'
        with pytest.raises(UnknownPtx, match="sin"):
            self.kernel(cupy, "k", source)

    def test_a_write_out_of_bounds_planted_in_the_product(self, machine):
        machine.edit_ptx = lambda ptx: re.sub(r"(st\.global\.f64\s+\[%rd\d+)\]", r"\1+8]", ptx)
        with pytest.raises(gs.DeviceError, match=r"KernelFault.*out of bounds"):
            gs.simulate(model({"X": 1}), [1], n=64, device="cuda")
