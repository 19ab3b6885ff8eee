"""The reactants and changes of all reactions, as arrays.

A network may have a million reactions. They share their sides and terms, and an object for each
would take most of the time to a first result.
"""

from collections.abc import Mapping, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gillswarm._model.bulk import distinct
from gillswarm._model.evaluate import Floats, Integers
from gillswarm._model.parts import ReactionRecord


class Entries(NamedTuple):
    """Of a sparse matrix, in the order of its rows."""

    reactions: Integers
    places: Integers  # of the species
    counts: Floats

    def where(self, kept: NDArray[Any]) -> "Entries":
        return Entries(*(column[kept] for column in self))

    def in_order(self, order: Integers) -> "Entries":
        """With the reaction order[k] as row k."""
        rows = np.argsort(order)[self.reactions]
        return self._replace(reactions=rows).where(np.argsort(rows, kind="stable"))


def entries_of(
    reactions: Sequence[ReactionRecord], side: str, places: Mapping[str, int]
) -> Entries:
    """`side` is "reactants" or "products". A species that is not in `places` has the place -1."""
    sides, side_of = distinct(list(map(attrgetter(side), reactions)))
    terms, term_of = distinct(list(chain.from_iterable(sides)))
    lengths = np.fromiter(map(len, sides), np.int64, len(sides))
    rows = np.repeat(np.arange(len(reactions)), lengths[side_of])
    within = np.arange(len(rows)) - np.searchsorted(rows, rows)
    term = term_of[(np.cumsum(lengths) - lengths)[side_of[rows]] + within]
    return Entries(
        rows,
        np.array([places.get(name, -1) for name, _ in terms], np.int64)[term],
        np.array([count for _, count in terms], np.float64)[term],
    )


def net_of(taken: Entries, given: Entries) -> Entries:
    width = 1 + max(taken.places.max(initial=0), given.places.max(initial=0))
    keys = np.concatenate([side.reactions * width + side.places for side in (taken, given)])
    cells, cell_of = np.unique(keys, return_inverse=True)
    net = np.bincount(cell_of, np.concatenate([-taken.counts, given.counts]), len(cells))
    return Entries(cells // width, cells % width, net.astype(np.float64)).where(net != 0)
