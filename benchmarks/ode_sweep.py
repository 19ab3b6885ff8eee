"""Times a parameter sweep of the ODE beside libroadrunner, at equal error, on one core.

    python benchmarks/ode_sweep.py [sir] [vilar] [--environment FOLDER]

An error is the largest over a sample of the sets, all species and 101 outputs, relative to that
species' peak in that set. For each level of error, libroadrunner takes the quickest of its settings
that reaches the level. We take the loosest tolerance whose error is no larger than the one it got.
"""

import argparse
import math
from collections.abc import Callable, Iterator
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
    seconds,
    side_by_side,
    size_for,
)
from peers import HERE, Peer, describe, installed
from scipy.integrate import odeint

import gillswarm as gs

RATES = {"sir": ("k_infect", "k_recover"), "vilar": ("alphaA", "deltaR")}
SPREAD = 1.25  # each rate goes from its value over this to its value times this
SIDE = 100  # values of each rate
OUTPUTS = 101
LEVELS = (1e-3, 1e-6)
TOLERANCES = 10 ** -np.arange(2, 13.1, 0.5)
DENSE = {"linear_solver": "dense", "jacobian": "difference_quotient"}
SPARSE = {"linear_solver": "klu", "jacobian": "sparse_difference_quotient"}
WAYS: dict[str, dict[str, Any]] = {
    "stiff, dense": {"stiff": True} | DENSE,
    "stiff, sparse": {"stiff": True} | SPARSE,
    "non-stiff": {"stiff": False} | DENSE,
}
HOPELESS = 5  # a way that takes this many times the quickest at one tolerance is left out

Sets = dict[str, Figures]


class Rung(NamedTuple):
    """One tolerance of one tool, tried on the sample."""

    way: str
    rtol: float
    error: float


def settings(way: str, rtol: float) -> dict[str, Any]:
    """libroadrunner multiplies the absolute tolerance by each initial amount that is not 0."""
    return WAYS[way] | {"relative_tolerance": rtol, "absolute_tolerance": rtol / 10}


def grid(model: gs.Model, side: int) -> Sets:
    factors = np.geomspace(1 / SPREAD, SPREAD, side)
    return {rate: model.parameters[rate] * factors for rate in RATES[model.name]}


def shuffled(axes: Sets) -> Sets:
    """Every point of the grid, so that the first few are a random sample."""
    points = np.reshape(np.meshgrid(*axes.values()), (len(axes), -1))
    return dict(zip(axes, np.random.default_rng(1).permutation(points, axis=1), strict=True))


def tight_solution(description: dict[str, Any]) -> Figures:
    """By SciPy's LSODA, over (time, species). The laws must be mass action, without a square."""
    names = list(description["counts"])
    *sides, rates = zip(*description["reactions"], strict=True)
    taken, made = (np.array([[one.count(n) for n in names] for one in side]) for side in sides)
    change = (made - taken).T * np.array(rates)
    return odeint(
        lambda amounts, _: change @ np.where(taken, amounts, 1).prod(axis=1),
        list(description["counts"].values()),
        np.linspace(0, description["end"], OUTPUTS),
        rtol=1e-13,
        atol=1e-13,
        mxstep=10**6,
    )


def ladder(way: str, error_at: Callable[[float], float], goal: float) -> Iterator[Rung]:
    for rtol in TOLERANCES:
        yield (rung := Rung(way, rtol, error_at(rtol)))
        if rung.error <= goal:
            return


def loosest(rungs: list[Rung], error: float) -> Rung | None:
    return next((rung for rung in rungs if rung.error <= error), None)


