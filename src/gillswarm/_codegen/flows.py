"""Laws over real amounts, their derivatives and their bounds: see kernels/methods/flows/flows.h."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gillswarm._codegen.elimination import eliminate
from gillswarm._codegen.emit import as_real, emit, switch
from gillswarm._codegen.tables import Tables, integers
from gillswarm._codegen.values import Values, clock_leaf
from gillswarm._model.bounds import bounds
from gillswarm._model.evaluate import Floats, Integers
from gillswarm._model.expression import TIME, Expression, symbol
from gillswarm._model.slopes import slope_of
from gillswarm._model.stoichiometry import Entries
from gillswarm._model.timing import WINDOW

_MOST_FLAT = 250  # operations in a pass. More take long to compile, and no longer fit the registers


class _Shape(NamedTuple):
    tree: Expression
    moving: tuple[int, ...]  # which of its operands are amounts that flows change
    is_flow: bool
    is_bounded: bool


class Flows:
    """Every table is a list of items, each of a few words. They have a buffer of their own, which
    is compiled in if the network is tiny."""

    def __init__(self, values: Values, changes: Entries, counts: int) -> None:
        self._values, self._changes, self._counts = values, changes, counts
        self._moving = set(changes.places.tolist())
        self._words, self._sizes = Tables(), dict[str, int]()
        self._shapes: dict[_Shape, int] = {}
        self._rows: list[list[int]] = []
        self._reads: list[tuple[int, int]] = []  # (flow, species) for each derivative
        self._operations = 0

    def add_laws(
        self, trees: Sequence[Expression], bounded: Collection[int], are_flows: bool
    ) -> None:
        """The flows come first. Other trees need no derivatives."""
        for index, tree in enumerate(trees):
            (shape,), places = self._values.operands([tree])
            moving = tuple(k for k, place in enumerate(places) if place in self._moving)
            key = _Shape(shape, moving, are_flows, index in bounded)
            self._rows.append(
                [self._shapes.setdefault(key, len(self._shapes)), len(self._reads), *places]
            )
            self._reads += [(index, places[k]) for k in moving if are_flows]
            self._operations += min(shape.size // 2, _MOST_FLAT)
        if are_flows:
            self._sizes |= {"FLOWS": len(trees), "READS_TIME": any(tree.timed for tree in trees)}

    def add_items(self, name: str, items: Iterable[int] | Integers, width: int = 1) -> None:
        before = len(self._words.words)
        self._words.add(f"{name}_FROM", items)
        self._sizes[name] = (len(self._words.words) - before) // width

    def code(
        self,
        tables: Tables,
        may_be_flat: bool,
        watched: Collection[int] = (),
        curved: Collection[int] = (),
    ) -> str:
        """It also adds its words to `tables`. Conditions read the species that are `watched`, and
        the `curved` flows are not linear."""
        flows, species, counts = self._changes
        self._words.add_rows("ROWS_FROM", self._rows)
        self.add_items("CHANGES", np.column_stack([flows, species, halves(counts)]).ravel(), 4)
        reads = np.reshape(integers(word for pair in self._reads for word in pair), (-1, 2))
        self.add_items("SLOPES", reads.ravel(), 2)
        matter = {*reads[:, 1].tolist(), *watched}
        bent = {species for flow, species in self._reads if flow in curved}
        self.add_items("MATTERS", ((i in matter) + (i in bent) for i in range(self._counts)))
        self._sizes["CURVED"] = bool(bent)
        self.add_items("MOVING", sorted(self._moving))
        # The Jacobian has a term for each derivative of a flow and each of its changes.
        first, last = (np.searchsorted(flows, reads[:, 0], side) for side in ("left", "right"))
        slope = np.repeat(np.arange(len(reads)), last - first)
        change = first[slope] + np.arange(len(slope)) - np.searchsorted(slope, slope)
        entries = species[change], reads[slope, 1]
        plan = eliminate(self._counts, *entries)
        terms = np.column_stack([plan.slots(*entries), slope, halves(counts[change])])
        self.add_items("TERMS", terms.ravel(), 4)
        self.add_items("PIVOTS", np.column_stack([plan.pivots, plan.order]).ravel(), 2)
        for name in ("LOWER", "UPPER"):
            self.add_items(name, plan.substitutions(lower=name == "LOWER").ravel(), 3)
        flat = may_be_flat and max(plan.work, len(terms), self._operations) <= _MOST_FLAT
        operations = [word for one in plan.operations() for word in one] if flat else []
        self.add_items("OPERATIONS", operations, 3)
        self.add_items("STARTS", () if flat else plan.starts)
        self.add_items("COLUMNS", () if flat else plan.columns)
        tables.add("FLOWS_AT", () if flat else self._words.words)
        sizes = self._sizes | self._words.starts | {"SLOTS": len(plan.rows), "FLAT": flat}
        sizes["FACTORING"] = min(plan.work, 2**30)
        word = "return tables[FLOWS_AT + at];"
        if flat:
            listed = ", ".join(map(str, self._words.words))
            word = f"static constexpr int words[] = {{{listed}}};\n  return words[at];"
        return (
            "namespace flows {\n"
            + "".join(f"constexpr int {name} = {int(size)};\n" for name, size in sizes.items())
            + f"GS_INLINE int word(Tables tables, int at) {{\n  {word}\n}}\n{self._functions()}}}\n"
        )

    def _functions(self) -> str:
        def function(result: str, name: str, rest: str, cases: list[str], template: str) -> str:
            head = f"{result} {name}(int i, Tables tables, const V& v, {rest})"
            first = "  int at = word(tables, ROWS_FROM + i) + 2;\n  i = word(tables, at - 2);\n"
            leave = "return;" if result == "void" else "return 0;"
            return switch(head, [f"{c}  {leave}\n" for c in cases], leave, 0, first, template)

        shapes, both = list(self._shapes), "class V, class A"
        ranges = "const A& low, const A& high, Real start, Real end, Real& least, Real& most"
        slopes = "Real time, A& slopes, Real& by_time"
        return (
            function("Real", "value_of", "Real time", list(map(_value, shapes)), "class V")
            + function("void", "differentiate", slopes, list(map(_slopes, shapes)), both)
            + function("void", "bound", ranges, list(map(_bounds, shapes)), both)
        )


def halves(numbers: Floats | Sequence[float]) -> Integers:
    """Each number as its low and its high word."""
    return np.array(numbers, "<f8").view("<i4").reshape(-1, 2).astype(np.int64)


def _code(trees: Sequence[Expression]) -> tuple[str, list[str]]:
    def leaf(node: Expression) -> str:
        array = {"l": "low", "h": "high"}.get(node.name[:1], "v")
        return clock_leaf(node) or f"{array}[word(tables, at + {int(node.name[1:])})]"

    statements, results = emit(trees, leaf)
    return statements, list(map(as_real, trees, results))


def _value(shape: _Shape) -> str:
    statements, (result,) = _code([shape.tree])
    return f"{statements}  return {result};\n"


def _slopes(shape: _Shape) -> str:
    if not shape.is_flow:
        return ""
    leaves = [*(symbol(f"v{k}") for k in shape.moving), TIME]
    statements, (*results, by_time) = _code([slope_of(shape.tree, leaf) for leaf in leaves])
    for n, result in enumerate(results):
        statements += f"  slopes[word(tables, at - 1) + {n}] = {result};\n"
    return f"{statements}  by_time = {by_time};\n"


def _bounds(shape: _Shape) -> str:
    if not shape.is_bounded:
        return ""
    ends = {symbol(f"v{k}"): (symbol(f"l{k}"), symbol(f"h{k}")) for k in shape.moving}
    statements, (least, most) = _code(bounds([shape.tree], ends | WINDOW)[0])
    return f"{statements}  least = {least}, most = {most};\n"
