"""Events and time windows in NumPy, for many trajectories at once: one to a column."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from gillswarm._model.bounds import bounds
from gillswarm._model.evaluate import Evaluator, Flags, Floats, Value, is_whole
from gillswarm._model.expression import ONE, Expression, number
from gillswarm._model.process import MAX_CASCADE
from gillswarm._model.reaction import Event
from gillswarm._model.timing import END, START, WINDOW, Timing
from gillswarm._plan.failure import Fault

Fail = Callable[[Fault, Flags, int], None]  # raises if any flag is set


class Horizon:
    """Finds how far time can advance before a condition changes or a timed law moves much."""

    def __init__(
        self, timing: Timing, laws: Sequence[Expression], slack: float, end_time: float
    ) -> None:
        self._at, self._after = Evaluator(timing.at), Evaluator(timing.after)
        self._has_breaks = bool(timing.at or timing.after)
        self._searches = bool(laws) or timing.steady is not ONE
        ranges = bounds(laws, WINDOW)
        self._window = Evaluator([timing.steady, *(end for pair in ranges for end in pair)])
        self._slack, self._end_time = slack, end_time

    def next_stop(
        self, values: Mapping[str, Value], now: Floats, goal: Floats, window: Floats
    ) -> tuple[Floats, Floats]:
        """The stop, and each law's ceiling until then. `window` is a guess, adapted in place."""
        stop, columns = goal, len(now)
        if self._has_breaks:
            after = np.nextafter(self._after.table(values, now, columns), np.inf)
            moments = np.vstack([self._at.table(values, now, columns), after])
            stop = np.minimum(stop, moments.min(axis=0, where=moments > now, initial=np.inf))
        if not self._searches:
            return stop, np.empty((0, columns))
        soonest = np.nextafter(now, np.inf)
        window[:] = np.minimum(window * 2, self._end_time)
        while True:
            stop = np.minimum(stop, np.maximum(now + window, soonest))
            last, width = np.maximum(np.nextafter(stop, 0), now), stop - now
            table = self._window.table({**values, START.name: now, END.name: last}, now, columns)
            low, high = table[1::2], table[2::2]
            with np.errstate(all="ignore"):
                gap = high - low
                close = (gap * width <= self._slack) | (gap <= self._slack * high)
            close &= np.isfinite(gap) & ((low >= 0) | (width <= self._end_time / 1024))
            loose = ~(close.all(axis=0) & (table[0] != 0)) & (last > now)
            if not loose.any():
                return stop, high
            window[loose] = width[loose] / 2


class EventRunner:
    def __init__(self, events: Sequence[Event], variables: Sequence[str], counts: int) -> None:
        """The first `counts` of the variables must stay whole."""
        self._events, self._counts = events, counts
        self._triggers = Evaluator([event._trigger for event in events])
        self._priorities = Evaluator([event._priority or number(-np.inf) for event in events])
        self._values = [Evaluator([tree for _, tree in event._assignments]) for event in events]
        self._targets = [[variables.index(n) for n, _ in event._assignments] for event in events]

    def initial_truth(self, columns: int) -> Flags:
        truth = np.array([event._initial_value for event in self._events], dtype=bool)
        return np.repeat(truth[:, None], columns, axis=1)

    def truth(self, values: Mapping[str, Value], now: Floats) -> Flags:
        return np.asarray(self._triggers.table(values, now, len(now)) != 0)

    def settle(
        self,
        state: Floats,
        values: Mapping[str, Value],
        now: Floats,
        was_true: Flags,
        active: Flags,
        luck: Callable[[Flags], Floats],
        fail: Fail,
    ) -> Flags:
        """Run all that is triggered, changing `state`, whose rows `values` must be views of."""
        columns = len(now)
        waiting = np.zeros(was_true.shape, dtype=int)
        captured = [np.zeros((len(targets), columns)) for targets in self._targets]
        changed = np.zeros(columns, dtype=bool)
        for runs_so_far in range(MAX_CASCADE + 1):
            is_true = self.truth(values, now) & active
            rising = is_true & ~was_true
            was_true[:] = is_true
            for e, event in enumerate(self._events):
                if event._values_from_trigger_time and rising[e].any():
                    fresh = self._values[e].table(values, now, columns)
                    again = rising[e] & (waiting[e] > 0) & (fresh != captured[e]).any(axis=0)
                    fail(Fault.RETRIGGERED, again, e)
                    captured[e] = np.where(rising[e], fresh, captured[e])
                waiting[e] = (waiting[e] + rising[e]) * (is_true[e] | event._persistent)
            if not waiting.any():
                break
            chosen = self._choose(values, now, waiting > 0, luck)
            for e in np.unique(chosen[chosen >= 0]).tolist():
                runs = chosen == e
                fail(Fault.CASCADE, runs & (runs_so_far == MAX_CASCADE), e)
                if not self._events[e]._values_from_trigger_time:
                    captured[e] = self._values[e].table(values, now, columns)
                self._assign(state, e, captured[e], runs, fail)
                waiting[e] -= runs
                changed |= runs
        return changed

    def _choose(
        self,
        values: Mapping[str, Value],
        now: Floats,
        waits: Flags,
        luck: Callable[[Flags], Floats],
    ) -> Value:
        ranks = self._priorities.table(values, now, len(now))
        best = waits & ~(ranks < ranks.max(axis=0, where=waits, initial=-np.inf))
        tied = best.sum(axis=0) > 1
        scores = best * 1.0
        for e, event in enumerate(self._events):
            if event._priority and (draws := tied & best[e]).any():
                scores[e, draws] += luck(draws)
        return np.where(best.any(axis=0), scores.argmax(axis=0), -1)

    def _assign(self, state: Floats, e: int, new: Floats, runs: Flags, fail: Fail) -> None:
        earlier = sum(map(len, self._targets[:e]))
        for index, (row, value) in enumerate(zip(self._targets[e], new, strict=True)):
            if row < self._counts:
                is_count = is_whole(value) & (value >= 0) & (value < 2**53)
                fail(Fault.BAD_COUNT, runs & ~is_count, earlier + index)
                value = np.rint(value)
            state[row, runs] = value[runs]
