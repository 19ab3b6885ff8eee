"""What a warp does, from the traces of its threads: see tests/virtual_gpu/trace.py."""

import re
from collections import defaultdict
from dataclasses import dataclass
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from common import Figures
from gpu_model import SECTOR
from gpu_replay import WARP
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from virtual_gpu.trace import MARK, WRITTEN

Integers = NDArray[np.int64]

# Instructions, those on doubles, and conversions of 64 bits, as in `Kernel.cost`.
_COSTS = {
    r"(div|rcp|sqrt)\.rn\.f64": (16, 8, 0),
    r"(add|sub|mul|fma|min|max|setp)\S*\.f64": (1, 1, 0),
    r"cvt\S*\.f64|cvt\S*\.(f32\.[su]64|[su]64\.f32)": (1, 0, 1),
    r"ld\.param|cvta|pmevent": (0, 0, 0),
    r"": (1, 0, 0),
}


@dataclass(frozen=True)
class Accesses:
    """In order. A request is what a warp asks for at once, and names each sector once."""

    request: Integers
    sector: Integers
    writes: NDArray[np.bool_]
    whole: NDArray[np.bool_]  # whether all of the sector is touched


class Flow:
    """The stretches of straight code in a marked kernel, each known by its first line."""

    def __init__(self, ptx: str, name: str) -> None:
        start = ptx.index(f".entry {name}(")
        body, first = ptx[start : ptx.index("\n}\n", start)], ptx.count("\n", 0, start) + 1
        code: dict[int, list[tuple[int, str]]] = {}
        labels, pending = {}, []
        for line, text in enumerate(body.split("\n"), first):
            pending += re.findall(r"^(\$\w+):", text)
            if text.startswith(MARK):
                stretch = code[line] = []
                labels |= dict.fromkeys(pending, line)
                pending = []
            if code:
                found = re.findall(r"(?:^|[;{])\s*([@a-z][^;]*)(?=;)", text.partition("//")[0])
                stretch += [(line, statement) for statement in found]
        self.costs = np.zeros((line + 1, 3))
        self._rounds = np.zeros(line + 1, np.int64)
        self._next: dict[int, list[int]] = {}
        for (at, stretch), following in zip(code.items(), [*list(code)[1:], 0], strict=True):
            last = stretch[-1][1]
            self._next[at] = [labels[label] for label in re.findall(r"\$\w+", last)]
            self._next[at] += [following] * bool(following and not re.match("bra|ret", last))
            self._read(at, stretch)
        self._order: list[tuple[int, bool]] = []  # a stretch, and whether a loop returns to it
        self._arrange(list(code))

    def _read(self, at: int, stretch: list[tuple[int, str]]) -> None:
        """Loads go out in rounds: each as soon as its address is known and stores have gone."""
        ready: dict[str, int] = defaultdict(int)
        stored = 0
        for line, statement in stretch:
            op, _, operands = re.sub(r"^@\S+\s+|\t", "", statement).partition(" ")
            self.costs[at] += next(cost for kind, cost in _COSTS.items() if re.match(kind, op))
            target = re.match(r"\s*(\{.*?\}|[^,]*)", operands)
            assert target
            now = max((ready[one] for one in re.findall(r"%\w+", operands)), default=0)
            if op.startswith("st."):
                self._rounds[line] = stored = max(now, stored)
                continue
            if re.match(r"(ld|atom)\.(?!param|shared)", op):
                self._rounds[line] = now = now if ".nc" in op else max(now, stored)
                now += 1
            ready |= dict.fromkeys(re.findall(r"%\w+", target[1]), now)

    def _arrange(self, stretches: list[int]) -> None:
        """Rank them so that every jump goes forwards. Going round a loop again ranks after it."""
        place = {at: k for k, at in enumerate(stretches)}
        edges = [(place[a], place[b]) for a in stretches for b in self._next[a] if b in place]
        edges = [(a, b) for a, b in edges if b]  # the first is the head of the loop that we are in
        ends = np.array(edges, np.int32).reshape(-1, 2).T
        graph = csr_array((np.ones(len(edges)), tuple(ends)), shape=(len(place),) * 2)
        parts = connected_components(graph, connection="strong")[1].tolist()
        order: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(parts, ()))
        heads = {parts[0]: stretches[0]}
        for a, b in edges:
            if parts[a] != parts[b]:
                order.add(parts[b], parts[a])
                heads.setdefault(parts[b], stretches[b])
        for part in order.static_order():
            members = [at for at in stretches if parts[place[at]] == part]
            head = heads.get(part, members[0])
            if len(members) > 1:
                self._arrange([head, *(at for at in members if at != head)])
            else:
                self._order.append((head, False))
            self._order.append((head, True))

    def _turns(self, paths: list[Integers]) -> tuple[Integers, list[int]]:
        """In which turn each thread ran each stretch of its path, and the stretch of each turn.

        The threads that are furthest behind go first, so they meet again as early as they can.
        """
        ranks = np.zeros((2, len(self.costs)), np.int64)
        for rank, (at, returns) in enumerate(self._order):
            ranks[int(returns), at] = rank
        waiting, taken = defaultdict(list), []
        for path in paths:
            again = np.diff(ranks[0, path], prepend=-1) <= 0
            ahead, turns = iter(ranks[again.astype(int), path].tolist()), list[int]()
            waiting[next(ahead)].append((ahead, turns))
            taken.append(turns)
        ran: list[int] = []
        while waiting:
            rank, turn = min(waiting), len(ran)
            ran.append(self._order[rank][0])
            for thread in waiting.pop(rank):
                thread[1].append(turn)
                if (following := next(thread[0], None)) is not None:
                    waiting[following].append(thread)
        return np.concatenate(taken), ran

    def replay(self, notes: NDArray[Any]) -> tuple[Figures, float, Accesses]:
        """What the first warp issues, the sum of its threads' instructions, and its accesses."""
        notes = notes[notes["thread"] < WARP]
        notes = notes[np.argsort(notes["thread"], kind="stable")]
        is_mark = notes["width"] == 0
        marks, touches = notes[is_mark], notes[~is_mark]
        lines = marks["line"].astype(np.int64)
        turns, ran = self._turns(np.split(lines, np.flatnonzero(np.diff(marks["thread"])) + 1))
        turn = turns[np.cumsum(is_mark)[~is_mark] - 1]
        request = (turn * (self._rounds.max() + 1) + self._rounds[touches["line"]]) * 2
        request += touches["flags"] & WRITTEN
        address = touches["address"].astype(np.int64)
        order = np.lexsort((address, request))
        request, address, width = request[order], address[order], touches["width"][order]
        other = np.diff(request, prepend=-1) != 0
        firsts = np.flatnonzero(other | (np.diff(address // SECTOR, prepend=-1) != 0))
        new_bytes = width * (other | (np.diff(address, prepend=-1) != 0)).astype(np.int64)
        accesses = Accesses(
            request[firsts],
            address[firsts] // SECTOR,
            request[firsts] % 2 == 1,
            np.add.reduceat(new_bytes, firsts) == SECTOR,
        )
        return self.costs[ran].sum(axis=0), float(self.costs[lines, 0].sum()), accesses
