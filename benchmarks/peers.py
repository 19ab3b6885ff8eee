"""Times gillswarm beside rebop, bngsim, libroadrunner, COPASI and GillesPy2, on one core.

    python benchmarks/peers.py [--seconds S] [--environment FOLDER]

The peers are installed into an environment of their own. GillesPy2 needs a C++ compiler.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import threading
import venv
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import antimony
import libsbml
import numpy as np
from common import (
    END_TIMES,
    EXAMPLES,
    figure,
    pin_to_one_core,
    print_table,
    seconds,
    side_by_side,
    size_for,
)

import gillswarm as gs
from gillswarm._devices.clang import available_sets
from gillswarm._model.evaluate import evaluate
from gillswarm._model.model import record_of
from gillswarm._statistics.two_sample import compare

HERE = Path(__file__).resolve().parent
# The ways to call each peer. Its fastest counts.
PEERS: dict[str, tuple[str, list[dict[str, Any]]]] = {
    "rebop": ("rebop", [{}, {"sparse": True}]),
    "bngsim": ("bngsim", [{}, {"network": True}]),
    "libroadrunner": ("roadrunner", [{}]),
    "COPASI": ("copasi", [{}, {"method": "stochastic"}]),
    "GillesPy2": ("gillespy2", [{}]),
}
HILL_LAWS = {"make_u": "50.0 / (1.0 + V^2.5)", "make_v": "16.0 / (1.0 + U)"}


def describe(
    file: Path, end: float, parameters: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """The model for peer_server.py. A number k stands for k A (A - 1)..., without a factorial."""
    model, reactions = gs.load(file), []
    parameters = dict(parameters or {})
    for reaction in record_of(model).reactions:
        sides = [
            [name for name, count in side for _ in range(int(count))]
            for side in (reaction.reactants, reaction.products)
        ]
        just_enough = record_of(model).defaults | parameters | dict(reaction.reactants)
        rate = float(evaluate(reaction.law(), just_enough)) / reaction.symmetry
        reactions.append([*sides, HILL_LAWS.get(reaction.name, rate)])
    antimony.loadAntimonyFile(str(file))
    counts = {name: int(count) for name, count in model.species.items()}
    document = libsbml.readSBMLFromString(antimony.getSBMLString(model.name))
    for name, value in parameters.items():
        document.getModel().getParameter(name).setValue(float(value))
    sbml = libsbml.writeSBMLToString(document)
    return {"counts": counts, "reactions": reactions, "end": end, "sbml": sbml, "file": None}


class PeerFailed(Exception):
    """It ended, or ran out of time."""


class Peer:
    """A running peer_server.py."""

    def __init__(
        self, python: Path, adapter: str, options: dict[str, Any], model: dict[str, Any]
    ) -> None:
        command = [python, HERE / "peer_server.py", adapter, json.dumps(options)]
        self.process: Any = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, bufsize=1
        )
        print(json.dumps(model), file=self.process.stdin)
        self.states: list[Any] = []

    def __call__(self, n: int, **settings: Any) -> float:
        print(json.dumps([n, settings] if settings else n), file=self.process.stdin)
        if not (answer := self.process.stdout.readline()):
            raise PeerFailed
        self.last_seconds, states = json.loads(answer)
        self.states += states
        return float(self.last_seconds)

    @contextmanager
    def within(self, limit: float) -> Iterator[None]:
        timer = threading.Timer(limit, self.process.kill)
        timer.start()
        try:
            yield
        except BrokenPipeError:
            raise PeerFailed from None
        finally:
            timer.cancel()

    def check(self, name: str, model: gs.Model, end: float) -> None:
        if not self.agrees(model, end, list(model.species)):
            sys.exit(f"{name} does not simulate the same process on {model.name}.")

    def agrees(self, model: gs.Model, end: float, species: Sequence[str]) -> bool:
        """Whether its trajectories follow the same law as ours."""
        theirs = np.array(self.states[:4000], dtype=float)
        n = len(theirs)
        paths = gs.simulate(model, [end / 2, end], n=max(n, 30), observe=species, device="cpu")
        ours = (
            paths[list(species)].to_dataarray().values.transpose(1, 2, 0).reshape(max(n, 30), -1)
            * 1.0
        )
        theirs = np.rint(theirs.reshape(n, -1))
        # A few trajectories cannot fail the cross-check's tests, so their means are bounded too.
        error = (ours.std(axis=0) + 1) * math.sqrt(1 / n + 1 / len(ours))
        far = (np.abs(theirs.mean(axis=0) - ours.mean(axis=0)) > 8 * error).any()
        return not far and compare(ours[:n], theirs, 1e-6, 0).scores.max() <= 1


def ours(model: gs.Model, end: float, simd: str = "", **options: Any) -> Callable[[int], float]:
    def run(n: int) -> float:
        os.environ["GILLSWARM_SIMD"] = simd
        return seconds(lambda: gs.simulate(model, end, n=n, device="cpu", threads=1, **options))

    return run


def rates(
    runs: dict[str, Callable[[int], float]], target: float, rounds: int = 5
) -> dict[str, float]:
    """Trajectories per second."""
    sizes = {
        n: size_for(run, target, 32 if n.startswith("lanes") else 1) for n, run in runs.items()
    }
    return side_by_side({n: lambda n=n: sizes[n] / runs[n](sizes[n]) for n in runs}, rounds)


def small_models(python: Path, target: float) -> None:
    sets = [one.name for one in available_sets()[:2]]
    variants = [(simd, precision) for simd in sets for precision in ("double", "single")]
    table: dict[str, list[float]] = {}
    for name, end in END_TIMES.items():
        file = EXAMPLES / f"{name}.ant"
        model, description = gs.load(file), describe(file, end)
        peers = {
            f"{peer} {way}": Peer(python, adapter, options, description)
            for peer, (adapter, ways) in PEERS.items()
            for way, options in enumerate(ways)
            if not (name == "toggle" and options.get("network"))
        }
        runs = {f"lanes {s} {p}": ours(model, end, s, precision=p) for s, p in variants}
        found = rates(peers | runs, target)
        for label, peer in peers.items():
            peer.check(label, model, end)
            peer.process.stdin.close()
        for peer in PEERS:
            table.setdefault(peer, []).append(
                max(v for n, v in found.items() if n.startswith(peer))
            )
        for simd, precision in variants:
            rate = found[f"lanes {simd} {precision}"]
            table.setdefault(f"gillswarm, {simd}, {precision}", []).append(rate)
    print_table(
        ["trajectories per second", *END_TIMES], ([n, *map(figure, v)] for n, v in table.items())
    )
    best = np.max([table[peer] for peer in PEERS], axis=0)
    ratios = {name: row / best for name, row in table.items() if name not in PEERS}
    print_table(
        ["times the fastest peer", *END_TIMES, "geometric mean"],
        ([n, *map(figure, [*row, statistics.geometric_mean(row)])] for n, row in ratios.items()),
    )


def duels(python: Path, target: float) -> Iterator[list[str]]:
    file = EXAMPLES / "sir.ant"
    rival, run = Peer(python, "rebop", {}, describe(file, 250)), ours(gs.load(file), 250)
    run(100)
    found = side_by_side({"peer": lambda: 100 / rival(100), "ours": lambda: 100 / run(100)}, 51)
    yield [
        "sir, one call with n = 100",
        "rebop",
        *map(figure, (*found.values(), found["ours"] / found["peer"])),
    ]
    file = EXAMPLES / "decay_dimer.ant"
    rival = Peer(python, "copasi", {"method": "tauleap"}, describe(file, 30))
    found = rates(
        {"peer": rival, "lanes": ours(gs.load(file), 30, method="tau-leaping")}, target, 3
    )
    rival.process.stdin.close()
    ratio = found["lanes"] / found["peer"]
    yield ["decay_dimer, tau-leaping", "COPASI", *map(figure, (*found.values(), ratio))]


def installed(environment: Path) -> Path:
    python = environment / "bin" / "python"
    if not python.exists():
        venv.create(environment, with_pip=True)
    requirements = HERE / "peers-requirements.txt"
    subprocess.run([python, "-m", "pip", "install", "-qr", requirements], check=True)
    return python


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.5, help="the length of one timed round")
    parser.add_argument("--environment", type=Path, default=HERE.parent / ".venv-peers")
    args = parser.parse_args()
    python = installed(args.environment)
    warnings.simplefilter("ignore", gs.GillswarmWarning)
    pin_to_one_core()
    small_models(python, args.seconds)
    print_table(
        ["case", "peer", "its trajectories per second", "ours", "ratio"],
        duels(python, args.seconds),
    )
    print(
        "\nEvery exact peer agreed with gillswarm on the distributions at the middle and the end."
    )


if __name__ == "__main__":
    main()
