"""A compiled GPU kernel as a graph of instructions, each with the source that it came from."""

import heapq
import importlib.metadata
import re
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from common import Figures

from gillswarm._devices.nvrtc import compile_cubin

_DOUBLE = re.compile(r"\b(DADD|DMUL|DFMA|DSETP|DMNMX)\b")
_CONVERSION = re.compile(r"\b(F2F|F2I|I2F|FRND)\S*\.[FSU]64")
_LINE = re.compile(
    r'^(\.L_x_\d+):|//## File "[^"]*", (line .*)|/\*[0-9a-f]{4,}\*/\s+(.*?) ?;', re.M
)


@dataclass(frozen=True)
class Instruction:
    text: str
    source: str  # its line, and those of the calls that it was inlined through


class Resources:
    """What a kernel takes of a multiprocessor, by the assembler's report."""

    def __init__(self, log: str, name: str) -> None:
        log = log[log.index(f"'{name}'") :].split("Compiling entry")[0]
        self.registers, self.spills, self.shared_bytes = (
            int([*re.findall(pattern, log), 0][0])
            for pattern in (r"Used (\d+) reg", r"(\d+) bytes spill st", r"(\d+) bytes smem")
        )


class Kernel(Resources):
    def __init__(self, source: str, name: str, architecture: int) -> None:
        listing, log = _compiled(source, architecture)
        super().__init__(log, name)
        listing = listing.partition(f"\n.text.{name}:")[2].partition(".section")[0]
        self.code: list[Instruction] = []
        self._labels: dict[str, int] = {}
        lines, origin, follows = source.split("\n"), "", False
        for label, where, text in _LINE.findall(listing):
            if label:
                self._labels[label] = len(self.code)
            elif where:
                numbers = map(int, re.findall(r"line (\d+)", where))
                origin = origin * follows + "".join(lines[n - 1] for n in numbers if n < len(lines))
            else:
                self.code.append(Instruction(text, origin))
            follows = bool(where)

    def find(self, pattern: str, source: str, needed: bool = True) -> list[int]:
        """The places of the instructions that match, and come from a line with that text."""
        found = [
            at
            for at in self._ordinary
            if re.search(pattern, self.code[at].text) and source in self.code[at].source
        ]
        assert found or not needed, f"the kernel has no {pattern} from a line with {source!r}"
        return found

    @cached_property
    def _successors(self) -> list[list[int]]:
        """Calls and diverged votes are slow paths, which are taken for odd operands only."""

        def after(at: int, text: str) -> Iterator[int]:
            jump = re.search(r"(?:BRA|CALL)(\S*) (\S+, )?`\((\.L_x_\d+)\)", text)
            if jump and jump[1] != ".DIV":
                yield self._labels[jump[3]]
            ends = not jump[2] if jump else re.search(r"\b(EXIT|RET|CALL)\b", text)
            if at + 1 < len(self.code) and (text.startswith("@") or not ends):
                yield at + 1

        return [list(after(at, one.text)) for at, one in enumerate(self.code)]

    @cached_property
    def _ordinary(self) -> list[int]:
        """The places that can be reached without a slow path."""
        reached, edge = {0}, [0]
        while edge:
            new = set(self._successors[edge.pop()]) - reached
            reached |= new
            edge += new
        return sorted(reached)

    def _way(self, start: int, end: int) -> list[int]:
        queue, before = [(1, after, start) for after in self._successors[start]], {}
        while end not in before:
            length, at, previous = heapq.heappop(queue)
            if at not in before:
                before[at] = previous
                for after in self._successors[at]:
                    heapq.heappush(queue, (length + 1, after, at))
        way = [end]
        while before[way[-1]] != start:
            way.append(before[way[-1]])
        return way[::-1]

    def cycle(self, stops: Sequence[int]) -> list[int]:
        """The shortest way through these places in turn, and back to the first."""
        return [at for a, b in pairwise([*stops, stops[0]]) for at in self._way(a, b)]

    def cost(self, places: Sequence[int]) -> Figures:
        """How many instructions these are, how many on doubles, and how many convert 64 bits."""
        texts = [self.code[at].text for at in places]
        special = (sum(bool(kind.search(t)) for t in texts) for kind in (_DOUBLE, _CONVERSION))
        return np.array([len(texts), *special], dtype=np.float64)


@lru_cache(1)
def _compiled(source: str, architecture: int) -> tuple[str, str]:
    """The disassembly, and the assembler's report."""
    cubin, log = compile_cubin(source, architecture, "-lineinfo")
    files = importlib.metadata.files("nvidia-cuda-nvdisasm") or []
    program = next(file.locate() for file in files if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile() as file:
        file.write(cubin)
        file.flush()
        return subprocess.check_output([program, "-c", "-gi", file.name], text=True), log
