"""What can change abruptly along a continuous path of the `moving` amounts."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from gillswarm._model.algebra import linear_form
from gillswarm._model.expression import (
    TIME,
    ZERO,
    Expression,
    apply,
    fold,
    is_condition,
    names_in,
    rebuild,
    symbol,
    walk,
)
from gillswarm._model.functions import call, truth
from gillswarm._model.notation import COMPARISONS
from gillswarm._model.rounding import gliding

SHARP = {"exp", "tanh", "atan", "cosh", "sin", "cos", "floor", "ceil"}
KINDS = (">", ">=", "==")


class Crossing(NamedTuple):
    """A comparison of `gap` with 0. The value called `side` is its truth, or for an equality the
    sign of the gap."""

    side: Expression
    gap: Expression
    kind: str


def crossings_of(
    conditions: Sequence[Expression], moving: Collection[str]
) -> tuple[list[Expression], list[Crossing]]:
    """The conditions over sides instead of moving amounts. A gap reads only earlier sides."""
    found: dict[tuple[Expression, str], Expression] = {}

    def visit(node: Expression, args: list[Expression]) -> Expression:
        if node.op in ("and", "or", "not"):
            args = [arg if is_condition(arg) else compare("!=", arg, ZERO) for arg in args]
        return compare(node.op, *args) if node.op in COMPARISONS else rebuild(node, args)

    def compare(op: str, left: Expression, right: Expression) -> Expression:
        if not any(name in moving for name in names_in(left, right)):
            return apply(op, left, right)
        if op in ("<", "<="):
            op, left, right = op.replace("<", ">"), right, left
        key = left - right, "==" if op == "!=" else op
        side = found.setdefault(key, symbol(f"`side{len(found)}"))
        return apply("==" if op == "==" else "!=", side, 0)

    rewritten = fold(list(map(truth, conditions)), visit)
    return rewritten, [Crossing(side, *key) for key, side in found.items()]


def has_equality(trees: Sequence[Expression], moving: Collection[str]) -> bool:
    """Whether something holds only at an exact value of the amounts, other than all at 0."""
    smooth = gliding(trees, set(map(symbol, moving)))

    def is_absence(node: Expression) -> bool:
        weights = linear_form(node.args[node.args[0] is ZERO]) or {"": 0}
        return ZERO in node.args and all(n in moving and by > 0 for n, by in weights.items())

    return any(
        node.op in ("==", "!=") and not smooth.isdisjoint(node.args) and not is_absence(node)
        for node in walk(trees)
    )


def switch_of(node: Expression) -> Expression | None:
    """A condition that changes wherever `node` jumps or bends, if it can."""
    if node.op in ("min", "max", "abs"):
        return apply("<", *(*node.args, ZERO)[:2])
    if node.op in ("floor", "ceil"):
        return apply("==", call("mod", [node, ZERO + 2]), 0)
    if node.op == "if" and not is_condition(node.args[0]):
        return apply("!=", node.args[0], 0)
    return node if is_condition(node) else None


def foreseeable(nodes: Sequence[Expression | None], moving: Collection[str]) -> list[Expression]:
    """Those conditions that change with the time alone."""
    timed = [node for node in nodes if node and node.timed and is_condition(node)]
    return [node for node in timed if set(names_in(node)).isdisjoint(moving)]


def levels_of(triggers: Sequence[Expression], moving: Collection[str]) -> list[Expression]:
    """The amounts at which comparisons such as `A / volume < c` or `log(A) < c` change."""

    def is_fixed(tree: Expression) -> bool:
        return not tree.timed and set(names_in(tree)).isdisjoint(moving)

    found = []
    for node in walk(triggers):
        if node.op in COMPARISONS:
            side, level = sorted(node.args, key=is_fixed)
            while len(rest := [arg for arg in side.args if not is_fixed(arg)]) == 1:
                if side.op == "/" and rest[0] is side.args[0]:
                    level = level * side.args[1]
                elif side.op == "*":
                    level = level / apply("*", *filter(is_fixed, side.args))
                elif side.op in ("log", "log10"):
                    level = apply("exp", level) if side.op == "log" else apply("^", 10, level)
                else:
                    break
                side = rest[0]
            if is_fixed(level) and not is_fixed(side) and not side.timed:
                found.append(level)
    return found


def sharp_parts(law: Expression, moving: Collection[str]) -> list[Expression]:
    """The parts of `law` that could make a pulse. Mass action and Hill laws have none."""
    smooth = gliding([law], {TIME, *(symbol(name) for name in names_in(law) if name in moving)})
    parts: list[Expression] = []
    for node in walk([law]):
        if smooth.isdisjoint(node.args):
            continue
        shifted = node.op == "^" and node.args[0].op in ("+", "/") and _has_minus(node.args[0])
        shifted |= node.op == "^" and not set(parts).isdisjoint(walk(node.args[:1]))
        switch = switch_of(node)
        if foreseeable([switch], moving):
            continue  # a solver stops there anyway
        if node.op in SHARP or shifted or (node.timed and node.op in ("/", "^")):
            parts.append(node)
        elif switch:
            parts.append(switch)
    return parts


def denominators(laws: Iterable[Expression], moving: Collection[str]) -> list[Expression]:
    """Those that are sums and products of moving amounts. Others, such as `1 - exp(-V)`, seldom
    have a pole where they are 0."""
    found = dict.fromkeys(node.args[1] for node in walk(laws) if node.op == "/")
    return [
        tree
        for tree in found
        if any(name in moving for name in names_in(tree))
        and {"+"}
        <= {node.op for node in walk([tree])}
        <= {"+", "*", "/", "neg", "number", "symbol"}
    ]


def _has_minus(tree: Expression) -> bool:
    return any(node.op == "neg" or node.value < 0 for node in walk([tree]))
