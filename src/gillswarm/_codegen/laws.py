"""Recognising mass action, however a law was written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeGuard

from gillswarm._codegen.values import Values
from gillswarm._model.algebra import count_less, factors
from gillswarm._model.expression import ONE, Expression, apply, symbol
from gillswarm._model.process import Channel, Process


@dataclass(frozen=True, slots=True)
class Monomial:
    """coefficient * the product of (species - offset).

    It is never negative, and is zero where reactants are lacking, so it needs neither check. A
    negative coefficient becomes NaN instead, which the kernel reports.
    """

    coefficient: Expression
    terms: tuple[tuple[str, int], ...]

    def factors(self) -> list[Expression]:
        return [self.coefficient, *(symbol(name) - offset for name, offset in self.terms)]


Law = Monomial | Expression


def checked(rate: Expression, divisor: int = 1) -> Expression:
    """The coefficient of a Monomial."""
    return apply("if", apply(">=", rate, 0), rate / divisor, math.nan)


def is_row(law: Law) -> TypeGuard[Monomial]:
    """Whether a row of a table can hold it."""
    return isinstance(law, Monomial) and len(law.terms) <= 2


def row_of(law: Monomial, values: Values) -> tuple[int, int, int, int]:
    """The places (c, a, b) and the kind, as kernels/state/network.h reads them."""
    one = values.constant(ONE)
    a, b, *_ = *(values.variables[name] for name, _ in law.terms), one, one
    return values.constant(law.coefficient), a, b, sum(taken for _, taken in law.terms)


def laws_of(process: Process, channels: Sequence[Channel], values: Values) -> list[Law]:
    species = set(process.variables[: process.counts])

    coefficient = cache(checked)

    def law(channel: Channel) -> Law:
        reaction = channel.reaction
        plain = reaction.mass_action and len(channel.needs) == len(reaction.reactants)
        if plain and values.is_static(reaction.laws[0]):
            falling = tuple((name, k) for name, count in channel.needs for k in range(count))
            return Monomial(coefficient(reaction.laws[0], reaction.symmetry), falling)
        above, below = factors(reaction.law())
        moving = [count_less(factor) for factor in above if not values.is_static(factor)]
        terms = tuple(term for term in moving if term and term[0] in species)
        if (
            len(terms) == len(moving)
            and all(map(values.is_static, below))
            and all((name, k - 1) in terms for name, k in terms if k)
            and all((name, count - 1) in terms for name, count in channel.needs)
        ):
            rate = apply("*", *filter(values.is_static, above)) / apply("*", *below)
            return Monomial(checked(rate), terms)
        return channel.propensity()

    return [law(channel) for channel in channels]
