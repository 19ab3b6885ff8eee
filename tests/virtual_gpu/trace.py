"""Noting where each thread of a launch goes, and what global memory it touches."""

import ctypes
import re

import numpy as np

from virtual_gpu import execute

MARK = "pmevent 0;"
# As in runtime.c. A note of width 0 says that the thread has passed the mark on that line.
NOTE = np.dtype(
    [("address", "u8"), ("line", "u4"), ("thread", "u2"), ("width", "u1"), ("flags", "u1")]
)
WRITTEN, REGION_BITS = 1, 40


def marked(ptx):
    """With a mark at the start of each stretch of straight code. Lines keep their numbers."""
    lines, begins = ptx.split("\n"), False
    for at, line in enumerate(lines):
        if re.search(r"\.entry |^\$\w+:", line):
            begins = True
        elif re.match(r"\s*(\{\s*)?[@a-z].*;", line):
            lines[at] = MARK * begins + line
            begins = bool(re.search(r"\b(bra|ret)\b", line))
    return "\n".join(lines)


class Tracer:
    """Notes the launches of marked PTX between `start` and `stop`."""

    def __init__(self, ptx, room):
        library, self._notes = execute.load(ptx)[0], np.empty(room, NOTE)
        self._address, self._noted, self._room = (
            ctypes.c_uint64.in_dll(library, name) for name in ("notes", "noted", "note_room")
        )

    def start(self):
        self._noted.value, self._room.value = 0, len(self._notes)
        self._address.value = self._notes.ctypes.data

    def stop(self):
        self._address.value = 0
        if self._noted.value > len(self._notes):
            raise OverflowError(f"the trace needs room for {self._noted.value:,} notes")
        return self._notes[: self._noted.value].copy()
