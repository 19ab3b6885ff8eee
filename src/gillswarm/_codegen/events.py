"""The code for events and stop conditions: see kernels/driver/events.h and clock.h."""

import math
from collections.abc import Collection, Sequence
from itertools import accumulate

import numpy as np

from gillswarm._codegen.emit import function, lookup, switch
from gillswarm._codegen.tables import integers
from gillswarm._codegen.values import Values
from gillswarm._model.evaluate import Integers
from gillswarm._model.expression import TIME, ZERO, Expression, names_in, number, substitute
from gillswarm._model.parts import EventRecord
from gillswarm._model.process import Process
from gillswarm._model.rounding import blurred
from gillswarm._model.timing import GLANCE, Timing, timing_of

_AT_TIME = "(int i, const V& v, Real time)"


def event_code(
    values: Values, events: Sequence[EventRecord], triggers: Sequence[Expression]
) -> str:
    """`triggers` are those of the events, and then the stop condition."""
    assignments = [pair for event in events for pair in event.assignments]
    priorities = [event.priority or number(-math.inf) for event in events]
    blurs = blurred(triggers[: len(events)])

    def choice(head: str, trees: Sequence[Expression], masks: bool = False) -> str:
        cases = [values.returning(tree, masks) for tree in trees]
        return switch(head + _AT_TIME, cases, "return {};")

    return "".join(
        [
            choice("Mask trigger", triggers, masks=True),
            choice("Mask is_blurred", blurs, masks=True),
            lookup("flickers", [blur is not ZERO for blur in blurs], "bool"),
            choice("Real priority", priorities),
            choice("Real assigned_value", [tree for _, tree in assignments]),
            lookup("assigned_variable", [values.variables[name] for name, _ in assignments]),
            lookup("first_assignment", [0, *accumulate(len(e.assignments) for e in events)]),
            lookup("starts_true", [event.initial_value for event in events], "bool"),
            lookup("persists", [event.persistent for event in events], "bool"),
            lookup("captures", [event.values_from_trigger_time for event in events], "bool"),
            lookup("is_ranked", [event.priority is not None for event in events], "bool"),
        ]
    )


class Stirring:
    """Which firings can turn which conditions. Condition e has the bit e % 32."""

    def __init__(self, timing: Timing, reacting: Collection[str]) -> None:
        self._bits: dict[str, int] = {}
        self._always, self.moves = 0, []
        for e, condition in enumerate(timing.conditions):
            names = [name for name in names_in(condition) if name in reacting]
            self.moves.append(bool(names))
            for name in names:
                self._bits[name] = self._bits.get(name, 0) | 1 << e % 32
            # A search of the time is sure only up to rounding, so this must not be left to chance.
            if names and (timing_of([condition]).settled or blurred([condition])[0] is not ZERO):
                self._always |= 1 << e % 32
        self.moves_the_clock = bool(self._always) or any(
            name in reacting for name in names_in(*timing.at, *timing.after)
        )

    def words(self, process: Process) -> Integers:
        """For each reaction, or for the one that stands in where there is none."""
        words, changes = np.full(len(process.reactions) or 1, self._always), process.changes
        bits = integers(self._bits.get(name, 0) for name in process.variables)
        np.bitwise_or.at(words, changes.reactions, bits[changes.places])
        return words


def clock_code(values: Values, timing: Timing) -> str:
    statements, moments = values.code([*timing.at, *timing.after])
    breaks = statements + "  Real next = infinity(), moment;\n"
    for index, moment in enumerate(moments):
        if index >= len(timing.at):
            moment = f"select({moment} >= time, next_up(abs({moment})), -1)"
        breaks += (
            f"  moment = {moment};\n  next = select(moment > time, min(moment, next), next);\n"
        )

    def tests(name: str, trees: Sequence[Expression]) -> str:
        # GLANCE goes in as `time`, which a test of a whole window has no other use for.
        cases = [values.returning(substitute(tree, {GLANCE: TIME}), masks=True) for tree in trees]
        head = f"Mask {name}(int i, const V& v, Real start, Real end, Real time)"
        return switch(head, cases, "return {};")

    return "".join(
        [
            function("Real next_break(const V& v, Real time)", breaks + "  return next;\n"),
            f"constexpr int SEARCHED = {len(timing.settled)};\n",
            tests("is_settled", timing.settled),
            tests("is_proven", timing.proven),
            tests("is_suspect", timing.suspect),
            tests("is_beyond", timing.beyond),
            lookup("has_proof", [test is not ZERO for test in timing.proven], "bool"),
        ]
    )
