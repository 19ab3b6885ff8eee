"""Laws that read the time, as weights that do not: see kernels/driver/ceilings.h."""

import math
from collections.abc import Collection, Mapping, Sequence

from gillswarm._codegen.shapes import Families
from gillswarm._model.algebra import count_less, factors
from gillswarm._model.bounds import Range, law_bounds
from gillswarm._model.expression import (
    ONE,
    Expression,
    apply,
    fold,
    is_condition,
    names_in,
    rebuild,
    substitute_all,
    symbol,
)
from gillswarm._model.process import Channel, guarded
from gillswarm._model.timing import END, START, WINDOW

_MOST_COUNTS = 4  # in a product, so that it cannot overflow before its coefficient comes
_HELD = "`held"
_FLOOR = symbol(f"{_HELD} floor")  # what no law may fall below within the window
_REST = symbol("`rest")  # stands for the factors of a law that do not read the time


class Ceilings:
    """The clock sets each law's ceiling before every step. That is how leaps want it."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        self._laws = [channel.propensity() for channel in channels]
        self.held = [f"`ceiling{j}" for j in range(len(channels))]
        self.weights = list(map(symbol, self.held))

    def code(self, families: Families) -> str:
        return _code(families, self._laws, law_bounds(self._laws, WINDOW), [])


class Windows:
    """Each part of a law's bounds that no firing changes is held, and computed once in a window.

    The upper bound is then a law like any other. It is NaN where the lower one is below the floor.
    """

    def __init__(self, channels: Sequence[Channel], reacting: Collection[str]) -> None:
        self._laws = [channel.propensity() for channel in channels]
        self._moving = {*reacting, _REST.name}
        self._held: dict[Expression, Expression] = {}
        self._settings: list[list[Expression]] = []  # (value, where it is held), in groups
        self._bounds: list[Range] = []
        self.weights: list[Expression] = []
        self._shared: dict[Expression, list[Expression]] = {}
        for channel in channels:
            low, high, weight = (guarded(tree, channel.needs) for tree in self._bound(channel))
            self._bounds.append((low, high))
            self.weights.append(weight)
        self.held = [_FLOOR.name, *(one.name for one in self._held.values())] if channels else []

    def code(self, families: Families) -> str:
        return _code(families, self._laws, self._bounds, self._settings)

    def _bound(self, channel: Channel) -> tuple[Expression, Expression, Expression]:
        """(low, high, weight)."""
        rest, timed = _factorised(channel.reaction.law())
        if timed not in self._shared:
            self._shared[timed] = self._hold(law_bounds([timed], WINDOW)[0])
        coefficient, counts = _apart(rest, self._moving, dict(channel.needs))
        if not self._moving.isdisjoint(set(names_in(timed)) - {_REST.name}):
            coefficient, counts = rest, ONE
        low, high = substitute_all(self._shared[timed], {_REST: coefficient})
        weight = apply("if", apply(">=", low, _FLOOR), high, math.nan)
        if self._moving.isdisjoint(names_in(weight)):
            low, weight = self._hold([low, weight])
            weight = (
                weight if counts is ONE else apply("if", apply("!=", counts, 0), weight * counts, 0)
            )
            return low * counts, weight, weight
        return low, high, weight

    def _hold(self, trees: Sequence[Expression]) -> list[Expression]:
        setting: list[Expression] = []

        def held(tree: Expression, in_window: bool, moves: bool) -> Expression:
            if moves or not in_window or tree.name.startswith(_HELD):
                return tree
            if tree not in self._held:
                self._held[tree] = symbol(f"{_HELD}{len(self._held)}")
                setting.extend((tree, self._held[tree]))
            return apply("!=", self._held[tree], 0) if is_condition(tree) else self._held[tree]

        def visit(
            node: Expression, args: list[tuple[Expression, bool, bool]]
        ) -> tuple[Expression, bool, bool]:
            in_window = node in (START, END) or node.name.startswith(_HELD)
            in_window |= any(arg[1] for arg in args)
            moves = node.name in self._moving or any(arg[2] for arg in args)
            return rebuild(node, [held(*arg) for arg in args]) if moves else node, in_window, moves

        results = [held(*found) for found in fold(trees, visit)]
        if setting:
            self._settings.append(setting)
        return results


def _factorised(law: Expression) -> tuple[Expression, Expression]:
    """(the factors that do not read the time, `law` with _REST in their place).

    Several quotients stay as they are written, since their numerators could overflow together.
    """
    timed: list[Expression] = []
    rest: list[Expression] = []
    below, stack = [], [law]
    while stack:
        node = stack.pop()
        if node.timed and node.op == "*":
            stack.extend(reversed(node.args))
        elif node.timed and node.op == "/" and not node.args[1].timed:
            stack.append(node.args[0])
            below.append(node.args[1])
        else:
            (timed if node.timed else rest).append(node)
    if len(below) > 1:
        return ONE, apply("*", law, _REST)
    return apply("*", *rest) / apply("*", *below), apply("*", *timed, _REST)


def _apart(
    rest: Expression, moving: set[str], needs: Mapping[str, int]
) -> tuple[Expression, Expression]:
    """(the factors that no firing changes, the others) if those are few, and surely not negative.
    Otherwise (rest, 1)."""

    def is_unsigned(node: Expression, args: list[bool]) -> bool:
        if node.op in ("+", "*") and all(args):
            return True
        if term := count_less(node):
            return term[0] in moving and term[1] <= needs.get(term[0], 0)
        return node.op == "number" and node.value >= 0

    above, below = factors(rest)
    fixed = {one for one in above + below if moving.isdisjoint(names_in(one))}
    others = [one for one in above + below if one not in fixed]
    if len(below) > 1 or len(others) > _MOST_COUNTS or not all(fold(others, is_unsigned)):
        return rest, ONE
    coefficient, counts = (
        apply("*", *(one for one in above if (one in fixed) == wanted))
        / apply("*", *(one for one in below if (one in fixed) == wanted))
        for wanted in (True, False)
    )
    return coefficient, counts


def _code(
    families: Families,
    laws: Sequence[Expression],
    ranges: Sequence[Sequence[Expression]],
    settings: Sequence[Sequence[Expression]],
) -> str:
    def set_each(results: Sequence[str]) -> str:
        pairs = zip(results[::2], results[1::2], strict=True)
        return "".join(f"  {to} = select(lanes, {value}, {to});\n" for value, to in pairs)

    return "".join(
        [
            families.code(
                "Real timed_law", "Real time", [[law] for law in laws], "  return {0[0]};\n".format
            ),
            families.code(
                "void timed_bounds",
                "Real start, Real end, Real& low, Real& high",
                ranges,
                "  low = {0[0]}, high = {0[1]};\n".format,
            ),
            families.code("void set_held", "Real start, Real end, Mask lanes", settings, set_each),
            f"constexpr int SETTINGS = {len(settings)};\n",
        ]
    )
