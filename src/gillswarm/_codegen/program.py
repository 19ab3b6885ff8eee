"""A program: the generated headers and the tables for one model, method and set of observables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gillswarm._codegen.blocked import blocked_code
from gillswarm._codegen.emit import function, lookup
from gillswarm._codegen.events import Stirring, clock_code, event_code
from gillswarm._codegen.laws import Law, Monomial, laws_of
from gillswarm._codegen.leap_tables import has_pair, is_coupled, on_cycles, threshold_code
from gillswarm._codegen.observer import Observer
from gillswarm._codegen.shapes import Families, shape_code
from gillswarm._codegen.sparse import SparseLaws, add_entries
from gillswarm._codegen.tables import Pairs, Tables, signed
from gillswarm._codegen.timed import Ceilings, Windows
from gillswarm._codegen.unrolled import alike_together, stoichiometry_matrix, unrolled_code
from gillswarm._codegen.values import Values
from gillswarm._methods.method import Kernel
from gillswarm._model.bulk import in_bulk
from gillswarm._model.evaluate import Evaluator, Integers
from gillswarm._model.expression import ONE, ZERO, Expression, names_in, symbol, walk
from gillswarm._model.parts import ReactionRecord
from gillswarm._model.process import MAX_CASCADE, Channel, Process
from gillswarm._model.timing import timing_of
from gillswarm._plan.request import Request

_MOST_KEPT = 16  # programs for each model
_IDLE = Channel(ReactionRecord("", (), (), (ZERO,), True, False), (), ())  # if there is no reaction


@dataclass(frozen=True, eq=False)
class Program:
    headers: dict[str, str]
    tables: NDArray[np.int32]
    input_trees: list[Expression]  # a lane's values at time 0
    inputs: Evaluator  # of those
    order: list[int]  # the process's channel for each of the kernel's reactions
    unrolled: bool
    has_lanes: bool
    single: bool
    clocked: bool  # these two say how time runs: see kernels/state/state.h
    passes: bool
    literals: list[float]  # the numbers in the generated code, in single precision only
    kernels: dict[object, Any] = field(default_factory=dict)  # compiled, by target


@dataclass(frozen=True)
class _Needs:
    """All that a program depends on, beside the model."""

    kernel: Kernel
    whole_amounts: bool
    single: bool
    observed: tuple[Expression, ...]
    stop_when: Expression | None
    logs: bool
    resumes: bool


def program_for(request: Request) -> Program:
    experiment = request.experiment
    needs = _Needs(
        kernel=request.kernel,
        whole_amounts=experiment.method.whole_amounts,
        single=experiment.precision == "single",
        observed=tuple(experiment.observed.values()),
        stop_when=experiment.stop_when,
        logs=request.log_length is not None,
        resumes=request.leg is not None,
    )
    programs: dict[_Needs, Program] = experiment.model.derived.setdefault(Program, {})
    program = programs.get(needs)
    if program is None:
        if len(programs) >= _MOST_KEPT:
            programs.clear()
        with in_bulk():
            program = programs[needs] = _Builder(request.process, needs).build()
    return program


def _method_header(kernel: Kernel) -> str:
    includes = "".join(f'#include "methods/{header}"\n' for header in kernel.headers)
    return f"{includes}namespace gs {{ using Method = {kernel.type}; }}\n"


class _Builder:
    def __init__(self, process: Process, needs: _Needs) -> None:
        self.process, self.needs = process, needs
        self.leaps, self.unrolled = needs.kernel.leaps, needs.kernel.unrolled
        self.single, self.observed = needs.single, needs.observed
        kernel, thinned = needs.kernel, list(map(process.channel, process.timed))
        self.timed = timed = len(thinned)
        self.bounded = (
            Windows(thinned, process.reacting if timed else ())
            if kernel.passes
            else Ceilings(thinned)
        )
        self.values = Values(process.variables, self.bounded.held, self.single)
        self.tables, self.sparse = Tables(), None
        # Timed reactions come first, so that a reaction's index tells whether it is thinned.
        places = np.arange(len(process.reactions) or 1)
        self.order = np.concatenate([places[process.timed], np.delete(places, process.timed)])
        if kernel.unrolled:
            self.reorder([*range(timed), *alike_together(self.channels, range(timed, len(places)))])
        elif kernel.blocked:
            self.reorder(
                np.argsort([isinstance(law, Monomial) for law in self.laws], kind="stable")
            )
        if self.leaps or not kernel.has_lanes:
            self.sparse = SparseLaws(
                self.tables, self.values, process, self.order, self.bounded.weights
            )
            if kernel.grouped:
                self.reorder(self.sparse.group())
        self.sizes: dict[str, int] = {}
        stop = [needs.stop_when] if needs.stop_when else []
        self.conditions = [*(event.trigger for event in process.events), *stop]
        self.timing = timing_of(self.conditions)

    def reorder(self, places: Sequence[int] | Integers) -> None:
        self.order = self.order[places]
        for name in ("channels", "laws"):
            vars(self).pop(name, None)

    # A large network needs none of these three, unless it leaps or has conditions.
    @cached_property
    def channels(self) -> list[Channel]:
        return list(map((self.process.channels or (_IDLE,)).__getitem__, self.order.tolist()))

    @cached_property
    def laws(self) -> list[Law]:
        untimed = laws_of(self.process, self.channels[self.timed :], self.values)
        return [*self.bounded.weights, *untimed]

    @cached_property
    def changes(self) -> list[Pairs]:
        places = self.values.variables
        return [[(places[name], by) for name, by in channel.changes] for channel in self.channels]

    def build(self) -> Program:
        process, values, timing = self.process, self.values, self.timing
        stirring = Stirring(timing, process.reacting if self.conditions else ())
        if self.conditions and not self.unrolled:
            words = (signed(stirring.word_for(channel.changes)) for channel in self.channels)
            self.tables.add("STIRS_AT", words)
        code = [
            self.network(),
            self.observing(),
            event_code(values, process.events, timing.conditions),
            lookup("reads_counts", stirring.moves, "bool"),
            clock_code(values, timing),
            self.bounded.code(Families(values, None if self.unrolled else self.tables)),
            self.thresholds() if self.leaps else "",
        ]
        needs, passes = self.needs, self.needs.kernel.passes
        clocked = bool(self.timed or process.events or (needs.stop_when and needs.stop_when.timed))
        clocked |= not passes and bool(needs.stop_when or needs.logs)
        self.sizes |= {
            "REACTIONS": len(self.order),
            "COUNTS": process.counts,
            "VARIABLES": len(process.variables),
            "TIMED": self.timed,
            "HELD": len(self.bounded.held),
            "VALUES": len(values),
            "OBSERVED": len(self.observed),
            "EVENTS": len(process.events),
            "ASSIGNMENTS": sum(len(event.assignments) for event in process.events),
            "MOST_CHANGES": np.bincount(process.changes.reactions).max(initial=0),
            "MAX_CASCADE": MAX_CASCADE,
            "BREAKS": bool(timing.at or timing.after),
            "SEARCHES": timing.steady is not ONE,
            "FIRINGS_MOVE_THE_CLOCK": stirring.moves_the_clock,
            "STOPS": self.needs.stop_when is not None,
            "LOGS": self.needs.logs,
            "RESUMES": self.needs.resumes,
            "CLOCKED": clocked,
            "WHOLE_AMOUNTS": needs.whole_amounts,
            "PASSES": passes,
            "SIGNED_LAWS": needs.kernel.has_lanes and set(map(type, self.laws)) != {Monomial},
            "TABLE_LENGTH": len(self.tables.words),
        }
        for name in (
            "CHANGES",
            "NEEDS",
            "READS",
            "READERS",
            "LAWS",
            "MATTERS",
            "MATRIX",
            "STIRS",
            "GROUPS",
            "HUBS",
        ):
            self.sizes[f"{name}_AT"] = 0  # not every program has these
        self.sizes |= self.tables.starts
        sizes = "".join(f"constexpr int {name} = {int(v)};\n" for name, v in self.sizes.items())
        sizes = f"#define GS_UNROLLED {self.unrolled:d}\nnamespace gs {{\n{sizes}}}\n"
        inputs = [
            *map(symbol, process.variables),
            *[ZERO] * len(self.bounded.held),
            *values.constants,
        ]
        return Program(
            headers={
                "generated/sizes.h": sizes,
                "generated/model.h": f"namespace gs {{\n{''.join(code)}}}\n",
                "generated/method.h": _method_header(needs.kernel),
            },
            tables=np.array(self.tables.words),
            input_trees=inputs,
            inputs=Evaluator(inputs),
            order=self.order.tolist(),
            unrolled=self.unrolled,
            has_lanes=needs.kernel.has_lanes,
            single=self.single,
            clocked=clocked,
            passes=passes,
            literals=[node.value for node in walk(self.trees())] if self.single else [],
        )

    def trees(self) -> list[Expression]:
        laws = [channel.reaction.laws[0] for channel in self.channels]
        return [*laws, *(tree for event in self.process.events for tree in event.trees())]

    def network(self) -> str:
        code, growing, kernel = "", [], self.needs.kernel
        if self.unrolled:
            code += unrolled_code(self.values, self.laws, self.changes)
            matrix = stoichiometry_matrix(self.changes, self.process.counts, self.single)
            self.tables.add("MATRIX_AT", matrix or [])
            self.sizes["HAS_MATRIX"] = matrix is not None
        elif kernel.blocked:
            code += blocked_code(self.values, self.tables, self.laws, self.changes)
        if kernel.has_lanes:
            growing = [(species, by) for row in self.changes for species, by in row if by > 0]
        self.sizes |= {
            "SHAPES": 0,
            "LEAVES": len(self.order),
            "HAS_HUBS": 0,
            "GROUPED": kernel.grouped,
        }
        if self.sparse:
            self.add_tables(self.sparse)
        shapes = list(self.sparse.shapes) if self.sparse else []
        self.sizes["LARGEST_CHANGE"] = max((by for _, by in growing), default=0)
        largest = "".join(f"  most = max(v[{i}], most);\n" for i in sorted(dict(growing)))
        body = f"  Real most = 0;\n{largest}  return most;\n"
        return code + shape_code(shapes) + function("Real largest_growing(const V& v)", body)

    def thresholds(self) -> str:
        return threshold_code(self.tables, self.values, self.channels, self.laws, self.conditions)

    def add_tables(self, sparse: SparseLaws) -> None:
        tables, variables = self.tables, self.values.variables
        self.sizes |= sparse.finish(self.needs.kernel.grouped)
        add_entries(tables, "CHANGES_AT", self.process.changes, self.order)
        reads = sparse.reads(plain_too=self.leaps)
        if not self.leaps:
            return tables.add_pairs(
                "READS_AT", [[(i, 0) for i in row] if row else () for row in reads]
            )
        for j, channel in enumerate(self.channels[: self.timed]):
            reads[j] = [variables[n] for n in names_in(channel.propensity()) if n in variables]
        own_changes = zip(reads, map(dict, self.changes), strict=True)
        tables.add_pairs("READS_AT", [[(i, by.get(i, 0)) for i in row] for row, by in own_changes])
        add_entries(tables, "NEEDS_AT", self.process.needs, self.order)
        matters = {place for row in reads for place in row}
        matters |= {variables.get(name, -1) for name in names_in(*self.timing.conditions)}
        tables.add("MATTERS_AT", [int(i in matters) for i in range(self.process.counts)])
        coupled = is_coupled(self.laws, reads, self.changes)
        cyclic = on_cycles(reads, self.changes, self.process.counts) if coupled else []
        tables.add("CYCLIC_AT", cyclic)
        self.sizes |= {"COUPLED": coupled, "CYCLES": any(cyclic)}
        self.sizes["PAIRED"] = not coupled and has_pair(reads, self.changes)

    def observing(self) -> str:
        species = self.process.model.species if self.needs.whole_amounts else ()
        observer = Observer(self.values, self.observed, species, self.unrolled, self.single)
        self.sizes |= observer.add_tables(self.tables)
        return observer.code()
