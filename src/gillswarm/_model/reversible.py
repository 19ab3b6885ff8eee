"""Splitting the net law of a reversible reaction into a law for each direction."""

from collections.abc import Collection

from gillswarm._errors import ModelError
from gillswarm._model.algebra import count_less
from gillswarm._model.bounds import bounds
from gillswarm._model.evaluate import evaluate
from gillswarm._model.expression import (
    CONDITIONS,
    TIME,
    ZERO,
    Expression,
    apply,
    fold,
    names_in,
    number,
    symbol,
)
from gillswarm._model.model import Model
from gillswarm._model.reaction import Reaction

Split = tuple[Expression, Expression] | None  # non-negative (plus, minus), if known

_NEVER_NEGATIVE = CONDITIONS | {"exp", "sqrt", "abs", "cosh", "factorial", "time"}
_KEEP_SIGN = {"+", "*", "/", "if", "min", "max", "floor", "ceil", "tanh", "atan"}


def split(model: Model, reaction: Reaction, assigned: Collection[str]) -> list[Reaction]:
    """One-way reactions for `reaction`, whose law has its observables expanded.

    Parameters count with the sign that they have in the model. If an override or an event turns
    that sign, a propensity becomes negative, and the run stops with an error.
    """
    law = reaction._laws[0]
    orders = dict(reaction._products)
    orders.update({name: max(n, orders.get(name, 0)) for name, n in reaction._reactants})
    moving = {name for name in names_in(law) if name in model._species or name in assigned}

    def visit(node: Expression, args: list[Split]) -> Split:
        if not node.timed and moving.isdisjoint(names_in(node)):
            negative = evaluate(node, model._defaults) < 0
            return (ZERO, -node) if negative else (node, ZERO)
        # The X - 1 of k X (X - 1) counts pairs. It is not a flow in the other direction.
        less = count_less(node)
        if less and less[1] < max(orders.get(less[0], 0), 1):
            return node, ZERO
        parts = _combine(node, args)
        if parts is None and _never_negative(model, node, moving):
            return node, ZERO
        return parts

    parts = fold([law], visit)[0]
    if parts and parts[1] is ZERO:
        return [reaction._with(_reversible=False)]
    if parts and _can_be_reverse(model, reaction, parts[1]):
        return reaction._with(_laws=parts)._directions()
    raise ModelError(
        f"The reversible reaction {reaction._label} has the net law {law}, which is not a forward "
        "rate minus a backward rate. Write it as two one-way reactions, or mark it as "
        "irreversible ('=>' in Antimony). solve_ode takes it as it is."
    )


def _can_be_reverse(model: Model, reaction: Reaction, backward: Expression) -> bool:
    """A term that grows with the reactants and ignores the products is no backward rate."""
    read = set(names_in(backward)) - model._boundary
    products = {name for name, _ in reaction._products} - model._boundary
    return not products or bool(read & products) or read.isdisjoint(dict(reaction._reactants))


def _never_negative(model: Model, tree: Expression, moving: Collection[str]) -> bool:
    leaves = [TIME, *map(symbol, moving)]
    low, _ = bounds([tree], dict.fromkeys(leaves, (ZERO, number(1e16))))[0]
    return bool(evaluate(low, model._defaults) >= 0)


def _times(a: Expression, b: Expression) -> Expression:
    return ZERO if a is ZERO or b is ZERO else a * b


def _combine(node: Expression, args: list[Split]) -> Split:
    op = node.op
    if op in _NEVER_NEGATIVE:
        return node, ZERO
    parts = [arg for arg in args[op == "if" :] if arg]
    if len(parts) < len(args) - (op == "if"):
        return None
    if op == "neg":
        return parts[0][1], parts[0][0]
    if op == "^":
        return (node, ZERO) if parts[0][1] is ZERO else None
    if op in _KEEP_SIGN and all(minus is ZERO for _, minus in parts):
        return node, ZERO
    if op == "+":
        return apply("+", *(plus for plus, _ in parts)), apply("+", *(minus for _, minus in parts))
    if op == "if":
        plus, minus = (apply("if", node.args[0], a, b) for a, b in zip(*parts, strict=True))
        return plus, minus
    if op == "/" and parts[1][1] is ZERO:
        plus, minus = (ZERO if part is ZERO else part / node.args[1] for part in parts[0])
        return plus, minus
    # With two differences in one product, no one of them says which way the reaction runs.
    if op == "*" and sum(ZERO not in part for part in parts) <= 1:
        plus, minus = parts[0]
        for up, down in parts[1:]:
            plus, minus = (
                _times(plus, up) + _times(minus, down),
                _times(plus, down) + _times(minus, up),
            )
        return plus, minus
    return None
