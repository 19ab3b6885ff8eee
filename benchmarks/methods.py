"""The speed of every exact method, and the error and speed of the leaps, on one core.

python benchmarks/methods.py [exact leaps]
"""

import sys
from collections.abc import Iterator
from functools import partial

import numpy as np
from common import (
    END_TIMES,
    EXAMPLES,
    NETWORK_END_TIMES,
    figure,
    networks,
    pin_to_one_core,
    print_table,
    seconds,
    side_by_side,
    size_for,
)
from workloads import PUBLISHED, file_of

import gillswarm as gs
from gillswarm._api.estimating import with_summaries
from gillswarm._ensemble.placement import place
from gillswarm._ensemble.schedule import Schedule
from gillswarm._methods.catalogue import METHODS, MethodArgument, resolve
from gillswarm._model.model import record_of
from gillswarm._model.process import process_of
from gillswarm._plan.request import make_request

EXACT = [name for name, method in METHODS.items() if method.exact]
ROUND_SECONDS = 0.25
GIVE_UP_SECONDS = 4
LEAPS: dict[str, MethodArgument] = {
    "`TauLeaping()`": gs.TauLeaping(),
    "`TauLeaping(epsilon=0.01)`": gs.TauLeaping(epsilon=0.01),
    "`TauLeaping(epsilon=0.1)`": gs.TauLeaping(epsilon=0.1),
    "`TauLeaping(order=1)`": gs.TauLeaping(order=1),
    "`BinomialTauLeaping()`": gs.BinomialTauLeaping(),
}


def run(model: gs.Model, end: float, method: MethodArgument, n: int) -> tuple[float, int]:
    """Seconds in the kernel, and events. Raises TimeoutError for a hopeless method."""
    request = with_summaries(
        make_request(model, end, n=n, method=method, observe=next(iter(model.species))), 0
    )
    with place("cpu", 1).estimating(request) as pool:

        def waiting() -> None:
            if pool.meter().kernel_seconds > GIVE_UP_SECONDS:
                raise TimeoutError

        Schedule(pool, range(1), waiting).total(request.trajectories)
    return pool.meter().kernel_seconds, pool.meter().events


def nanoseconds_per_event(model: gs.Model, end: float, methods: list[str]) -> dict[str, float]:
    """Without the methods that take longer than GIVE_UP_SECONDS for one trajectory."""

    def once(method: str, n: int) -> float:
        try:
            took, events = run(model, end, method, n)
        except TimeoutError:
            return np.inf
        return took / events * 1e9

    contenders = {}
    for method in methods:
        step = 16 if METHODS[method].kernel(process_of(record_of(model))).has_lanes else 1
        try:
            n = size_for(lambda n, m=method: run(model, end, m, n)[0], ROUND_SECONDS, step)
        except TimeoutError:
            continue
        contenders[method] = partial(once, method, n)
    return {name: v for name, v in side_by_side(contenders, 3).items() if v < np.inf}


def exact_rows() -> Iterator[list[str]]:
    files = {name: EXAMPLES / f"{name}.ant" for name in END_TIMES} | networks()
    ends = END_TIMES | NETWORK_END_TIMES
    for name in ("BioModels 105", "BioModels 504", "BioModels 293") if networks() else ():
        files[name], ends[name] = file_of(name), PUBLISHED[name][1]
    for name, file in files.items():
        model = gs.load(file)
        found = nanoseconds_per_event(model, ends[name], list(EXACT))
        auto = resolve("auto", record_of(model)).name
        cells = [figure(found[m]) if m in found else "slow" for m in EXACT]
        marked = [
            f"**{cell}**" if m == auto else cell for m, cell in zip(EXACT, cells, strict=True)
        ]
        yield [
            name,
            f"{len(model.reactions):,}",
            *marked,
            f"{found[str(auto)] / min(found.values()):.2f}",
        ]


def speeds(name: str, methods: dict[str, MethodArgument]) -> dict[str, float]:
    """Through `simulate`, relative to the direct method."""
    model = gs.load(EXAMPLES / f"{name}.ant")

    def timed(method: MethodArgument, n: int) -> float:
        return seconds(
            lambda: gs.simulate(model, END_TIMES[name], n=n, method=method, device="cpu")
        )

    methods = {"direct": "direct"} | methods
    sizes = {label: size_for(partial(timed, m), 0.5, 64) for label, m in methods.items()}
    found = side_by_side({k: lambda k=k: sizes[k] / timed(methods[k], sizes[k]) for k in methods})
    return {label: rate / found["direct"] for label, rate in found.items()}


def leap_rows(n: int = 40_000) -> Iterator[list[str]]:
    model, times = gs.load(EXAMPLES / "decay_dimer.ant"), [3, 12, 30]

    def moments(method: MethodArgument, n: int) -> np.ndarray:
        result = gs.estimate(model, times, n=n, seed=1, method=method, device="cpu")
        return np.array([result.mean.to_dataarray(), np.sqrt(result.variance.to_dataarray())])

    exact, gains = moments("direct", n // 2), speeds("decay_dimer", LEAPS)
    for label, method in LEAPS.items():
        errors = np.abs(moments(method, n) / exact - 1).max(axis=(1, 2))
        yield [label, f"{errors[0]:.2%}", f"{errors[1]:.1%}", figure(gains[label])]


def leaps() -> None:
    print_table(["on decay_dimer", "worst mean", "worst sd", "speed over `direct`"], leap_rows())
    names = [name for name in END_TIMES if name != "decay_dimer"]
    costs = [f"{1 / speeds(name, {'leap': 'tau-leaping'})['leap']:.2f}" for name in names]
    print_table(["", *names], [["time of `tau-leaping` over `direct`", *costs]])
    model = gs.load(EXAMPLES / "schlogl.ant")
    exact = gs.solve_master_equation(model, [10]).distribution("X")
    leaped = gs.estimate(model, [10], n=50_000, seed=1, method="tau-leaping").tail("X", 250)
    print(
        f"\nSchlogl's upper peak: {float(exact.sel(value=slice(250, None)).sum()):.4f} by "
        f"the master equation, and {leaped.item():.4f} ({leaped.lower.item():.4f} to "
        f"{leaped.upper.item():.4f}) by tau-leaping."
    )


if __name__ == "__main__":
    pin_to_one_core()
    if "exact" in (sys.argv[1:] or ["exact"]):
        print_table(["ns per event", "reactions", *EXACT, "auto over best"], exact_rows())
    if "leaps" in (sys.argv[1:] or ["leaps"]):
        leaps()
