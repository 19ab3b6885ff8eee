"""When conditions that read the time can change."""

from collections.abc import Sequence
from dataclasses import dataclass

from gillswarm._model.bounds import bounds
from gillswarm._model.expression import (
    COMPARISONS,
    ONE,
    TIME,
    Expression,
    apply,
    fold,
    is_condition,
    rebuild,
    symbol,
    walk,
)

# The ends of a window of time. No model can declare a name with a backtick.
START, END = symbol("`start"), symbol("`end")
WINDOW = {TIME: (START, END)}

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}


@dataclass(frozen=True)
class Timing:
    """`conditions`, and all that is needed to find the moments at which they change.

    While the state stands still, they change only at the moments `at`, at the first number above
    the moments `after`, or within a window from START to END for which `steady` is false.
    """

    conditions: list[Expression]
    at: list[Expression]
    after: list[Expression]
    steady: Expression


def timing_of(conditions: Sequence[Expression]) -> Timing:
    conditions = fold(conditions, lambda node, args: _isolate_time(rebuild(node, args)))
    at, after, others = [], [], []
    for node in walk(conditions):
        if not node.timed or not is_condition(node):
            continue
        if node.op in COMPARISONS and node.args[0] is TIME and not node.args[1].timed:
            if node.op not in (">", "<="):
                at.append(node.args[1])
            if node.op not in (">=", "<"):
                after.append(node.args[1])
        elif any(arg.timed and not is_condition(arg) for arg in node.args):
            others.append(node)
    doubts = [apply("!=", low, high) for low, high in bounds(others, WINDOW)]
    return Timing(conditions, at, after, apply("not", apply("+", *doubts)) if doubts else ONE)


def _isolate_time(node: Expression) -> Expression:
    """`time - a > b` as `time > b + a`, whose moment is known without a search."""
    if node.op not in COMPARISONS or node.args[0].timed == node.args[1].timed:
        return node
    op, (left, right) = node.op, node.args
    if right.timed:
        op, left, right = _MIRRORED[op], right, left
    if left.op == "+" and [arg for arg in left.args if arg.timed] == [TIME]:
        left, right = TIME, apply("+", right, *(-arg for arg in left.args if not arg.timed))
    return apply(op, left, right)
