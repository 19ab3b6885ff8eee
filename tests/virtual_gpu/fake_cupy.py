"""The few parts of CuPy that gillswarm calls, as strict as we know how to make them.

Work is queued on its stream and runs only when that stream is waited for, so a missing wait reads
garbage.
"""

import hashlib
import os
import threading
import weakref
from pathlib import Path
from types import ModuleType

import numpy as np

from virtual_gpu import execute
from virtual_gpu.machine import KernelFault


class CUDARuntimeError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA error {status}")
        self.status = status


class CUDADriverError(RuntimeError):
    def __init__(self, status):
        super().__init__(f"CUDA driver error {status}")
        self.status = status


class OutOfMemoryError(MemoryError):
    pass


class _Context(threading.local):
    device, stream = 0, None


machine = None
_current = _Context()
_pinned = weakref.WeakValueDictionary()


def _card():
    return machine.cards[_current.device]


class Device:
    def __init__(self, device=None):
        self._index = _current.device if device is None else device

    def __enter__(self):
        if self._index >= getDeviceCount():
            raise CUDARuntimeError(101)
        self._before, _current.device = _current.device, self._index
        return self

    def __exit__(self, *args):
        _current.device = self._before

    @property
    def _card(self):
        return machine.cards[self._index]

    @property
    def attributes(self):
        return {
            "MultiProcessorCount": self._card.processors,
            "MaxThreadsPerMultiProcessor": self._card.threads_per_processor,
        }

    @property
    def compute_capability(self):
        return str(self._card.capability)

    @property
    def pci_bus_id(self):
        return self._card.bus_id

    @property
    def mem_info(self):
        return self._card.memory - self._card.used, self._card.memory


class Stream:
    def __init__(self, null=False, non_blocking=False):
        self._card, self._queue = _card(), []

    def __enter__(self):
        self._check()
        self._before, _current.stream = _current.stream, self
        return self

    def __exit__(self, *args):
        _current.stream = self._before

    def _check(self):
        if self._card is not _card():
            raise KernelFault("a stream was used on another device than its own")

    def _put(self, work):
        self._check()
        self._queue.append(work)

    def synchronize(self):
        queue, self._queue = self._queue, []
        for work in queue:
            work()


def _stream(given=None):
    if given or _current.stream:
        return given or _current.stream
    return vars(_card()).setdefault(f"null{threading.get_ident()}", Stream())


def _is_pinned(array):
    while array.base is not None:
        array = array.base
    return id(array) in _pinned


class ndarray:
    """One-dimensional, and opaque to NumPy."""

    def __init__(self, memory, card, owner=None, start=0):
        self._memory, self._card, self._owner, self._start = memory, card, owner, start

    @property
    def dtype(self):
        return self._memory.dtype

    @property
    def size(self):
        return self._memory.size

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getitem__(self, key):
        if not isinstance(key, slice) or key.step:
            raise TypeError("the virtual GPU's arrays take plain slices only")
        start = self._start + key.indices(self.size)[0] * self.dtype.itemsize
        return ndarray(self._memory[key], self._card, self._owner or self, start)

    def _match(self, array):
        if self._card is not _card():
            raise KernelFault("an array was used on another device than its own")
        if array.dtype != self.dtype or array.shape != self._memory.shape:
            raise TypeError(f"{array.dtype}{array.shape} does not match the device array")

    def set(self, arr, stream=None):
        self._match(arr)

        def copy():
            self._memory[:] = arr
            self._card.uploads.append(arr.copy())

        _stream(stream)._put(copy)

    def get(self, stream=None, order="C", out=None, blocking=True):
        out = np.empty_like(self._memory) if out is None else out
        self._match(out)
        if not blocking and not _is_pinned(out):
            raise KernelFault("a copy cannot overlap anything unless its memory is pinned")
        out.view(np.uint8).fill(execute.GARBAGE)
        _stream(stream)._put(lambda: np.copyto(out, self._memory))
        if blocking:
            _stream(stream).synchronize()
        return out


