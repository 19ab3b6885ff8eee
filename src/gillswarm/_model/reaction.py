"""Reactions and events."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from gillswarm._errors import ModelError
from gillswarm._model.expression import Expression, apply, symbol
from gillswarm._model.text import NAME, Source, parse, write_name, write_number

Side = tuple[tuple[str, float], ...]

_ARROW = re.compile(r"(<->|<=>|-->|->|=>)(?=(?:[^`]*`[^`]*`)*[^`]*$)")
_TERM = re.compile(rf"\s*(?:([0-9]+(?:\.[0-9]+)?)\s*\*?\s*)?(?:({NAME})|`([^`]+)`)\s*(\+|$)")


class _Record:
    """A frozen dataclass whose constructor takes text, but which can be built from its fields."""

    def _fill(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        record = object.__new__(cls)
        record._fill(**fields)
        return record

    def _with(self, **changes: Any) -> Self:
        return self._of(**{**self.__dict__, **changes})


@dataclass(frozen=True, init=False, repr=False)
class Reaction(_Record):
    """One reaction, such as `Reaction("S + I -> 2 I", rate="beta")`.

    Give either `rate` or `propensity`, each a number or an expression.

    - `rate` is a mass-action constant, and counts combinations: `2 A -> B` at rate k fires at
      k A (A - 1) / 2, not at k A^2.
    - `propensity` is the whole law, as written.

    `A <-> B` takes a pair (forward, backward), or one net `propensity` such as "kf*A - kr*B".
    """

    name: str
    _reactants: Side
    _products: Side
    _laws: tuple[Expression, ...]
    _mass_action: bool
    _reversible: bool

    def __init__(
        self,
        equation: str,
        rate: Source | Sequence[Source] | None = None,
        *,
        propensity: Source | Sequence[Source] | None = None,
        name: str = "",
    ) -> None:
        parts = _ARROW.split(equation) if isinstance(equation, str) else []
        if len(parts) != 3:
            raise ModelError(f"The reaction {equation!r} needs one arrow, as in 'A + B -> 2 C'.")
        given = rate if propensity is None else propensity
        if given is None or (rate is not None and propensity is not None):
            raise ModelError(
                f"Give the reaction {equation!r} either a rate (mass action) or a propensity "
                "(the whole law)."
            )
        laws: Sequence[Any] = given if isinstance(given, tuple | list) else [given]
        reversible = parts[1].startswith("<")
        if len(laws) != 1 + reversible and (propensity is None or len(laws) != 1):
            wanted = "a pair of rates, (forward, backward)" if reversible else "one rate"
            raise ModelError(f"The reaction {equation!r} takes {wanted}.")
        self._fill(
            name=str(name),
            _reactants=_read_side(parts[0], equation),
            _products=_read_side(parts[2], equation),
            _laws=tuple(map(parse, laws)),
            _mass_action=propensity is None,
            _reversible=reversible,
        )

    @property
    def equation(self) -> str:
        arrow = "<->" if self._reversible else "->"
        return f"{_write_side(self._reactants)} {arrow} {_write_side(self._products)}".strip()

    @property
    def _label(self) -> str:
        return f"{self.name} ({self.equation})" if self.name else f"'{self.equation}'"

    def _reversed(self, law: Expression) -> Reaction:
        return self._with(
            name=self.name and f"{self.name}.reverse",
            _reactants=self._products,
            _products=self._reactants,
            _laws=(law,),
            _reversible=False,
        )

    def _directions(self) -> list[Reaction]:
        """This reaction with one law each: itself, or its two directions."""
        if len(self._laws) == 1:
            return [self]
        return [self._with(_laws=self._laws[:1], _reversible=False), self._reversed(self._laws[1])]

    def _law(self, deterministic: bool = False) -> Expression:
        """The whole law. The deterministic limit of mass action has A^2 for A (A - 1)."""
        if not self._mass_action:
            return self._laws[0]
        factors = [
            symbol(name) - (0 if deterministic else taken)
            for name, count in self._reactants
            for taken in range(int(count))
        ]
        return apply("*", self._laws[0], *factors) / self._symmetry

    @property
    def _symmetry(self) -> int:
        return math.prod(math.factorial(int(count)) for _, count in self._reactants)

    def __repr__(self) -> str:
        kind = "rate" if self._mass_action else "propensity"
        laws = self._laws if len(self._laws) > 1 else self._laws[0]
        name = f", name={self.name!r}" if self.name else ""
        return f"Reaction({self.equation!r}, {kind}={laws!r}{name})"


def gather(terms: Sequence[tuple[str, float]]) -> Side:
    """One entry for each species."""
    total: dict[str, float] = {}
    for name, count in terms:
        total[name] = total.get(name, 0.0) + count
    return tuple((name, count) for name, count in total.items() if count)


def _read_side(text: str, equation: str) -> Side:
    if text.strip() in ("", "0", "∅"):
        return ()
    terms, at, more = [], 0, True
    while more:
        found = _TERM.match(text, at)
        if not found:
            raise ModelError(
                f"Cannot read {text.strip()!r} in the reaction {equation!r}. "
                "Write each side like 'A + 2 B', or leave it empty."
            )
        terms.append((found[2] or found[3], float(found[1] or 1)))
        at, more = found.end(), bool(found[4])
    return gather(terms)


def _write_side(side: Side) -> str:
    return " + ".join(
        ("" if count == 1 else write_number(count) + " ") + write_name(name) for name, count in side
    )


@dataclass(frozen=True, init=False, repr=False)
class Event(_Record):
    """Assignments made whenever `trigger` turns from false to true, with SBML's meaning.

    `initial_value` is what the trigger counts as just before time 0: with False, a trigger that
    holds from the start fires at time 0. Among simultaneous events the highest `priority` goes
    first, equal priorities go in random order, and events without one follow in the order given.
    An event that is not `persistent` is dropped if its trigger turns false while it waits. With
    `values_from_trigger_time`, assignments are computed when it is triggered, not when it runs.
    """

    name: str
    _trigger: Expression
    _assignments: tuple[tuple[str, Expression], ...]
    _priority: Expression | None
    _initial_value: bool
    _persistent: bool
    _values_from_trigger_time: bool

    def __init__(
        self,
        trigger: Source,
        assignments: Mapping[str, Source],
        *,
        priority: Source | None = None,
        initial_value: bool = False,
        persistent: bool = True,
        values_from_trigger_time: bool = True,
        name: str = "",
    ) -> None:
        if not isinstance(assignments, Mapping):
            raise ModelError("An event's assignments are a mapping, such as {'I': 'I + 10'}.")
        self._fill(
            name=str(name),
            _trigger=parse(trigger),
            _assignments=tuple((target, parse(value)) for target, value in assignments.items()),
            _priority=None if priority is None else parse(priority),
            _initial_value=bool(initial_value),
            _persistent=bool(persistent),
            _values_from_trigger_time=bool(values_from_trigger_time),
        )

    @property
    def _label(self) -> str:
        return self.name or f"'{self._trigger}'"

    def _trees(self) -> list[Expression]:
        priority = [self._priority] if self._priority else []
        return [self._trigger, *priority, *(value for _, value in self._assignments)]

    def _mapped(self, new: Mapping[Expression, Expression]) -> Event:
        return self._with(
            _trigger=new[self._trigger],
            _priority=self._priority and new[self._priority],
            _assignments=tuple((target, new[value]) for target, value in self._assignments),
        )

    def __repr__(self) -> str:
        return f"Event({self._trigger!r}, {dict(self._assignments)!r})"
