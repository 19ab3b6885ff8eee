"""Times the approximate methods, and measures their errors, on one core.

    python benchmarks/approximate.py [CASE ...] [--no-peers | --gillespy2] [--environment FOLDER]

Errors are of the trajectories that were timed, against a large exact ensemble. The worst of many
noisy errors is large by chance, as the rows for `direct` show. So "beyond noise" also gives what is
left of the worst after four standard errors are taken off each. --seconds and -n lessen the noise.

On the promoter, COPASI's hybrid methods run too. GillesPy2's run only with --gillespy2: they take
minutes, as its C++ solver compiles slowly and a single gene copy keeps its steps short. Both get
the gene as a modifier of production, not as a reactant, which lets them treat production as fast.
"""

import argparse
import math
import shutil
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from common import (
    END_TIMES,
    EXAMPLES,
    Figures,
    figure,
    pin_to_one_core,
    print_table,
    side_by_side,
    size_for,
)
from peers import HERE, Peer, PeerFailed, describe, installed

import gillswarm as gs

OUTPUTS = 101
MOST_KEPT = 100_000  # trajectories of one contender whose errors are measured
FEWEST = 30  # with fewer, a standard error means little
NOISE = 4  # standard errors
PROMOTER_PATHS = 200_000
MODE_WIDTH = 5  # "near a mode" is within this many standard deviations of its Poisson law
COPASI = {
    "COPASI, hybrid (Runge-Kutta)": {"method": "hybrid"},
    "COPASI, hybrid (LSODA)": {"method": "hybridLSODA"},
    "COPASI, hybrid (RK-45), split given": {
        "method": "hybridODE45",
        "fast": ["active", "basal", "decay"],
    },
}


class Case(NamedTuple):
    example: str
    end: float
    methods: dict[str, Any]  # the first is the baseline
    overrides: dict[str, float]

    @property
    def file(self) -> Path:
        return EXAMPLES / f"{self.example}.ant"


def cases() -> dict[str, Case]:
    def named(*methods: str) -> dict[str, Any]:
        return {method: method for method in methods}

    hybrids = {f"hybrid, fast={fast}": gs.Hybrid(fast=fast) for fast in ("langevin", "ode")}
    promoter = Case("promoter", 30, named("direct", "tau-leaping") | hybrids, {})
    implicit = named("direct", "tau-leaping", "implicit-tau-leaping")
    return {
        "decay_dimer": Case(
            "decay_dimer", END_TIMES["decay_dimer"], named("tau-leaping", "langevin"), {}
        ),
        "stiff_dimer": Case("stiff_dimer", 0.2, implicit, {}),
        "promoter": promoter,
        "promoter_zero": promoter._replace(overrides={"k_basal": 0}),
    }


class Moments(NamedTuple):
    """Means and sds over (statistic, time, species), with the variance of each at n = 1."""

    values: Figures
    spreads: Figures
    n: int

    @classmethod
    def of(cls, paths: Figures) -> "Moments":
        mean = paths.mean(axis=0)
        squares, n = (paths - mean) ** 2, len(paths)
        variance = squares.sum(axis=0) / (n - 1)
        of_variance = (squares**2).mean(axis=0) - variance**2 * (n - 3) / (n - 1)
        of_sd = of_variance / np.where(variance > 0, 4 * variance, np.inf)
        return cls(np.array([mean, np.sqrt(variance)]), np.array([variance, of_sd]), n)

    def last(self, outputs: int) -> "Moments":
        return Moments(self.values[:, -outputs:], self.spreads[:, -outputs:], self.n)


def stacked(model: gs.Model, paths: Any) -> Figures:
    return np.stack([paths[name] for name in model.species], axis=-1, dtype=float)


def exact_promoter(rates: Mapping[str, float], end: float, n: int) -> Iterator[Figures]:
    """Off, On and P at each output. Given the gene's path, P is Poisson about its ODE."""
    random = np.random.default_rng(1)
    on, mean, now = np.zeros(n, dtype=bool), np.zeros(n), np.zeros(n)
    switch = random.exponential(1 / rates["k_on"], n)

    def relax(which: Any, until: Any) -> None:
        level = np.where(on[which], rates["k_active"], rates["k_basal"]) / rates["k_decay"]
        mean[which] += (mean[which] - level) * np.expm1(-rates["k_decay"] * (until - now[which]))
        now[which] = until

    for output in np.linspace(0, end, OUTPUTS):
        while (due := np.flatnonzero(switch < output)).size:
            relax(due, switch[due])
            on[due] = ~on[due]
            switch[due] += random.exponential(1 / np.where(on[due], rates["k_off"], rates["k_on"]))
        relax(slice(None), output)
        yield np.array([~on, on, random.poisson(mean)], dtype=float).T


