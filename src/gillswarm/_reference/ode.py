"""The reaction rate equations, with events, for `solve_ode`."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gillswarm._errors import SimulationError
from gillswarm._model.definition import ModelRecord
from gillswarm._model.evaluate import Evaluator, Flags, Floats, Value
from gillswarm._model.expression import Expression
from gillswarm._model.functions import truth
from gillswarm._model.parts import EventRecord
from gillswarm._model.process import flowing_process_of
from gillswarm._model.seeds import seeds_of
from gillswarm._plan.failure import Fault, event_trouble
from gillswarm._reference.ode_course import Course
from gillswarm._reference.ode_path import Step
from gillswarm._reference.ode_player import Compiler
from gillswarm._reference.ode_pulses import Pulses
from gillswarm._reference.ode_rates import Rates, equations_of
from gillswarm._reference.ode_triggers import Switches, Watch

_RTOL = 1e-9
_FOR_SEEDS = 1e-14  # of the default `atol`, for the species that can multiply
_MOST_STEPS = 1_000_000


def solve(
    model: ModelRecord,
    times: Floats,
    observed: Sequence[Expression],
    overrides: dict[str, float],
    rtol: float = _RTOL,
    atol: float | None = None,
    *,
    compiler: Compiler | None = None,
) -> Floats:
    """(quantity, time). A `compiler` changes only the speed."""
    return solve_until(model, times, observed, overrides, None, rtol, atol, compiler=compiler)[0]


def solve_until(
    model: ModelRecord,
    times: Floats,
    observed: Sequence[Expression],
    overrides: dict[str, float],
    stop_when: Expression | None,
    rtol: float = _RTOL,
    atol: float | None = None,
    *,
    compiler: Compiler | None = None,
) -> tuple[Floats, float]:
    """As `solve`, and the first time at which `stop_when` holds, or NaN.

    It is looked at after the events of a moment. From then on the state is held.
    """
    process = flowing_process_of(model)
    seeds = [] if atol else [process.variables[place] for place in seeds_of(process)]
    while True:
        system = _System(model, overrides, times, stop_when, compiler, seeds)
        try:
            states, stop_time = system.solve(rtol, atol)
            break
        except SimulationError:  # a jump, or rounding, may not allow the seeds' tolerance
            if not seeds:
                raise
            seeds = []
    return Evaluator(list(observed)).table(system.values_at(states), times, len(times)), stop_time


class _System:
    def __init__(
        self,
        model: ModelRecord,
        overrides: dict[str, float],
        times: Floats,
        stop_when: Expression | None,
        compiler: Compiler | None,
        seeds: Sequence[str],
    ) -> None:
        self.times, self.constants = times, model.initial_values(overrides)
        self.events, self.can_stop = flowing_process_of(model).events, stop_when is not None
        if stop_when is not None:  # watched as the trigger of a last event, which does nothing
            self.events += (
                EventRecord("stop_when", truth(stop_when), (), None, False, True, False),
            )
        equations = equations_of(model)
        moving, self.rates = equations.moving, Rates(equations, compiler)
        self.moving = len(moving)
        self.shares = np.where(np.isin(moving, seeds), _FOR_SEEDS, 1.0)  # of `atol`
        assigned = (name for event in self.events for name, _ in event.assignments)
        self.variables = list(dict.fromkeys([*moving, *assigned]))
        self.switches = Switches(self.events, list(equations.laws.values()), moving, times[-1])
        self.watch = Watch(self.events, self.variables, self.moving, times[-1])
        if Pulses not in model.derived:
            model.derived[Pulses] = Pulses(equations.laws, moving)
        self.pulses: Pulses = model.derived[Pulses]
        self.pulse_changes = abs(equations.change[:, self.pulses.watched]).T
        self.pulse_stops: list[float] = []

        self.now, self.steps = 0.0, 0
        self.state = np.array([[self.constants[name]] for name in self.variables]).reshape(-1, 1)
        self.random = np.random.default_rng(0)
        self.states: list[Floats] = []

    def values_at(self, states: Floats) -> dict[str, Value]:
        return self.constants | dict(zip(self.variables, states, strict=True))

    def solve(self, rtol: float, atol: float | None) -> tuple[Floats, float]:
        """(variable, time), and when it stopped."""
        while True:
            self.settle()
            if self.can_stop and self.watch.memory[len(self.events) - 1, 0]:
                self.states += [self.state[:, 0]] * (len(self.times) - len(self.states))
                return np.array(self.states).T, self.now
            if self.times[len(self.states)] <= self.now:
                self.states.append(self.state[:, 0].copy())
                if len(self.states) == len(self.times):
                    return np.array(self.states).T, math.nan
            self.advance(rtol, atol)

    def advance(self, rtol: float, atol: float | None) -> None:
        """To the next moment at which an event may run, or a law switch."""
        values, first = self.values_at(self.state[:, 0]), self.state[: self.moving, 0].copy()
        self.pulse_stops = [moment for moment in self.pulse_stops if moment > self.now]
        stop = self.switches.next(values, self.now, min([self.times[-1], *self.pulse_stops]))
        if self.moving and stop - self.now > 1e-13 * max(stop, self.times[-1]):
            self.rates.load(values)
            self.watch.set_tolerances(rtol, atol or self.default_atol(rtol, values, stop))
            self.rates.dip = max(1e4 * self.watch.atol, self.rates.dip)
            tolerances, longest = (rtol, self.watch.atol * self.shares), self.times[-1] / 100
            self.integrate(
                Course(self.rates, self.now, first, stop, tolerances, longest), values, stop
            )
        else:
            still = Step(self.now, stop, first, None)
            self.count_steps(1)
            self.go_to(self.watch.follow(values, [still], still)[1] or stop, [still])

    def default_atol(self, rtol: float, values: dict[str, Value], stop: float) -> float:
        """Small enough that a low threshold is not lost in the noise."""
        usual = rtol * 1e-4 * self.scale(stop)
        return min(usual, max(self.watch.lowest_threshold(values) * 1e-6, usual * 1e-20))

    def scale(self, stop: float) -> float:
        """The smallest amount that matters, roughly."""
        amounts = np.abs(self.state[: self.moving])
        if not amounts.any():
            amounts = np.abs(self.rates.slopes(self.now, amounts[:, 0])) * (stop - self.now)
        return (
            float(max(amounts[amounts > 0].min(), 1e-9 * amounts.max())) if amounts.any() else 1e-9
        )

    def count_steps(self, steps: int) -> None:
        self.steps += steps
        if self.steps > _MOST_STEPS:
            raise SimulationError(
                f"The ODE solver took {_MOST_STEPS:,} steps to reach time {self.now:.6g}. "
                "Check for events or piecewise laws that switch without end."
            )

    def settle(self) -> None:
        def fail(fault: Fault, columns: Flags, event: int) -> None:
            if columns.any():
                trouble = event_trouble(fault, self.events[event].label)
                raise SimulationError(f"At time {self.now:.6g}, {trouble}")

        now, values = np.array([self.now]), self.values_at(self.state)
        values |= self.watch.uncertainties(self.state[: self.moving, 0])
        memory, everyone = self.watch.memory, np.array([True])
        self.watch.runner.settle(
            self.state, values, now, memory, everyone, lambda _: self.random.random(1), fail
        )
        self.watch.forget_rise()

    def due_before(self, moment: float) -> Floats:
        return self.times[len(self.states) : np.searchsorted(self.times, moment)]

    def record(self, amounts: Floats) -> None:
        """Outputs, from columns of the moving amounts."""
        others = np.repeat(self.state[self.moving :], amounts.shape[1], axis=1)
        self.states.extend(np.vstack([amounts, others]).T)

    def go_to(self, moment: float, steps: Sequence[Step]) -> None:
        """Record the outputs before `moment`, which `steps` cover."""
        self.now, due = moment, self.due_before(moment)
        if len(due):
            owners = np.searchsorted([step.end for step in steps], due, side="right")
            for owner in np.unique(owners).tolist():
                self.record(steps[owner](due[owners == owner]))

    def integrate(self, course: Course, values: dict[str, Value], stop: float) -> None:
        unwatched = self.watch.is_idle and not self.pulses.watched
        if unwatched and (found := course.at_once(self.due_before(stop), _MOST_STEPS - self.steps)):
            amounts, steps = found
            self.record(amounts[:-1].T)
            self.now, self.state[: self.moving, 0] = stop, amounts[-1]
            self.count_steps(steps)
        else:
            self.follow(course.batches(), values, stop)

    def follow(self, batches: Iterator[list[Step]], values: dict[str, Value], stop: float) -> None:
        """Take steps until a trigger rises, or up to one that missed a pulse."""
        origin = None
        for batch in batches:
            origin = origin or batch[0]
            memories, rise = self.watch.follow(values, batch, origin)
            taken = batch[: len(memories)]
            self.count_steps(len(taken))
            if self.pulses.watched and (missed := self.missed_pulse(taken, values)):
                step, self.watch.memory[:] = taken[missed[0]], memories[missed[0]]
                self.watch.forget_rise()
                self.go_to(step.start, taken)
                self.state[: self.moving, 0] = step.first
                self.pulse_stops += missed[1]
                return
            self.go_to(rise or taken[-1].end, taken)
            if rise is not None or self.now >= stop:
                self.state[: self.moving] = self.watch.amounts_at(taken[-1], self.now)
                return

    def missed_pulse(
        self, steps: list[Step], values: dict[str, Value]
    ) -> tuple[int, list[float]] | None:
        amounts = np.abs([step.first for step in steps]).T
        per_tolerance = 1 / (self.watch.rtol * amounts + self.watch.atol)
        with np.errstate(divide="ignore"):  # a reaction may change nothing
            allowed = 1 / np.asarray(self.pulse_changes @ per_tolerance)
        return self.pulses.first_missed(values, steps, allowed)
