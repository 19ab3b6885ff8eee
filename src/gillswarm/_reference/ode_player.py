"""A compiled player of tapes. It is the same for every model, so a machine compiles it once."""

import ctypes
import math
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

from numpy.typing import NDArray

from gillswarm._errors import DeviceError
from gillswarm._reference.ode_tape import LIBRARY_FUNCTIONS, OPERATIONS

Compiler = Callable[[str], ctypes.CDLL]  # of C++, without headers

_PATIENCE = 50_000  # operations that a process plays in Python first, in about 10 ms
_LOADING = 0.01  # seconds, in which a player that is already on disk has loaded

_IN_C = {
    **{op: f"a {op} b" for op in ("+", "*", "/", "<", "<=", ">", ">=", "==", "!=")},
    **{name: f"__builtin_{name}(a)" for name in (*LIBRARY_FUNCTIONS, "floor", "ceil")},
    "^": "__builtin_pow(a, b)",
    "neg": "-a",
    "abs": "__builtin_fabs(a)",
    "factorial": "a >= 0 && a == __builtin_floor(a) ? FACTORIALS[a < 171 ? int(a) : 171] : NAN",
    "min": "a < b || a != a ? a : b",
    "max": "a > b || a != a ? a : b",
    "then": "a != 0 ? b : -0.0",
    "else": "a != 0 ? -0.0 : b",
    "and": "a != 0 && b != 0",
    "or": "a != 0 || b != 0",
    "not": "a == 0",
}
_SOURCE = """
using Index = long long;
constexpr double NAN = __builtin_nan(""), FACTORIALS[] = {@factorials, __builtin_inf()};

struct Job {
    double *registers, *slopes;
    const double *changes;
    const int *rows, *rates, *term_ends, *term_rates;
    Index row_count, rate_count, amount_count;
};

extern "C" int play(const Job *job) {
    double *r = job->registers;
    for (const int *row = job->rows, *end = row + 4 * job->row_count; row < end; row += 4) {
        const double a = r[row[1]], b = r[row[2]];
        if (row[0] == @product) {  // most are, and this is predicted better than a jump
            r[row[3]] = a * b;
            continue;
        }
        switch (row[0]) {
@cases
        }
    }
    int finite = 1;
    for (Index j = 0; j < job->rate_count; ++j) finite &= __builtin_isfinite(r[job->rates[j]]);
    return finite;
}

extern "C" int slopes(const Job *job) {
    const int finite = play(job);
    for (Index i = 0, k = 0; i < job->amount_count; ++i) {
        double sum = 0;
        for (; k < job->term_ends[i]; ++k)
            sum += job->changes[k] * job->registers[job->term_rates[k]];
        job->slopes[i] = sum;
    }
    return finite;
}
"""


class Player(NamedTuple):
    """Each takes a job, and returns whether every rate is finite."""

    play: Callable[[Any], int]
    slopes: Callable[[Any], int]


class _Job(ctypes.Structure):
    _fields_ = (("arrays", ctypes.c_void_p * 7), ("counts", ctypes.c_longlong * 3))


def job_of(arrays: list[NDArray[Any]], counts: list[int]) -> Any:
    """From the fields of `Job`, in their order. The caller keeps the arrays alive."""
    return ctypes.byref(_Job(tuple(array.ctypes.data for array in arrays), tuple(counts)))


def _source() -> str:
    cases = (f"case {i}: r[row[3]] = {_IN_C[op]}; break;" for i, op in enumerate(OPERATIONS))
    factorials = (float(math.factorial(k)).hex() for k in range(171))
    source = _SOURCE.replace("@cases", "\n".join(cases))
    source = source.replace("@product", str(list(OPERATIONS).index("*")))
    return source.replace("@factorials", ", ".join(factorials))


def build_player(compiler: Compiler) -> Player | None:
    try:
        library = compiler(_source())
    except (DeviceError, OSError):  # Python gives the same answers
        return None
    # Calls are too short to be worth giving up the interpreter's lock.
    function = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
    return Player(function(("play", library)), function(("slopes", library)))


class Loader:
    """Has another thread build the player, so that no run waits. A short run starts no compiler."""

    def __init__(self) -> None:
        self._played, self._process = 0, 0
        self._build: Future[Player | None] | None = None

    def player(self, compiler: Compiler | None, operations: int) -> Player | None:
        """The player, if it is ready. If not, the caller plays that many `operations` in Python."""
        if self._build and self._build.done():
            return self._build.result()
        self._played += operations
        # A forked child inherits the build, but not its thread.
        if compiler and self._played >= _PATIENCE and self._process != os.getpid():
            self._process = os.getpid()
            self._build = ThreadPoolExecutor(1, "gillswarm").submit(build_player, compiler)
            wait([self._build], _LOADING)
        return None


LOADER = Loader()
