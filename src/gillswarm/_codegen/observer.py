"""The code that computes the observed quantities from one lane's values."""

from collections.abc import Collection, Sequence

from gillswarm._codegen.emit import function, lookup
from gillswarm._codegen.tables import Pairs, Tables
from gillswarm._codegen.values import Values, places_in
from gillswarm._model.algebra import is_count, linear_form
from gillswarm._model.expression import CONDITIONS, Expression, is_condition, walk

_HEAVIEST_WEIGHT = 2**20  # so that a sum of counts in single precision stays below 2^53


class Observer:
    """In a large network, sums of species go into a table, because they can be thousands."""

    def __init__(
        self,
        values: Values,
        observed: Sequence[Expression],
        species: Collection[str],
        unrolled: bool,
        single: bool,
    ) -> None:
        self._values, self._species, self._unrolled, self._single = (
            values,
            species,
            unrolled,
            single,
        )
        self._counts = [is_count(tree, species) for tree in observed]
        self._sums: dict[int, Pairs] = {}
        self._others: dict[int, Expression] = {}
        for column, tree in enumerate(observed):
            terms = linear_form(tree) if self._counts[column] and not unrolled else None
            if terms is None or any(abs(weight) >= 2**31 for weight in terms.values()):
                self._others[column] = tree
            else:
                self._sums[column] = [(values.place_of(n), int(by)) for n, by in terms.items()]
        self._recorded = places_in(values.hoist(list(self._others.values()))) if unrolled else []

    def add_tables(self, tables: Tables) -> dict[str, int]:
        """Returns the sizes that go with them."""
        alone = {k: row[0][0] for k, row in self._sums.items() if [by for _, by in row] == [1]}
        sums = {column: row for column, row in self._sums.items() if column not in alone}
        tables.add("ALONE_AT", [word for pair in alone.items() for word in pair])
        tables.add_pairs("SUMS_AT", list(sums.values()))
        tables.add("SUM_COLUMNS_AT", sums)
        return {"ALONE": len(alone), "SUMS": len(sums), "RECORDED": len(self._recorded)}

    def code(self) -> str:
        """`v` has the values as doubles, and `own` in the lane's precision."""
        body, in_double = "", {}
        for column, tree in self._others.items():
            if (
                self._single
                and self._counts[column]
                and (code := self._without_doubles(column, tree))
            ):
                body += code
            else:
                in_double[column] = tree
        statements, results = self._values.code(list(in_double.values()), "double")
        body += statements
        for column, result in zip(in_double, results, strict=True):
            body += f"  put({column}, {result}, {self._counts[column]:d});\n"
        head = "void observe(const V& v, const Own& own, double time, Put put)"
        code = function(head, body, "class V, class Own, class Put")
        return code + lookup("recorded_value", self._recorded)

    def _without_doubles(self, column: int, tree: Expression) -> str:
        """For a sum of counts, or a comparison of counts. Most GPUs are slow at doubles."""
        places = self._values.variables

        def is_exact(node: Expression) -> bool:
            if node.op == "number":
                return node.value.is_integer() and abs(node.value) <= 2**24
            return node.op in CONDITIONS or (node.name in places and node.name in self._species)

        if is_condition(tree):
            if not all(map(is_exact, walk([tree]))):
                return ""
            if any(node.args and self._values.is_static(node) for node in walk([tree])):
                return ""
            statements, (result,) = self._values.code([tree], "Scalar", masks=True)
            statements += f"  put({column}, i64({result}), 1);\n"
            return f"  {{\n  const Own& v = own;\n{statements}  }}\n"
        terms = linear_form(tree) or {}
        if not terms or any(
            n not in places or abs(by) > _HEAVIEST_WEIGHT for n, by in terms.items()
        ):
            return ""
        total = " + ".join(f"i64(int(own[{places[n]}])) * {int(by)}" for n, by in terms.items())
        return f"  put({column}, {total}, 1);\n"