def exact(case: Case, model: gs.Model, n: int) -> tuple[Moments, Figures]:
    """The moments at every output, and the states at the end."""
    if case.example != "promoter":
        options = {"method": "direct", "device": "cpu", "overrides": case.overrides}
        paths = stacked(model, gs.simulate(model, case.end, n=n, seed=0, **options))
        return Moments.of(paths), paths[:, -1]
    each = []
    for states in exact_promoter(dict(model.parameters) | case.overrides, case.end, PROMOTER_PATHS):
        each.append(Moments.of(states))
    values, spreads, _ = zip(*each, strict=True)
    return Moments(np.stack(values, 1), np.stack(spreads, 1), PROMOTER_PATHS), states


class Contender:
    """One method with one number of outputs. It keeps the trajectories that it is timed on."""

    def __init__(self, run: Callable[[int], tuple[float, Figures]], step: int, target: float):
        self.run, self.kept = run, list[Figures]()
        self.n = size_for(lambda n: run(n)[0], target, step)

    def __call__(self) -> float:
        took, paths = self.run(self.n)
        self.kept.append(paths[: MOST_KEPT - sum(map(len, self.kept))].copy())
        return took / self.n

    @property
    def paths(self) -> Figures:
        return np.concatenate(self.kept)


def ours(case: Case, model: gs.Model, method: Any, outputs: int, n: int) -> tuple[float, Figures]:
    times = case.end if outputs > 1 else [case.end]
    options = {"method": method, "overrides": case.overrides, "device": "cpu", "threads": 1}
    began = time.perf_counter()
    paths = gs.simulate(model, times, n=n, **options)
    return time.perf_counter() - began, stacked(model, paths)


def theirs(peer: Peer, outputs: int, n: int) -> tuple[float, Figures]:
    peer.states.clear()
    took = peer(n, outputs=max(outputs, 2))  # a peer always reports time 0
    return took, np.array(peer.states, dtype=float)[:, -outputs:]


def start_peers(case: Case, args: argparse.Namespace) -> dict[str, Peer]:
    """Those that can finish a trajectory."""
    ways: dict[str, tuple[str, dict[str, Any]]] = {n: ("copasi", o) for n, o in COPASI.items()}
    if args.gillespy2:
        if shutil.which("g++"):
            ways["GillesPy2, TauHybridCSolver"] = "gillespy2", {"solver": "TauHybridCSolver"}
        ways["GillesPy2, TauHybridSolver"] = "gillespy2", {"solver": "TauHybridSolver"}
    description, peers = describe(case.file, case.end, case.overrides), {}
    for name, (adapter, options) in ways.items():
        peer = Peer(args.python, adapter, options, description)
        limits = {"timeout": args.limit} if adapter == "gillespy2" else {}
        with suppress(PeerFailed):
            peer(0)
            with peer.within(args.limit + 2):  # after its own limit, if it has one
                peer(1, outputs=OUTPUTS, **limits)
            peers[name] = peer
        if name not in peers:
            print(f"\n{name} failed, or did not finish one trajectory in {args.limit} s.")
    return peers


def error_cells(paths: Figures, truth: Moments) -> list[str]:
    """The worst error of a mean, that of an sd, and what is left of each beyond noise."""
    if len(paths) < FEWEST:
        return ["too few"] * 3
    found, truth = Moments.of(paths), truth.last(paths.shape[1])
    # A small sample can miss a rare state, and with it most of its own spread.
    noise = np.sqrt(np.maximum(found.spreads, truth.spreads) / found.n + truth.spreads / truth.n)
    varies = truth.values[1] > 0
    errors = np.abs(found.values - truth.values)[:, varies] / truth.values[:, varies]
    noise = noise[:, varies] / truth.values[:, varies]
    worst = [f"{e.max():.2%} ± {s[e.argmax()]:.2%}" for e, s in zip(errors, noise, strict=True)]
    beyond = (errors - NOISE * noise).max(axis=1).clip(min=0)
    return [*worst, ", ".join(f"{one:.2%}" for one in beyond)]


