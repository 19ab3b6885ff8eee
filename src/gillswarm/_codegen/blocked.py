"""The code and tables of a medium network, for kernels/methods/exact/blocked.h."""

from collections import Counter
from collections.abc import Sequence

from gillswarm._codegen.emit import function
from gillswarm._codegen.laws import Law, Monomial, is_row, row_of
from gillswarm._codegen.tables import Tables, signed
from gillswarm._codegen.unrolled import Changes, added, products_of
from gillswarm._codegen.values import Values
from gillswarm._model.expression import ONE, ZERO, number

ROWS = 8  # reactions in a block
_MOST_IN_A_RECORD = 4  # changes. Few reactions have more


def blocked_code(values: Values, tables: Tables, laws: Sequence[Law], changes: Changes) -> str:
    """`laws` begin with all that are no rows. Their blocks never sleep, so that they can share
    what they compute."""
    first = -(-sum(not is_row(law) for law in laws) // ROWS) * ROWS
    body = "  Real total = 0;\n"
    if first:
        body += f"  before[0] = 0;\n{_blocks(values, laws[:first], 0, '')}"
    for start in range(first, len(laws), ROWS):
        block = _blocks(values, laws[start : start + ROWS], start, "if (!GS_GPU) ")
        body += f"  before[{start // ROWS}] = total;\n"
        body += f"  if (is_awake(awake, {start // ROWS})) {{\n{block}  }}\n"
    rows = _rows(values, list(filter(is_row, laws[first:])))
    tables.add("ROWS_AT", [word for row in rows for word in row])
    wakes: Counter[int] = Counter()
    for j, (_, gate, _, _) in enumerate(rows, first):
        wakes[gate] |= 1 << j // ROWS
    recorded = _add_records(values, tables, changes, wakes)
    head = "Real weigh_blocks(V v, V sums, V before, u64 awake, Real& lowest)"
    return (
        f"constexpr int ROWS = {ROWS}, FIRST_SLEEPER = {first // ROWS}, IN_RECORD = {recorded};\n"
        + function(head, body + "  return total;\n")
    )


def _blocks(values: Values, laws: Sequence[Law], start: int, if_kept: str) -> str:
    code, products = products_of(values, laws)
    half = ROWS // 2
    products += [("Real(0)", "")] * (-len(laws) % ROWS)
    for j, product in enumerate(products, start):
        if j > start and not j % ROWS:
            code += f"  before[{j // ROWS}] = total;\n"
        if j < start + len(laws) and not isinstance(laws[j - start], Monomial):
            code += f"  lowest = min({product[0]}, lowest);\n"
        code += f"  Real s{j} = {added(product, f's{j - 1}' if j % half else '')};\n"
        if j % ROWS == ROWS - 1:
            stores = ", ".join(f"sums[{k}] = s{k}" for k in range(j + 1 - ROWS, j + 1))
            code += f"  {if_kept}{stores};\n"
            code += f"  total = total + (s{j - half} + s{j});\n"
    return code


def _rows(values: Values, laws: Sequence[Monomial]) -> list[tuple[int, int, int, int]]:
    """Each law as (c, a, b, kind), where a is the count that fewer laws read. Zeros fill up."""
    readers, one = Counter(name for law in laws for name, _ in law.terms), values.constant(ONE)

    def row(law: Monomial) -> tuple[int, int, int, int]:
        terms = sorted(law.terms, key=lambda term: readers[term[0]])
        return row_of(Monomial(law.coefficient, tuple(terms)), values)

    return [*map(row, laws), *[(values.constant(ZERO), one, one, 0)] * (-len(laws) % ROWS)]


def _add_records(values: Values, tables: Tables, changes: Changes, wakes: Counter[int]) -> int:
    """For each reaction, the blocks that it wakes and its first changes. Returns how many."""
    length = min(max(map(len, changes)), _MOST_IN_A_RECORD)
    # Adding 0 to a constant costs less than a branch. These differ, so that none waits for another.
    padding = [(values.constant(number(k + 1)), 0) for k in range(length)]
    words: list[int] = []
    for row in changes:
        woken = 0
        for place, by in row:
            woken |= wakes[place] if by > 0 else 0
        words += (signed(woken), signed(woken >> 32))
        words += (word for pair in [*row, *padding][:length] for word in pair)
    tables.add("RECORDS_AT", words)
    tables.add_pairs("CHANGES_AT", [row[length:] for row in changes])
    return length
