"""The sparse tables of a network, which kernels/state/network.h reads.

Laws that are not simple mass action become shapes: one piece of code for all laws that differ
only in their operands. So a kernel's source does not grow with a rule-based network.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, chain

from gillswarm._codegen.emit import as_real, emit, switch
from gillswarm._codegen.laws import Law, Monomial
from gillswarm._codegen.values import Values, clock_leaf
from gillswarm._model.bounds import bounds
from gillswarm._model.expression import ONE, Expression, apply, names_in, symbol

Pairs = Sequence[tuple[int, int]]


class Tables:
    """One buffer of 32-bit integers, and where each table starts in it."""

    def __init__(self) -> None:
        self.words: list[int] = [0]
        self.starts: dict[str, int] = {}

    def add(self, name: str, words: Iterable[int]) -> None:
        self.starts[name] = len(self.words)
        self.words.extend(words)

    def add_rows(self, name: str, rows: Sequence[Sequence[int]]) -> None:
        """Where each row starts, where the last ends, and then the rows."""
        first = len(self.words) + len(rows) + 1
        self.add(name, chain(accumulate(map(len, rows), initial=first), *rows))

    def add_pairs(self, name: str, rows: Sequence[Pairs]) -> None:
        self.add_rows(name, [[word for pair in row for word in pair] for row in rows])


def signed(word: int) -> int:
    """The low 32 bits, as a table holds them."""
    return (word + 2**31) % 2**32 - 2**31


class Families:
    """Writes functions that do one of many like things, the `i`th.

    With `tables`, members of one shape share their code, and find their operands in a row.
    """

    def __init__(self, values: Values, tables: Tables | None) -> None:
        self._values, self._tables = values, tables

    def code(
        self,
        name: str,
        parameters: str,
        members: Sequence[Sequence[Expression]],
        finish: Callable[[Sequence[str]], str],
    ) -> str:
        """`finish` writes what follows from the code for each of a member's trees."""
        head = f"{name}(int i, Tables tables, V& v, {parameters})"
        leave = "return;" if name.startswith("void") else "return 0;"
        if self._tables is None or not members:
            written, first = list(map(self._values.code, members)), ""
        else:
            shapes: dict[tuple[Expression, ...], int] = {}
            rows = [
                [shapes.setdefault(shape, len(shapes)), *places]
                for shape, places in map(self._values.operands, members)
            ]
            self._tables.add_rows(table := f"{name.split()[-1].upper()}_AT", rows)
            written = list(map(_over_operands, shapes))
            first = f"  int at = tables[{table} + i];\n  i = tables[at++];\n"
        cases = [f"{statements}{finish(results)}  {leave}\n" for statements, results in written]
        return switch(head, cases, leave, first=first)


def _over_operands(shape: Sequence[Expression]) -> tuple[str, list[str]]:
    statements, results = emit(
        shape, lambda node: clock_leaf(node) or f"v[tables[at + {int(node.name[1:])}]]"
    )
    return statements, list(map(as_real, shape, results))


def add_laws(
    tables: Tables, values: Values, laws: Sequence[Law]
) -> tuple[list[list[int]], list[Expression]]:
    """Returns the values that each reaction's weight reads, and the shapes."""
    one, variables = values.constant(ONE), values.variables
    shapes: dict[Expression, int] = {}
    records: list[int] = []
    reads: list[list[int]] = []
    for law in laws:
        if isinstance(law, Monomial) and len(law.terms) <= 2:
            terms = sorted((offset, variables[name]) for name, offset in law.terms)
            (_, a), (offset, b) = [(0, one), (0, one), *terms][-2:]
            records += (values.constant(law.coefficient), a, b, offset)
            reads.append([place for place in {a, b} if place != one])
        else:
            tree = apply("*", *law.factors()) if isinstance(law, Monomial) else law
            (shape,), places = values.operands([tree])
            kind = shapes.setdefault(shape, len(shapes) + 2)
            records += (one, len(tables.words), one, kind)
            tables.words += places
            reads.append([place for place in places if place < len(variables)])
    tables.words += [0] * (-len(tables.words) % 4)  # a record then lies in one cache line
    tables.add("LAWS_AT", records)
    return reads, list(shapes)


def readers_of(reads: Sequence[Sequence[int]], values: int) -> list[list[int]]:
    readers: list[list[int]] = [[] for _ in range(values)]
    for reaction, places in enumerate(reads):
        for place in places:
            readers[place].append(reaction)
    return readers


def shape_code(shapes: Sequence[Expression]) -> str:
    def leaf(node: Expression) -> str:
        return f"{'low' if node.name[0] == 'l' else 'high'}[tables[at + {int(node.name[1:])}]]"

    points, ranges = [], []
    for shape in shapes:
        statements, (result,) = _over_operands([shape])
        points.append(f"{statements}  return {result};\n")
        ends = {
            symbol(f"v{index}"): (symbol(f"l{index}"), symbol(f"h{index}"))
            for index in range(len(names_in(shape)))
        }
        (pair,) = bounds([shape], ends)
        statements, results = emit(pair, leaf)
        least, most = map(as_real, pair, results)
        ranges.append(f"{statements}  least = {least}, most = {most};\n  return;\n")
    return switch("Real shape(int i, Tables tables, int at, V v)", points, "return 0;", 2) + switch(
        "void shape_bounds(int i, Tables tables, int at, V low, V high, Real& least, Real& most)",
        ranges,
        "least = most = 0;",
        2,
    )
