"""A program: the generated headers and the tables for one model, method and set of observables."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gillswarm._codegen.blocked import blocked_code
from gillswarm._codegen.emit import function, lookup
from gillswarm._codegen.events import Stirring, clock_code, event_code
from gillswarm._codegen.laws import Law, Monomial, laws_of
from gillswarm._codegen.leap_tables import has_pair, is_coupled, on_cycles, threshold_code
from gillswarm._codegen.observer import Observer
from gillswarm._codegen.sparse import (
    Families,
    Pairs,
    Tables,
    add_laws,
    readers_of,
    shape_code,
    signed,
)
from gillswarm._codegen.timed import Ceilings, Windows
from gillswarm._codegen.unrolled import alike_together, stoichiometry_matrix, unrolled_code
from gillswarm._codegen.values import Values
from gillswarm._methods.method import Kernel
from gillswarm._model.bulk import in_bulk
from gillswarm._model.evaluate import Evaluator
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
        channels = process.channels or (_IDLE,)
        # Timed reactions come first, so that a reaction's index tells whether it is thinned.
        timed = [j for j, channel in enumerate(channels) if channel.reaction.laws[0].timed]
        rest = [j for j, channel in enumerate(channels) if not channel.reaction.laws[0].timed]
        thinned = [channels[j] for j in timed]
        self.bounded = (
            Windows(thinned, process.reacting if timed else ())
            if needs.kernel.passes
            else Ceilings(thinned)
        )
        self.values = Values(process.variables, self.bounded.held, self.single)
        untimed = laws_of(process, [channels[j] for j in rest], self.values)
        laws = dict(zip(timed + rest, [*self.bounded.weights, *untimed], strict=True))
        if self.unrolled:
            rest = alike_together(channels, rest)
        elif needs.kernel.blocked:
            rest.sort(key=lambda j: isinstance(laws[j], Monomial))
        self.order, self.timed = timed + rest, len(timed)
        self.channels, self.laws = [channels[j] for j in self.order], [laws[j] for j in self.order]
        self.tables = Tables()
        self.sizes: dict[str, int] = {}
        self.changes = [self.indexed(channel.changes) for channel in self.channels]
        stop = [needs.stop_when] if needs.stop_when else []
        self.conditions = [*(event.trigger for event in process.events), *stop]
        self.timing = timing_of(self.conditions)

    def indexed(self, counts: tuple[tuple[str, int], ...]) -> Pairs:
        return [(self.values.variables[name], count) for name, count in counts]

    def build(self) -> Program:
        process, values, timing = self.process, self.values, self.timing
        laws, stirring = self.laws, Stirring(timing, process.reacting if self.conditions else ())
        if self.conditions and not self.unrolled:
            words = (signed(stirring.word_for(channel.changes)) for channel in self.channels)
            self.tables.add("STIRS_AT", words)
        code = [
            self.network(laws),
            self.observing(),
            event_code(values, process.events, timing.conditions),
            lookup("reads_counts", stirring.moves, "bool"),
            clock_code(values, timing),
            self.bounded.code(Families(values, None if self.unrolled else self.tables)),
            self.thresholds(laws) if self.leaps else "",
        ]
        needs, passes = self.needs, self.needs.kernel.passes
        clocked = bool(self.timed or process.events or (needs.stop_when and needs.stop_when.timed))
        clocked |= not passes and bool(needs.stop_when or needs.logs)
        self.sizes |= {
            "REACTIONS": len(laws),
            "COUNTS": process.counts,
            "VARIABLES": len(process.variables),
            "TIMED": self.timed,
            "HELD": len(self.bounded.held),
            "VALUES": len(values),
            "OBSERVED": len(self.observed),
            "EVENTS": len(process.events),
            "ASSIGNMENTS": sum(len(event.assignments) for event in process.events),
            "MOST_CHANGES": max(map(len, self.changes)),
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
            "SIGNED_LAWS": not all(isinstance(law, Monomial) for law in laws),
            "TABLE_LENGTH": len(self.tables.words),
        }
        for name in ("CHANGES", "NEEDS", "READS", "READERS", "LAWS", "MATTERS", "MATRIX", "STIRS"):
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
            tables=np.array(self.tables.words, dtype=np.int32),
            input_trees=inputs,
            inputs=Evaluator(inputs),
            order=self.order,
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

    def network(self, laws: list[Law]) -> str:
        code, shapes, growing, kernel = "", [], [], self.needs.kernel
        if self.unrolled:
            code += unrolled_code(self.values, laws, self.changes)
            matrix = stoichiometry_matrix(self.changes, self.process.counts, self.single)
            self.tables.add("MATRIX_AT", matrix or [])
            self.sizes["HAS_MATRIX"] = matrix is not None
        elif kernel.blocked:
            code += blocked_code(self.values, self.tables, laws, self.changes)
        if kernel.has_lanes:
            growing = [(species, by) for row in self.changes for species, by in row if by > 0]
        if self.leaps or not kernel.has_lanes:
            shapes = self.add_tables(laws)
        self.sizes["SHAPES"] = len(shapes)
        self.sizes["LARGEST_CHANGE"] = max((by for _, by in growing), default=0)
        largest = "".join(f"  most = max(v[{i}], most);\n" for i in sorted(dict(growing)))
        body = f"  Real most = 0;\n{largest}  return most;\n"
        return code + shape_code(shapes) + function("Real largest_growing(const V& v)", body)

    def thresholds(self, laws: list[Law]) -> str:
        return threshold_code(self.tables, self.values, self.channels, laws, self.conditions)

    def add_tables(self, laws: list[Law]) -> list[Expression]:
        tables, variables = self.tables, self.values.variables
        reads, shapes = add_laws(tables, self.values, laws)
        tables.add_pairs("CHANGES_AT", self.changes)
        tables.add_rows("READERS_AT", readers_of(reads, self.values.first_constant))
        for j, channel in enumerate(self.channels[: self.timed] if self.leaps else ()):
            reads[j] = [variables[n] for n in names_in(channel.propensity()) if n in variables]
        own_changes = zip(reads, map(dict, self.changes), strict=True)
        tables.add_pairs("READS_AT", [[(i, by.get(i, 0)) for i in row] for row, by in own_changes])
        if self.leaps:
            tables.add_pairs("NEEDS_AT", [self.indexed(channel.needs) for channel in self.channels])
            matters = {place for row in reads for place in row}
            matters |= {variables.get(name, -1) for name in names_in(*self.timing.conditions)}
            tables.add("MATTERS_AT", [int(i in matters) for i in range(self.process.counts)])
            coupled = is_coupled(laws, reads, self.changes)
            cyclic = on_cycles(reads, self.changes, self.process.counts) if coupled else []
            tables.add("CYCLIC_AT", cyclic)
            self.sizes |= {"COUPLED": coupled, "CYCLES": any(cyclic)}
            self.sizes["PAIRED"] = not coupled and has_pair(reads, self.changes)
        return shapes

    def observing(self) -> str:
        species = self.process.model.species if self.needs.whole_amounts else ()
        observer = Observer(self.values, self.observed, species, self.unrolled, self.single)
        self.sizes |= observer.add_tables(self.tables)
        return observer.code()