def empty(shape, dtype=float):
    card, owner = _card(), machine
    size = -(-shape * np.dtype(dtype).itemsize // 512) * 512
    if machine.on_allocate:
        machine.on_allocate(size)

    def release(size):
        with owner.lock:
            card.used -= size

    with machine.lock:
        if card.used + size > min(card.memory, machine.pool_limit or card.memory):
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes")
        card.used += size
    array = ndarray(np.empty(shape, dtype), card)
    array._memory.view(np.uint8).fill(execute.GARBAGE)
    weakref.finalize(array, release, size)
    return array


def zeros(shape, dtype=float):
    array = empty(shape, dtype)
    _stream()._put(lambda: array._memory.fill(0))
    return array


def empty_pinned(shape, dtype=float):
    array = np.empty(shape, dtype)
    _pinned[id(array)] = array
    return array


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return _card().used

    def get_limit(self):
        return machine.pool_limit

    def free_all_blocks(self):
        pass


def get_default_memory_pool():
    return MemoryPool()


def _notes_for(cubin):
    return machine.folder / f"{hashlib.sha256(cubin).hexdigest()}.ptx"


class RawModule:
    def __init__(self, *, path=None):
        self._path = path

    def get_function(self, name):
        notes = _notes_for(Path(self._path).read_bytes())
        if not notes.exists():  # not a whole cubin from NVRTC
            raise CUDADriverError(200)
        ptx = notes.read_text()
        architecture = int(ptx.partition(".target sm_")[2].split()[0])
        if architecture // 10 != _card().capability // 10 or architecture > _card().capability:
            raise CUDADriverError(209)
        return RawKernel(machine.edit_ptx(ptx) if machine.edit_ptx else ptx, name)


class RawKernel:
    def __init__(self, ptx, name):
        self._ptx, self._name = ptx, name
        entries = execute.load(ptx)[1]
        if name not in entries:
            raise CUDADriverError(500)
        self._entry = entries[name]

    @property
    def num_regs(self):
        return 64

    def __call__(self, grid, block, args, **kwargs):
        stream = _stream(kwargs.pop("stream", None))
        if kwargs or not all(isinstance(part, tuple) for part in (grid, block, args)):
            raise TypeError("grid, block and args are tuples, and stream is the only keyword")
        (blocks,), (threads,) = grid, block
        if not (0 < blocks < 2**31 and 0 < threads <= self._entry.most_threads):
            raise KernelFault(f"{blocks} blocks of {threads} threads")
        if len(args) != len(self._entry.parameters):
            raise KernelFault(f"{self._name} takes {len(self._entry.parameters)} arguments")
        arrays, packed = [], b""
        for index, (arg, (kind, size, _)) in enumerate(
            zip(args, self._entry.parameters, strict=True)
        ):
            data, fits = self._pack(arg, arrays)
            if len(data) != size or kind not in fits:
                raise KernelFault(f"argument {index} of {self._name} is a {kind} of {size} bytes")
            packed += data.ljust(-(-size // 8) * 8, b"\0")
        owner = machine

        def launch():
            if owner.on_launch:
                owner.on_launch(self._name)
            memory, parameters = (
                [array._memory for array in arrays],
                np.frombuffer(packed, np.uint8),
            )
            execute.run(self._ptx, self._name, blocks, threads, parameters, memory, owner.order)

        _card().launches.append((self._name, blocks, threads, stream))
        stream._put(launch)

    @staticmethod
    def _pack(arg, arrays):
        if isinstance(arg, ndarray):
            if arg._card is not _card():
                raise KernelFault("an array was passed to another device than its own")
            whole = arg._owner or arg
            if not any(whole is other for other in arrays):
                arrays.append(whole)
            number = next(i for i, other in enumerate(arrays, 1) if other is whole)
            return (number << 40 | arg._start).to_bytes(8, "little"), ("u64",)
        if not isinstance(arg, np.generic):
            raise KernelFault(f"a {type(arg).__name__} has no fixed C type: use a NumPy scalar")
        if arg.dtype.names:
            return arg.tobytes(), ("struct",) if arg.dtype.isalignedstruct else ()
        return arg.tobytes(), (f"{'f' if arg.dtype.kind == 'f' else 'u'}{8 * arg.itemsize}",)


def driverGetVersion():
    return machine.driver


def getDeviceCount():
    if machine.status or machine.driver < 13000 or not machine.cards:
        raise CUDARuntimeError(machine.status or (35 if machine.driver < 13000 else 100))
    return len(machine.cards)


def getDeviceProperties(device):
    return {"name": machine.cards[device].name.encode()}


def _nvrtc(real):
    """The real NVRTC, which also notes the PTX behind each cubin."""

    def getVersion():
        if not machine.has_nvrtc:
            raise RuntimeError('Failure finding "libnvrtc.so.13"')
        return real.getVersion()

    def getCUBIN(prog):
        cubin = real.getCUBIN(prog)
        notes = _notes_for(cubin + b"\0")
        draft = notes.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
        draft.write_bytes(real.getPTX(prog))
        draft.replace(notes)
        return cubin

    passed = ("createProgram", "compileProgram", "destroyProgram", "getProgramLog")
    passed += ("getSupportedArchs", "NVRTCError")
    own = {"getVersion": getVersion, "getCUBIN": getCUBIN}
    return own | {name: getattr(real, name) for name in passed}


def modules(real_nvrtc):
    """By name, as they go into sys.modules."""
    contents = {
        "cupy": (ndarray, empty, zeros, RawModule, RawKernel, get_default_memory_pool),
        "cupy.cuda": (Device, Stream, MemoryPool),
        "cupy.cuda.runtime": (
            CUDARuntimeError,
            driverGetVersion,
            getDeviceCount,
            getDeviceProperties,
        ),
        "cupy.cuda.driver": (CUDADriverError,),
        "cupy.cuda.memory": (OutOfMemoryError,),
        "cupy.cuda.nvrtc": (),
        "cupyx": (empty_pinned,),
    }
    result = {name: ModuleType(name) for name in contents}
    for name, items in contents.items():
        vars(result[name]).update({item.__name__: item for item in items})
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(result[parent], child, result[name])
    del result["cupy.cuda.driver"]  # as in CuPy, these two are attributes that cannot be imported
    vars(result.pop("cupy.cuda.nvrtc")).update(_nvrtc(real_nvrtc))
    return result
