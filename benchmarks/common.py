"""The workloads, and how everything here is timed."""

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Figures = NDArray[np.float64]

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
END_TIMES = {"sir": 250, "schlogl": 10, "toggle": 100, "vilar": 200, "decay_dimer": 30}
NETWORK_END_TIMES = {
    "multistate": 10,
    "multisite2": 10,
    "egfr_net": 10,
    "BCR": 1,
    "fceri_gamma2": 100,
}


def networks() -> dict[str, Path]:
    """The published networks, if GILLSWARM_TEST_DATA is set: see docs/testing.md."""
    root = os.environ.get("GILLSWARM_TEST_DATA")
    return (
        {name: Path(root, "networks", f"{name}.net") for name in NETWORK_END_TIMES} if root else {}
    )


def generated_network(reactions: int) -> str:
    """Random reversible pairs, A <-> B and A + B <-> C + D, in balance at 100 of each species."""
    random, species = np.random.default_rng(1), max(reactions // 10, 10)
    lines = ["begin parameters", *(f"{k + 1} k{k} {10 ** (k / 10 - 1)}" for k in range(20))]
    lines += [
        "end parameters",
        "begin species",
        *(f"{i} S{i}() 100" for i in range(1, species + 1)),
    ]
    lines += ["end species", "begin reactions"]
    for j in range(0, reactions, 2):
        a, b, c, d = (
            random.integers(species) + random.choice(10, 4, replace=False) * 7919
        ) % species + 1
        rate = f"k{random.integers(20)}"
        left, right, rate = (a, b, rate) if j % 4 else (f"{a},{b}", f"{c},{d}", f"0.01*{rate}")
        lines += [f"{j + 1} {left} {right} {rate}", f"{j + 2} {right} {left} {rate}"]
    return "\n".join([*lines, "end reactions", "begin groups", "1 first 1", "end groups\n"])


def pin_to_one_core() -> None:
    """Child processes inherit it."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def size_for(run: Callable[[int], float], target: float, step: int = 1) -> int:
    """A multiple of `step` for which `run`, which returns its seconds, takes about `target`."""
    run(step)  # the first call may compile
    n, took = step, run(step)
    while took < target / 4:
        n *= 4
        took = run(n)
    return max(round(n * target / took / step), 1) * step


def in_turns(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, Figures]:
    """Each one's figure in each round. They take turns, so that a drifting machine is fair."""
    figures = np.array([[run() for run in contenders.values()] for _ in range(rounds)])
    return dict(zip(contenders, figures.T, strict=True))


def with_range(figures: Figures, unit: str = "") -> str:
    return f"{np.median(figures):.2f}{unit} ({figures.min():.2f} to {figures.max():.2f})"


def side_by_side(
    contenders: Mapping[str, Callable[[], float]], rounds: int = 5
) -> dict[str, float]:
    """The median of each one's figure."""
    return {name: float(np.median(row)) for name, row in in_turns(contenders, rounds).items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, for docs/performance.md."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"
