"""The buffer of integers that all lanes share."""

from array import array
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from gillswarm._model.evaluate import Integers

Pairs = Sequence[tuple[int, int]]


class Tables:
    """One buffer of 32-bit integers, and where each table starts in it."""

    def __init__(self) -> None:
        self.words = array("i", [0])
        self.starts: dict[str, int] = {}

    def add(self, name: str, words: Iterable[int] | Integers) -> None:
        self.starts[name] = len(self.words)
        if isinstance(words, np.ndarray):
            self.words.frombytes(words.astype(np.int32).tobytes())
        else:
            self.words.extend(words)

    def add_ragged(self, name: str, lengths: Integers, words: Integers) -> None:
        """Where each row starts, where the last ends, and then the rows."""
        starts = np.cumsum(np.concatenate([[len(self.words) + len(lengths) + 1], lengths]))
        self.add(name, np.concatenate([starts, words.ravel()]))

    def add_rows(self, name: str, rows: Sequence[Sequence[int]]) -> None:
        self.add_ragged(name, integers(map(len, rows)), integers(chain.from_iterable(rows)))

    def add_pairs(self, name: str, rows: Sequence[Pairs]) -> None:
        words = chain.from_iterable(chain.from_iterable(rows))
        self.add_ragged(name, 2 * integers(map(len, rows)), integers(words))


def integers(items: Iterable[int]) -> Integers:
    return np.fromiter(items, np.int64)


def signed(word: int) -> int:
    """The low 32 bits, as a table holds them."""
    return (word + 2**31) % 2**32 - 2**31