class Case:
    """One model, with both tools ready to run it."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        file, self.end, self.args = EXAMPLES / f"{name}.ant", END_TIMES[name], args
        self.model = gs.load(file)
        sets = shuffled(grid(self.model, SIDE))
        self.sample = {rate: values[: args.sample] for rate, values in sets.items()}
        points = ({rate: sets[rate][at] for rate in sets} for at in range(args.sample))
        self.truth = np.array([tight_solution(describe(file, self.end, p)) for p in points])
        description = describe(file, self.end) | {"sets": {r: v.tolist() for r, v in sets.items()}}
        self.peer = Peer(args.python, "roadrunner_sweep", {}, description)

    def ours(self, rtol: float, **options: Any) -> Any:
        method = gs.Ode(rtol=rtol)
        return gs.simulate(self.model, self.end, method=method, device="cpu", threads=1, **options)

    def theirs(self, way: str, rtol: float, n: int) -> float:
        self.peer.states.clear()
        return self.peer(n, **settings(way, rtol))

    def error(self, paths: Any) -> float:
        errors = np.abs(paths - self.truth) / self.truth.max(axis=1, keepdims=True)
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max())

    def our_error(self, rtol: float) -> float:
        try:
            paths = self.ours(rtol, n=self.args.sample, overrides=self.sample)
        except gs.SimulationError:
            return math.inf
        return self.error(np.stack([paths[name] for name in self.model.species], axis=-1))

    def their_error(self, way: str, rtol: float) -> float:
        self.theirs(way, rtol, self.args.sample)
        return self.error(self.peer.states)

    def their_ladders(self) -> dict[str, list[Rung]]:
        probes = {way: partial(self.theirs, way, 1e-6, 1) for way in WAYS}
        probes["stiff, dense"]()
        took = side_by_side(probes, 3)
        ladders = {}
        for way in WAYS:
            if (ratio := took[way] / min(took.values())) > HOPELESS:
                print(f"\n{self.model.name}: {way} is left out, as it takes {ratio:.0f}x as long.")
            else:
                ladders[way] = list(ladder(way, partial(self.their_error, way), min(LEVELS)))
        return ladders

    def their_timer(self, rung: Rung, target: float) -> tuple[int, Callable[[], float]]:
        """The sets in a round, and a round that gives its seconds per set."""
        run = partial(self.theirs, rung.way, rung.rtol)
        n = min(size_for(run, target), SIDE**2)
        return n, lambda: run(n) / n

    def our_timer(self, rung: Rung) -> tuple[int, Callable[[], float]]:
        def run(side: int) -> float:
            return seconds(lambda: self.ours(rung.rtol, sweep=grid(self.model, side))) / side**2

        run(2)  # it may compile
        side = min(max(math.isqrt(int(self.args.limit / run(8))), 8), SIDE)
        return side**2, partial(run, side)

    def quickest(self, ladders: dict[str, list[Rung]], level: float) -> Rung | None:
        rungs = {way: rung for way in ladders if (rung := loosest(ladders[way], level))}
        timers = {way: self.their_timer(rung, 0.2)[1] for way, rung in rungs.items()}
        if not timers:
            return None
        took = side_by_side(timers, self.args.rounds)
        return rungs[min(took, key=took.__getitem__)]

    def rows(self) -> Iterator[list[str]]:
        ladders, name = self.their_ladders(), self.model.name
        rivals = {level: self.quickest(ladders, level) for level in LEVELS}
        goal = min(rival.error if rival else level for level, rival in rivals.items())
        mine = list(ladder("gillswarm", self.our_error, goal))
        print_ladders(name, {"gillswarm": mine} | ladders)
        for level, rival in rivals.items():
            if not rival or not (rung := loosest(mine, rival.error)):
                print(
                    f"\n{name}, {level:.0e}: no tolerance of {'ours' if rival else 'theirs'} does."
                )
                continue
            their_n, theirs = self.their_timer(rival, self.args.seconds)
            our_n, ours = self.our_timer(rung)
            took = side_by_side({"theirs": theirs, "ours": ours}, self.args.rounds)
            for tool, at, n, each in (
                (f"libroadrunner, {rival.way}", rival, their_n, took["theirs"]),
                ("gillswarm", rung, our_n, took["ours"]),
            ):
                accuracy = [f"{at.rtol:.0e}", f"{at.error:.1e}"]
                speed = map(figure, (each * 1e6, each * SIDE**2, took["theirs"] / each))
                yield [name, f"{level:.0e}", tool, *accuracy, f"{n:,}", *speed]
        self.peer.process.stdin.close()


def print_ladders(name: str, ladders: dict[str, list[Rung]]) -> None:
    errors = [{rung.rtol: f"{rung.error:.1e}" for rung in rungs} for rungs in ladders.values()]
    print_table(
        [
            f"error on {name} at rtol",
            *(w if w not in WAYS else f"libroadrunner, {w}" for w in ladders),
        ],
        (
            [f"{rtol:.0e}", *(column.get(rtol, "") for column in errors)]
            for rtol in TOLERANCES[: max(map(len, errors))]
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help=f"of {', '.join(RATES)}; by default all")
    add("--environment", type=Path, default=HERE.parent / ".venv-peers")
    add("--sample", type=int, default=8, help="sets on which errors are measured")
    add("--rounds", type=int, default=3)
    add("--seconds", type=float, default=1, help="the length of one of libroadrunner's rounds")
    add("--limit", type=float, default=8, help="if our round is longer, the grid is made coarser")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(RATES):
        parser.error(f"There is no case {', '.join(sorted(unknown))}.")
    args.python = installed(args.environment)
    pin_to_one_core()
    rows = [row for name in args.cases or RATES for row in Case(name, args).rows()]
    header = ["model", "level", "tool", "rtol", "error", "sets timed", "µs per set"]
    print_table([*header, f"seconds for {SIDE**2:,}", "speed over libroadrunner"], rows)
    print(
        f"\nErrors are on {args.sample} of the sets. Where fewer than {SIDE**2:,} are timed, the "
        "seconds are scaled up: from a random subsample for libroadrunner, and from a coarser grid "
        "over the same ranges for gillswarm."
    )


if __name__ == "__main__":
    main()
