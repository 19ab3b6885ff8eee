"""A model as the other packages read it. Users hold a `Model`, which wraps one of these."""

from __future__ import annotations

import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from operator import attrgetter
from typing import Any

from gillswarm._errors import ModelError, suggestion, warn
from gillswarm._model.bulk import distinct
from gillswarm._model.evaluate import Value, evaluate
from gillswarm._model.expression import (
    TIME,
    ZERO,
    Expression,
    names_in,
    number,
    substitute,
    substitute_all,
    symbol,
    within_limits,
)
from gillswarm._model.notes import Notes
from gillswarm._model.parts import EventRecord, ReactionRecord
from gillswarm._model.text import Source, parse

_BUILT_IN = {"time": TIME, "pi": number(math.pi), "true": number(1), "false": ZERO}
MAX_ORDER = 100


class ModelRecord:
    """A checked reaction network. Nothing changes it once its reader has added the notes."""

    def __init__(
        self,
        species: Mapping[str, Source],
        parameters: Mapping[str, Source] | None = None,
        reactions: Iterable[ReactionRecord] = (),
        *,
        observables: Mapping[str, Source] | None = None,
        events: Iterable[EventRecord] = (),
        boundary: Iterable[str] = (),
        name: str = "model",
    ) -> None:
        self.name = str(name)
        self.notes = Notes()
        # Initial values, as they were given.
        self.species = _parsed("species", species)
        self.parameters = _parsed("parameters", {} if parameters is None else parameters)
        self.observables = _parsed("observables", {} if observables is None else observables)
        self.reactions, self.events = tuple(reactions), tuple(events)
        self.boundary = frozenset([boundary] if isinstance(boundary, str) else boundary)
        self.names = self._declared()
        # Where other layers keep what they work out from this model, for as long as it lives.
        self.derived: dict[object, Any] = {}
        self._check_structure()
        self._resolve_built_ins()
        self.rules = self._expand_rules()
        self.initial = self._order_initial_values()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ModelRecord) and (self is other or self._content == other._content)

    def __hash__(self) -> int:
        return hash((self.name, len(self.species), len(self.reactions)))

    @property
    def _content(self) -> tuple[object, ...]:
        tables = (self.species, self.parameters, self.observables)
        rest = (self.name, self.reactions, self.events, self.boundary, self.notes)
        return (*(list(table.items()) for table in tables), *rest)

    def changed(
        self, reactions: Iterable[ReactionRecord] | None = None, notes: Notes | None = None
    ) -> ModelRecord:
        model = ModelRecord(
            self.species,
            self.parameters,
            self.reactions if reactions is None else reactions,
            observables=self.observables,
            events=self.events,
            boundary=self.boundary,
            name=self.name,
        )
        model.notes = notes or self.notes
        return model

    @cached_property
    def defaults(self) -> dict[str, Value]:
        return self.initial_values({})

    def starting(self, names: Iterable[str]) -> dict[str, float]:
        """The values of some species or parameters at time 0."""
        return {name: float(self.defaults[name]) for name in names}

    def initial_values(self, overrides: Mapping[str, Value]) -> dict[str, Value]:
        """Every species and parameter at time 0. What depends on an override follows it."""
        values: dict[str, Value] = {}
        overrides = {self.notes.ids.get(name, name): value for name, value in overrides.items()}
        for name, tree in self.initial.items():
            values[name] = overrides[name] if name in overrides else evaluate(tree, values)
        return values

    def inline(self, trees: Sequence[Expression]) -> list[Expression]:
        """`trees` with observables replaced by their definitions."""
        return [within_limits(tree) for tree in substitute_all(trees, self.rules)]

    def read(self, source: Source, where: str) -> Expression:
        """A user's expression over this model, with observables expanded."""
        if isinstance(source, str) and (source in self.names or self._is_title(source)):
            source = symbol(source)
        tree = substitute(parse(source), self._built_ins)
        titled = (name for name in names_in(tree) if name in self.notes.ids)
        tree = substitute(tree, {symbol(name): symbol(self.notes.ids[name]) for name in titled})
        self.check_names(tree, where)
        return self.inline([tree])[0]

    def _is_title(self, text: str) -> bool:
        """A display name such as A-B yields to the expression that it spells."""
        if text not in self.notes.ids:
            return False
        try:
            if not all(name in self.names for name in names_in(parse(text))):
                return True
        except ModelError:
            return True
        warn(f"{text!r} is read as an expression. For the quantity of that name, write `{text}`.")
        return False

    def _declared(self) -> dict[str, str]:
        kinds: dict[str, str] = {}
        for kind, table in self._tables().items():
            for name in table:
                if name in kinds:
                    raise ModelError(
                        f"The name {name!r} is both a {kinds[name]} and a {kind}. Rename one."
                    )
                kinds[name] = kind
        return kinds

    def _tables(self) -> dict[str, dict[str, Expression]]:
        return {
            "species": self.species,
            "parameter": self.parameters,
            "observable": self.observables,
        }

    def trees(self) -> list[Expression]:
        """Every expression in the model."""
        return [
            *(tree for table in self._tables().values() for tree in table.values()),
            *(law for reaction in self.reactions for law in reaction.laws),
            *(tree for event in self.events for tree in event.trees()),
        ]

    def _check_structure(self) -> None:
        def check_species(name: str, where: str) -> None:
            if name not in self.species:
                raise ModelError(
                    f"{where} names {name!r}, which is not among the species. "
                    + suggestion(name, self.species)
                )

        for name in self.boundary:
            check_species(name, "The boundary")
        # A large network has few distinct terms, so reactions are gone through only for an error.
        sides = chain.from_iterable(map(attrgetter("reactants", "products"), self.reactions))
        terms = distinct(list(chain.from_iterable(distinct(list(sides))[0])))[0]
        plain = all(name in self.species and not n % 1 and n <= MAX_ORDER for name, n in terms)
        for reaction in () if plain else self.reactions:
            for name, _ in reaction.reactants + reaction.products:
                if name not in self.species:
                    check_species(name, f"The reaction {reaction.label}")
            orders = reaction.reactants + (reaction.products if reaction.reversible else ())
            if reaction.mass_action and any(n % 1 or n > MAX_ORDER for _, n in orders):
                raise ModelError(
                    f"Mass action needs whole reactant counts up to {MAX_ORDER}, which the "
                    f"reaction {reaction.label} lacks. Give it a propensity."
                )
        for event in self.events:
            for target, _ in event.assignments:
                if self.names.get(target) not in ("species", "parameter"):
                    raise ModelError(
                        f"The event {event.label} assigns to {target!r}, which is no species or "
                        f"parameter. {suggestion(target, [*self.species, *self.parameters])}"
                    )

    @cached_property
    def _built_ins(self) -> dict[Expression, Expression]:
        return {symbol(name): tree for name, tree in _BUILT_IN.items() if name not in self.names}

    def check_names(self, tree: Expression, where: str) -> None:
        for name in names_in(tree):
            if name not in self.names:
                raise ModelError(
                    f"{where} reads {name!r}, which the model does not define. "
                    + suggestion(name, [*self.notes.ids, *self.names])
                )

    def _resolve_built_ins(self) -> None:
        """Give `time` and `pi` their meaning unless the model declares them; refuse other names."""
        owners: dict[Expression, ReactionRecord | EventRecord | str] = {}
        for kind, table in self._tables().items():
            owners.update({tree: f"The {kind} {name!r}" for name, tree in table.items()})
        owners.update({law: reaction for reaction in self.reactions for law in reaction.laws})
        owners.update({tree: event for event in self.events for tree in event.trees()})
        if all(name in self.names for name in names_in(*owners)):
            return
        new = dict(zip(owners, substitute_all(list(owners), self._built_ins), strict=True))
        for tree, owner in owners.items():
            if not isinstance(owner, str):
                kind = "event" if isinstance(owner, EventRecord) else "reaction"
                owner = f"The {kind} {owner.label}"
            self.check_names(new[tree], owner)
        for table in self._tables().values():
            table.update({name: new[tree] for name, tree in table.items()})
        self.reactions = tuple(
            reaction.replace(laws=tuple(new[law] for law in reaction.laws))
            for reaction in self.reactions
        )
        self.events = tuple(event.mapped(new) for event in self.events)

    def _expand_rules(self) -> dict[Expression, Expression]:
        rules: dict[Expression, Expression] = {}
        for name in in_dependency_order(self.observables):
            rules[symbol(name)] = within_limits(substitute(self.observables[name], rules))
        return rules

    def _order_initial_values(self) -> dict[str, Expression]:
        given = self.species | self.parameters
        trees = dict(zip(given, self.inline(list(given.values())), strict=True))
        return {name: trees[name] for name in in_dependency_order(trees)}


def in_dependency_order(definitions: Mapping[str, Expression]) -> list[str]:
    graph = {
        name: [other for other in names_in(tree) if other in definitions]
        if tree.op != "number"
        else []
        for name, tree in definitions.items()
    }
    if not any(graph.values()):
        return list(graph)
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1])
        raise ModelError(f"These definitions form a circle: {circle}. Break it.") from None


def _parsed(what: str, table: Mapping[str, Source]) -> dict[str, Expression]:
    if not isinstance(table, Mapping):
        raise ModelError(f"Give {what} as a mapping from name to value, such as {{'X': 10}}.")
    for name, value in table.items():
        if not isinstance(name, str) or not name.strip() or "`" in name or not name.isprintable():
            raise ModelError(f"{name!r} cannot name one of the {what}. Use printable text.")
        if isinstance(value, int) and what == "species" and value > 2**53:
            raise ModelError(f"The species {name!r} starts beyond 2^53, where counts are inexact.")
    return {name: parse(value) for name, value in table.items()}
