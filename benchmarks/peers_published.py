"""Times gillswarm beside the fastest peer on each published model, on one core.

    python benchmarks/peers_published.py [--environment FOLDER] [NAME ...]

It needs GILLSWARM_TEST_DATA. Each peer that can take a model is tried once, and the fastest is then
timed in turns with gillswarm.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import libsbml
from common import figure, pin_to_one_core, print_table
from peers import HERE, PEERS, Peer, PeerFailed, installed, ours, rates
from workloads import PUBLISHED, file_of, workload

import gillswarm as gs
from gillswarm._codegen.laws import Monomial, laws_of
from gillswarm._codegen.values import Values
from gillswarm._model.evaluate import evaluate
from gillswarm._model.expression import number, substitute, symbol
from gillswarm._model.model import record_of
from gillswarm._model.process import process_of

PATIENCE = 40  # seconds for a peer to load a model and run it twice


def in_reactions(model: gs.Model) -> list[str]:
    """rebop takes no other species."""
    process = process_of(record_of(model))
    places = {*process.needs.places.tolist(), *process.changes.places.tolist()}
    return [process.variables[place] for place in sorted(places)]


def describe(model: gs.Model, file: Path, end: float) -> dict[str, Any]:
    """As in peers.py, but for any law. Boundary species and parameters become numbers."""
    record, is_network = record_of(model), file.suffix == ".net"
    process = process_of(record)
    species = in_reactions(model)
    names = {name: f"s{at}" if is_network else name for at, name in enumerate(species)}
    fixed = {symbol(n): number(v) for n, v in record.defaults.items() if n not in names}
    reactions = []
    laws = laws_of(process, process.channels, Values(process.variables))
    for channel, law in zip(process.channels, laws, strict=True):
        if isinstance(law, Monomial):
            left, rate = (
                [n for n, _ in law.terms],
                float(evaluate(law.coefficient, record.defaults)),
            )
        else:
            left = [name for name, count in channel.needs for _ in range(count)]
            rate = str(substitute(channel.reaction.law(), fixed))
        after = {name: left.count(name) for name in left}
        for name, by in channel.changes:
            after[name] = after.get(name, 0) + by
        right = [name for name, count in after.items() for _ in range(count)]
        reactions.append([[names[n] for n in left], [names[n] for n in right], rate])
    return {
        "counts": {names[name]: int(model.species[name]) for name in species},
        "reactions": reactions,
        "end": end,
        "sbml": None if is_network else without_names(file),
        "file": is_network and str(file),
    }


def without_names(file: Path) -> str:
    """COPASI goes by a species' name where it has one."""
    document = libsbml.readSBMLFromFile(str(file))
    for species in document.getModel().getListOfSpecies():
        species.unsetName()
    return libsbml.writeSBMLToString(document)


def ways(model: gs.Model, is_network: bool) -> Iterator[tuple[str, dict[str, Any]]]:
    if not model.events:
        yield "rebop", {"sparse": True}
    yield "bngsim", {"network": is_network}
    if not is_network:
        yield from (("libroadrunner", {}), ("COPASI", {}))
        if not model.events:
            yield "COPASI", {"method": "stochastic"}


def row(name: str, python: Path, target: float) -> list[str]:
    (model, end, _), file = workload(name), file_of(name)
    description, tried = describe(model, file, end), []
    for title, options in ways(model, file.suffix == ".net"):
        peer = Peer(python, PEERS[title][0], options, description)
        try:
            with peer.within(PATIENCE):
                n = math.ceil(0.3 / min(peer(1), peer(1)))
                tried.append((peer(n) / n if n > 1 else peer.last_seconds, title, peer))
        except PeerFailed:
            print(f"{title} failed on {name}, or took over {PATIENCE} s.", file=sys.stderr)
    cells = ["none", "", "", ""]
    for _, title, peer in sorted(tried, key=lambda one: one[0]):
        label = "lanes" if len(model.reactions) < 500 else "tables"  # see `rates`
        theirs, own = rates({"peer": peer, label: ours(model, end)}, target, 3).values()
        if peer.agrees(model, end, in_reactions(model)):
            cells = [title, *map(figure, (theirs, own, own / theirs))]
            break
        print(f"{title} does not simulate the same process on {name}.", file=sys.stderr)
    for *_, peer in tried:
        peer.process.kill()
    return [name, f"{len(model.reactions):,}", f"{end:,g}", *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*PUBLISHED])
    parser.add_argument("--seconds", type=float, default=0.5, help="the length of one timed round")
    parser.add_argument("--environment", type=Path, default=HERE.parent / ".venv-peers")
    args = parser.parse_args()
    python = installed(args.environment)
    pin_to_one_core()
    header = ["model", "reactions", "to time", "fastest peer", "its trajectories per second"]
    print_table([*header, "ours", "ratio"], (row(n, python, args.seconds) for n in args.names))


if __name__ == "__main__":
    main()