def mode_cells(counts: Figures, mode: float) -> list[str]:
    if len(counts) < FEWEST:
        return ["too few"] * 3
    near = counts[np.abs(counts - mode) <= MODE_WIDTH * math.sqrt(max(mode, 1))]
    share = len(near) / len(counts)
    cells = [f"{share:.3f} ± {math.sqrt(share * (1 - share) / len(counts)):.3f}"]
    if len(near) < FEWEST:
        return [*cells, "too few", "too few"]
    found = Moments.of(near)
    noise = np.sqrt(found.spreads / found.n)
    return cells + [f"{v:.2f} ± {s:.2f}" for v, s in zip(found.values, noise, strict=True)]


def print_modes(title: str, rates: Mapping[str, float], counts: Mapping[str, Figures]) -> None:
    modes = [rates[made] / rates["k_decay"] for made in ("k_basal", "k_active")]
    print_table(
        [title, "n", *(c for mode in modes for c in (f"share near {mode:,.0f}", "mean", "sd"))],
        (
            [name, f"{len(row):,}", *(cell for mode in modes for cell in mode_cells(row, mode))]
            for name, row in counts.items()
        ),
    )


def report(title: str, case: Case, args: argparse.Namespace) -> None:
    model, is_promoter = gs.load(case.file), case.example == "promoter"
    truth, exact_ends = exact(case, model, args.n)
    peers = start_peers(case, args) if is_promoter and not args.no_peers else {}
    runs = {name: partial(ours, case, model, method) for name, method in case.methods.items()}
    runs |= {name: partial(theirs, peer) for name, peer in peers.items()}
    baseline = next(iter(runs))
    for outputs in (1, OUTPUTS):
        contenders = {
            name: Contender(partial(run, outputs), 1 if name in peers else 64, args.seconds)
            for name, run in runs.items()
        }
        took = side_by_side(contenders, args.rounds)
        where = f"{title}, {f'{outputs} outputs' if outputs > 1 else 'one output'}"
        header = [where, "µs per trajectory", f"speed over {baseline}", "n"]
        print_table(
            [*header, "worst mean", "worst sd", "beyond noise: mean, sd"],
            (
                [
                    name,
                    *map(figure, (took[name] * 1e6, took[baseline] / took[name])),
                    f"{sum(map(len, one.kept)):,}",
                    *error_cells(one.paths, truth),
                ]
                for name, one in contenders.items()
            ),
        )
        if is_promoter:
            ends = {"exact": exact_ends} | {n: one.paths[:, -1] for n, one in contenders.items()}
            protein = {name: end[:, list(model.species).index("P")] for name, end in ends.items()}
            print_modes(f"{where}: P at the end", dict(model.parameters) | case.overrides, protein)
    print(f"\nThe exact ensemble of {title} has {truth.n:,} trajectories.")
    for peer in peers.values():
        peer.process.communicate()


def main() -> None:
    parser, known = argparse.ArgumentParser(description=__doc__), cases()
    add = parser.add_argument
    add("cases", nargs="*", help=f"of {', '.join(known)}; by default all")
    add("--environment", type=Path, default=HERE.parent / ".venv-peers")
    add("--seconds", type=float, default=0.3, help="the length of one timed round")
    add("--rounds", type=int, default=3)
    add("-n", type=int, default=10_000, help="trajectories in a dimer's exact ensemble")
    add("--limit", type=int, default=60, help="seconds for a peer's first trajectory")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--no-peers", action="store_true", help="time only gillswarm")
    either("--gillespy2", action="store_true", help="time GillesPy2 too")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(known):
        parser.error(f"There is no case {', '.join(sorted(unknown))}.")
    chosen = {name: known[name] for name in args.cases or known}
    if not args.no_peers and any(case.example == "promoter" for case in chosen.values()):
        args.python = installed(args.environment)
    pin_to_one_core()
    for name, case in chosen.items():
        report(name, case, args)


if __name__ == "__main__":
    main()
