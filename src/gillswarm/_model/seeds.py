"""The species that can multiply, and so matter however little there is of them."""

import numpy as np

from gillswarm._model.evaluate import Value, evaluate
from gillswarm._model.expression import Expression, names_in
from gillswarm._model.probe import uniforms
from gillswarm._model.process import Process


def seeds_of(process: Process) -> list[int]:
    """The places of those on a cycle of making each other, in which one is not used up by what it
    makes, or makes two. Cells that divide are such a cycle, and so are infections."""
    if seeds_of not in process.model.derived:
        process.model.derived[seeds_of] = _find(process)
    seeds: list[int] = process.model.derived[seeds_of]
    return seeds


def _find(process: Process) -> list[int]:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    counts, reactions, changes = process.counts, process.reactions, process.changes
    if not len(changes.places):
        return []
    places = {name: place for place, name in enumerate(process.variables[:counts])}
    written, law_of = process.laws
    in_law = [[places[name] for name in names_in(law) if name in places] for law in written]
    pairs = [(j, i) for j, law in enumerate(law_of.tolist()) for i in in_law[law]]
    reads = np.vstack([np.reshape(pairs, (-1, 2)), np.column_stack(process.needs[:2])]).astype(int)
    # A net law makes its reactants too, while it runs backward.
    both_ways = np.array([reaction.reversible for reaction in reactions])[changes.reactions]
    made = changes.where((changes.counts > 0) | both_ways)
    # Reactions are nodes too, after the species.
    ends = np.r_[reads[:, 1], counts + made.reactions], np.r_[counts + reads[:, 0], made.places]
    graph = sparse.csr_array((np.ones(len(ends[0])), ends), (counts + len(reactions),) * 2)
    cycle = connected_components(graph, connection="strong")[1]

    j, i = reads[cycle[reads[:, 1]] == cycle[counts + reads[:, 0]]].T
    keys, wanted = changes.reactions * counts + changes.places, j * counts + i
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    own = np.where(keys[at] == wanted, changes.counts[at], 0)
    for k in np.flatnonzero(own).tolist():
        if not reactions[j[k]].mass_action:
            own[k] = (
                1 if _may_grow(reactions[j[k]].laws[0], process.variables[i[k]], own[k]) else -1
            )
    # A dimer that splits makes two, and yet nothing multiplies.
    is_monomer = np.isin(changes.places, changes.places[changes.counts <= -2])
    gains = (own >= 0) | np.isin(j, changes.reactions[(changes.counts >= 2) & ~is_monomer])
    return np.flatnonzero(np.isin(cycle[:counts], cycle[i[gains]])).tolist()


def _may_grow(law: Expression, name: str, change: float) -> bool:
    """Whether a trace of that species brings more of it, at any of many values for all else."""
    values: dict[str, Value] = {other: 1e3 ** (2 * uniforms(other) - 1) for other in names_in(law)}
    time = 1e4 ** (2 * uniforms("`time") - 1)
    less, more = (evaluate(law, values | {name: amount}, time) for amount in (1e-7, 1e-6))
    with np.errstate(all="ignore"):
        return bool(np.any((more - less) * change > 1e-14 * np.abs(less)))
