"""Building very many small objects quickly."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")


def distinct(objects: Sequence[T]) -> tuple[list[T], NDArray[np.int64]]:
    """Each object once, in the order of first appearance, and where in that list each one is.

    It goes by identity, which reads none of them. Equal objects may remain.
    """
    addresses = np.fromiter(map(id, objects), np.int64, len(objects))
    _, firsts, places = np.unique(addresses, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return list(map(objects.__getitem__, firsts[order].tolist())), np.argsort(order)[places]


@contextmanager
def in_bulk() -> Iterator[None]:
    """Pause the cycle collector, which takes a third of the time of a large network or import."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
