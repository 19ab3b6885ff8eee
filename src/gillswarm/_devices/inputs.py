"""The values with which each row of a unit starts, as the kernels read them."""

from collections import ChainMap
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gillswarm._codegen.program import Program
from gillswarm._errors import SimulationError
from gillswarm._model.evaluate import Evaluator, Floats, Value
from gillswarm._model.expression import fold, names_in
from gillswarm._model.process import Process
from gillswarm._plan.experiment import Experiment


class Inputs(NamedTuple):
    shared: Floats  # each value, unless...
    sources: NDArray[np.int32]  # ...this names its column
    columns: Floats  # one after another, each with a number for every row


class Feeder:
    """Works out the inputs for unit after unit. Only what reads a change is computed again."""

    def __init__(self, experiment: Experiment, program: Program, changed: Collection[str]) -> None:
        self._program, self._model = program, experiment.model
        self._method = experiment.method
        model, moved = experiment.model, set(changed)
        self._values = (
            model.initial_values(experiment.overrides) if experiment.overrides else model.defaults
        )
        self._followers: list[tuple[str, Evaluator]] = []
        for name, tree in model.initial.items() if moved else ():
            is_set = name in moved or name in experiment.overrides
            if not is_set and not moved.isdisjoint(names_in(tree)):
                moved.add(name)
                self._followers.append((name, Evaluator([tree])))
        self._species = [name for name in model.species if name in moved]
        fixed = (name for name in model.species if name not in moved)
        self._counts = self._method.amounts(model, self._values, fixed)
        self._shared = np.array(program.inputs(self._counts) or [0.0], dtype=np.float64)
        self._places, trees = [], program.input_trees
        if moved:
            reads: list[bool] = fold(trees, lambda node, args: node.name in moved or any(args))
            self._places = [place for place, is_moved in enumerate(reads) if is_moved]
        moving = [trees[place] for place in self._places]
        self._moving = Evaluator(moving)
        self._read = {name: self._counts[name] for name in names_in(*moving)}
        self._no_sources = np.full(len(self._shared), -1, dtype=np.int32)

    def inputs(self, changes: dict[str, Value], times: Floats, process: Process) -> Inputs:
        shared, sources = self._shared.copy(), self._no_sources.copy()
        columns: list[Value] = []
        varying: list[int] = []
        for name, follower in self._followers:
            changes = changes | {name: follower(ChainMap(changes, self._values))[0]}
        if self._species:
            changes = self._method.amounts(self._model, changes, self._species)
        values = self._read | changes
        for place, value in zip(self._places, self._moving(values), strict=True):
            if isinstance(value, np.ndarray) and value.ndim:
                shared[place], sources[place] = 0.0, len(columns)
                columns.append(value)
                varying.append(place)
            else:
                shared[place] = value
        table = np.array(columns or [[0.0]], dtype=np.float64)
        if self._program.single:
            _check_single(process, times, self._program, shared, table, varying)
        return Inputs(shared, sources, table.reshape(-1))


def _check_single(
    process: Process,
    times: Floats,
    program: Program,
    inputs: Floats,
    columns: Floats,
    varying: list[int],
) -> None:
    largest = inputs.copy()
    largest[varying] = columns.max(axis=1)[: len(varying)]
    for name, count in zip(process.variables[: process.counts], largest, strict=False):
        if count > 2**24:
            raise SimulationError(
                f"The species {name!r} starts at {count:.0f}, and single precision counts "
                "exactly only to 2^24. Use double precision."
            )
    sizes = np.abs(np.concatenate([inputs, columns.ravel(), times, program.literals]))
    outside = np.isfinite(sizes) & (sizes != 0) & ((sizes < 1e-30) | (sizes > 1e30))
    if outside.any():
        raise SimulationError(
            f"The model holds the value {sizes[outside][0]:.3g}, too near the ends of single "
            "precision's range. Use double precision."
        )
