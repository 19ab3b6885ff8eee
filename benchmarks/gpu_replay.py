"""Real trajectories, replayed through one warp of kernels/driver/together.h."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import takewhile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import END_TIMES, EXAMPLES
from numpy.typing import NDArray

import gillswarm as gs
from gillswarm._devices.sources import read_kernel

WARP, OUTPUTS = 32, 101
_SAMPLED, _WATCHED = 1024, 256  # trajectories. One in so many is watched: see driver/rarity.h


def constant(header: str, name: str) -> int:
    return int(re.findall(rf"\b{name} = (\d+)", read_kernel(header))[0])


ROUND, PATIENCE = (constant("driver/together.h", name) for name in ("ROUND", "PATIENCE"))
BURST = constant("driver/roster.h", "BURST")


@dataclass(frozen=True)
class Sample:
    passing: NDArray[np.int64]  # (trajectory, output): the step that passes it, counted from 1
    values: NDArray[np.int64]  # (trajectory, output, species)

    @property
    def steps(self) -> float:
        return float(self.passing[:, -1].mean())


@cache
def sample_of(name: str) -> Sample:
    """One more species counts the firings, and changes no propensity."""
    text = (EXAMPLES / f"{name}.ant").read_text()
    text = re.sub(r"=>([^;]*);", lambda to: f"=> {to[1]}{' + ' * bool(to[1].strip())}Fired;", text)
    text = text.replace("substanceOnly species ", "substanceOnly species Fired = 0, ", 1)
    with TemporaryDirectory() as folder:
        (path := Path(folder, "counted.ant")).write_text(text)
        model = gs.load(path)
    times = np.linspace(0, END_TIMES[name], OUTPUTS)
    paths = gs.simulate(model, times, n=_SAMPLED, seed=1, device="cpu", threads=1, progress=False)
    columns = {key: paths[key].transpose("trajectory", "time").values for key in model.species}
    return Sample(columns.pop("Fired") + 1, np.stack(list(columns.values()), axis=-1))


@dataclass
class _Thread:
    ahead: list[int]  # the steps at which it will leave a note, the last first
    watched: bool
    taken: int = 0


class _Warp:
    def __init__(self, rows: list[_Thread], room: int, counts: Counter[str]) -> None:
        self.rows, self.room, self.counts = rows, room, counts
        self.threads: list[_Thread] = []
        self.queued = 0

    def run(self) -> None:
        while self._service():
            taken = waited = 0
            ends = False
            while not ends:
                running = [thread for thread in self.threads if thread.ahead]
                quiet = min(thread.ahead[-1] - thread.taken - 1 for thread in running) // ROUND
                # Rounds in which nothing happens are taken together.
                rounds = min(max(quiet, 1), (BURST - taken) // ROUND)
                rounds = rounds if len(running) == len(self.threads) else 1
                self._step(running, rounds * ROUND)
                idle = sum(not thread.ahead for thread in self.threads)
                taken, waited = taken + rounds * ROUND, waited + idle
                ends = taken == BURST or waited >= PATIENCE or idle == len(self.threads)
                records = -(-self.queued // WARP) if ends else self.queued // WARP
                self.queued = max(self.queued - records * WARP, 0)
                self.counts.update(meeting=rounds, record=records)

    def _service(self) -> bool:
        self.counts.update(service=1, look=any(thread.watched for thread in self.threads))
        self.threads = [thread for thread in self.threads if thread.ahead]
        fresh = [self.rows.pop() for _ in range(min(WARP - len(self.threads), len(self.rows)))]
        self.counts.update(start=bool(fresh), look=any(thread.watched for thread in fresh))
        self.threads += fresh
        return bool(self.threads)

    def _step(self, running: list[_Thread], steps: int) -> None:
        notes = sorted(
            (step - thread.taken, place)
            for place, thread in enumerate(running)
            for step in takewhile((thread.taken + steps).__ge__, reversed(thread.ahead))
        )
        stops, noting, ending = {}, set(), set()
        for step, place in notes:
            if place not in stops:
                ahead = running[place].ahead
                ahead.pop()
                (noting if ahead else ending).add(step)
                if not ahead or self.queued >= self.room - WARP:
                    stops[place] = step
                self.queued += 1
        lengths = [stops.get(place, steps) for place in range(len(running))]
        for thread, length in zip(running, lengths, strict=True):
            thread.taken += length
        self.counts.update(
            step=max(lengths), useful=sum(lengths), note=len(noting), end=len(ending)
        )


@cache
def replay(name: str, room: int, rows_per_thread: int) -> dict[str, float]:
    """For each trajectory, how often a warp takes each path. Its queue has room for `room` notes.

    `useful` counts the steps of threads, and `step` those of the warp.
    """
    notes = [np.unique(row)[::-1].tolist() for row in sample_of(name).passing]
    rows, counts = WARP * rows_per_thread, Counter[str]()
    order = np.random.default_rng(1).permutation(max(rows, _SAMPLED) // rows * rows)
    for share in order.reshape(-1, rows).tolist():
        threads = [_Thread(list(notes[row % _SAMPLED]), row % _WATCHED == 0) for row in share]
        _Warp(threads, room, counts).run()
    return {path: count / len(order) for path, count in counts.items()}


def additions(name: str) -> float:
    """A trajectory's atomic additions to counters."""
    sample = sample_of(name)
    opens = np.diff(sample.passing, axis=1, prepend=0) > 0
    # A note closes at the next one's first output, unless it held for one output.
    closes = opens[:, 2:] & ~opens[:, 1:-1]
    return float((opens.sum() + closes.sum()) * sample.values.shape[2] / _SAMPLED)
