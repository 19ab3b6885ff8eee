"""Shapes: one piece of code for all trees that differ only in their operands.

So the source of a table-driven kernel does not grow with a rule-based network.
"""

from collections.abc import Callable, Sequence

from gillswarm._codegen.emit import as_real, emit, switch
from gillswarm._codegen.tables import Tables
from gillswarm._codegen.values import Values, clock_leaf
from gillswarm._model.bounds import bounds
from gillswarm._model.expression import Expression, names_in, symbol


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
            written = list(map(over_operands, shapes))
            first = f"  int at = tables[{table} + i];\n  i = tables[at++];\n"
        cases = [f"{statements}{finish(results)}  {leave}\n" for statements, results in written]
        return switch(head, cases, leave, first=first)


def over_operands(shape: Sequence[Expression]) -> tuple[str, list[str]]:
    statements, results = emit(
        shape, lambda node: clock_leaf(node) or f"v[tables[at + {int(node.name[1:])}]]"
    )
    return statements, list(map(as_real, shape, results))


def shape_code(shapes: Sequence[Expression]) -> str:
    def leaf(node: Expression) -> str:
        return f"{'low' if node.name[0] == 'l' else 'high'}[tables[at + {int(node.name[1:])}]]"

    points, ranges = [], []
    for shape in shapes:
        statements, (result,) = over_operands([shape])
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
