"""Laws as a tape: a flat list of operations, each on two registers and into a new one.

Python plays a tape here, and compiled code in ode_player.py. Both call the C library's functions
and round alike, so a run may change from one to the other without changing a bit.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce

import numpy as np

from gillswarm._model.evaluate import Floats, Value, operate
from gillswarm._model.expression import FUNCTIONS, TIME, Expression, number, symbol, walk

Operation = Callable[[float, float], float]

LIBRARY_FUNCTIONS = sorted(FUNCTIONS - {"abs", "floor", "ceil", "factorial"})


def _by_numpy(op: str, *args: float) -> float:
    with np.errstate(all="ignore"):
        return float(operate(op, args))


def _or_by_numpy(op: str, function: Callable[..., float], arguments: int) -> Operation:
    """Python raises where C gives an infinity or NaN."""

    def guarded(*args: float) -> float:
        try:
            return function(*args[:arguments])
        except (ArithmeticError, ValueError):
            return _by_numpy(op, *args[:arguments])

    return guarded


OPERATIONS: dict[str, Operation] = {
    "+": operator.add,
    "*": operator.mul,
    "/": lambda a, b: a / b if b else _by_numpy("/", a, b),
    "^": _or_by_numpy("^", math.pow, 2),
    "neg": lambda a, _: -a,
    "abs": lambda a, _: abs(a),
    "floor": lambda a, _: float(np.floor(a)),
    "ceil": lambda a, _: float(np.ceil(a)),
    "factorial": lambda a, _: _by_numpy("factorial", a),
    "min": lambda a, b: a if a < b or math.isnan(a) else b,
    "max": lambda a, b: a if a > b or math.isnan(a) else b,
    # A choice is the sum of these two, since adding -0 changes no number.
    "then": lambda a, b: b if a else -0.0,
    "else": lambda a, b: -0.0 if a else b,
    "<": lambda a, b: float(a < b),
    "<=": lambda a, b: float(a <= b),
    ">": lambda a, b: float(a > b),
    ">=": lambda a, b: float(a >= b),
    "==": lambda a, b: float(a == b),
    "!=": lambda a, b: float(a != b),
    "and": lambda a, b: float(a != 0 and b != 0),
    "or": lambda a, b: float(a != 0 or b != 0),
    "not": lambda a, _: float(a == 0),
    **{name: _or_by_numpy(name, getattr(math, name), 1) for name in LIBRARY_FUNCTIONS},
}
_CODES = {op: code for code, op in enumerate(OPERATIONS)}
_BY_CODE = list(OPERATIONS.values())

Row = tuple[int, int, int, int]  # an operation's code, its two arguments, and its result


def play(rows: Iterable[Row], registers: list[float]) -> None:
    for code, a, b, result in rows:
        registers[result] = _BY_CODE[code](registers[a], registers[b])


class Tape:
    """Register 0 is the time, and the `moving` amounts follow it.

    `rows` are the operations that depend on those. The others are done once, by `registers`.
    """

    def __init__(self, moving: Sequence[str]) -> None:
        self.rows: list[Row] = []
        self.varies = [True] * (1 + len(moving))  # for each register
        self._arguments: dict[int, tuple[int, int]] = {}  # of the results of `rows`
        self._fixed_rows: list[Row] = []
        self._leaves: dict[int, Expression] = {}
        self._places = {leaf: i for i, leaf in enumerate([TIME, *map(symbol, moving)])}
        self._names: dict[str, int] = {}
        self._known: dict[tuple[str, int, int], int] = {}

    def registers(self, values: Mapping[str, Value]) -> Floats:
        """With all that stays as it is until an event."""
        registers = [0.0] * len(self.varies)
        for place, leaf in self._leaves.items():
            registers[place] = float(values[leaf.name]) if leaf.op == "symbol" else leaf.value
        play(self._fixed_rows, registers)
        return np.array(registers)

    def add(self, tree: Expression) -> int:
        """The register that will hold the value of `tree`."""
        if tree not in self._places:
            for node in walk([tree]):
                if node not in self._places:
                    self._places[node] = self._add_node(node)
        return self._places[tree]

    def add_name(self, name: str) -> int:
        if name not in self._names:
            self._names[name] = self.add(symbol(name))
        return self._names[name]

    def emit(self, op: str, a: int, b: int) -> int:
        key, result = (op, a, b), len(self.varies)
        if (known := self._known.setdefault(key, result)) != result:
            return known
        self.varies.append(varies := self.varies[a] or self.varies[b])
        (self.rows if varies else self._fixed_rows).append((_CODES[op], a, b, result))
        if varies:
            self._arguments[result] = a, b
        return result

    def amounts_behind(self, register: int) -> list[int]:
        """Which of the moving amounts it depends on."""
        found, seen, stack = [], set(), [register]
        while stack:
            if (place := stack.pop()) in seen or not self.varies[place]:
                continue
            seen.add(place)
            if place in self._arguments:
                stack += self._arguments[place]
            elif place:
                found.append(place - 1)
        return found

    def _add_node(self, node: Expression) -> int:
        op, args = node.op, [self._places[arg] for arg in node.args]
        if not args:
            self._leaves[len(self.varies)] = node
            self.varies.append(False)
            return len(self.varies) - 1
        if op == "if":
            test, yes, no = args
            return self.emit("+", self.emit("then", test, yes), self.emit("else", test, no))
        if op == "^" and node.args[1] is number(2):
            return self.emit("*", args[0], args[0])
        if len(args) == 1:
            return self.emit(op, args[0], args[0])
        return reduce(lambda a, b: self.emit(op, a, b), args)
