"""Reactions and events, as the other packages read them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from gillswarm._model.expression import Expression, apply, symbol
from gillswarm._model.notation import write_name, write_number

Side = tuple[tuple[str, float], ...]


class ReactionRecord(NamedTuple):
    name: str
    reactants: Side
    products: Side
    laws: tuple[Expression, ...]  # one, or forward and backward
    mass_action: bool  # whether the laws are only rate constants
    reversible: bool

    def replace(self, **changes: Any) -> ReactionRecord:
        return self._replace(**changes)

    @property
    def equation(self) -> str:
        arrow = "<->" if self.reversible else "->"
        return f"{_write_side(self.reactants)} {arrow} {_write_side(self.products)}".strip()

    @property
    def label(self) -> str:
        return f"{self.name} ({self.equation})" if self.name else f"'{self.equation}'"

    def _reversed(self, law: Expression) -> ReactionRecord:
        return self.replace(
            name=self.name and f"{self.name}.reverse",
            reactants=self.products,
            products=self.reactants,
            laws=(law,),
            reversible=False,
        )

    def directions(self) -> list[ReactionRecord]:
        """This reaction with one law each: itself, or its two directions."""
        if len(self.laws) == 1:
            return [self]
        return [self.replace(laws=self.laws[:1], reversible=False), self._reversed(self.laws[1])]

    def law(self, deterministic: bool = False) -> Expression:
        """The whole law. The deterministic limit of mass action has A^2 for A (A - 1)."""
        if not self.mass_action:
            return self.laws[0]
        factors = [
            symbol(name) - (0 if deterministic else taken)
            for name, count in self.reactants
            for taken in range(int(count))
        ]
        return apply("*", self.laws[0], *factors) / self.symmetry

    @property
    def symmetry(self) -> int:
        return math.prod(math.factorial(int(count)) for _, count in self.reactants)


def gather(terms: Sequence[tuple[str, float]]) -> Side:
    """One entry for each species."""
    total: dict[str, float] = {}
    for name, count in terms:
        total[name] = total.get(name, 0.0) + count
    return tuple((name, count) for name, count in total.items() if count)


def _write_side(side: Side) -> str:
    return " + ".join(
        ("" if count == 1 else write_number(count) + " ") + write_name(name) for name, count in side
    )


@dataclass(frozen=True)
class EventRecord:
    """`Event` explains the fields."""

    name: str
    trigger: Expression
    assignments: tuple[tuple[str, Expression], ...]
    priority: Expression | None
    initial_value: bool
    persistent: bool
    values_from_trigger_time: bool

    def replace(self, **changes: Any) -> EventRecord:
        return EventRecord(**(vars(self) | changes))

    @property
    def label(self) -> str:
        return self.name or f"'{self.trigger}'"

    def trees(self) -> list[Expression]:
        priority = [self.priority] if self.priority else []
        return [self.trigger, *priority, *(value for _, value in self.assignments)]

    def mapped(self, new: Mapping[Expression, Expression]) -> EventRecord:
        return self.replace(
            trigger=new[self.trigger],
            priority=self.priority and new[self.priority],
            assignments=tuple((target, new[value]) for target, value in self.assignments),
        )
