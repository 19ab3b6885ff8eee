"""Running until the intervals are narrow enough.

Stopping at the first look that happens to pass favours samples that understate their variance. So
the looks are few, each planned from the last, and a look passes only if the intervals would be
narrow enough with each variance at the top of its own interval.
"""

from dataclasses import dataclass

import numpy as np

from gillswarm._model.evaluate import Floats
from gillswarm._model.expression import names_in
from gillswarm._plan.request import Request
from gillswarm._results.record import condition_cells, describe_cell
from gillswarm._statistics import intervals
from gillswarm._statistics.summary import Summary, Tally

FIRST_LOOK = 1000
_LEVEL, _Z = 0.95, 1.97  # Student's quantile from some hundreds of samples on
_MOST_GROWTH = 16


@dataclass(frozen=True)
class Tolerance:
    """Each mean's 95% interval may reach atol + rtol |mean| to either side."""

    atol: float
    rtol: float

    def next_look(self, request: Request, tally: Tally) -> tuple[int, str]:
        """The n to look at next, which is tally.n if that is enough, and what needs the most."""
        needed = self._for_values(request, tally)
        worst = int(needed.argmax())
        most, what = float(needed[worst]), describe_cell(request.experiment, worst)
        if stops := tally.stop_times:
            arrived = stops.extent.count
            waits = self._needed(stops, np.zeros(len(arrived), dtype=bool))
            waits = np.where(
                arrived > 0, np.maximum(waits, 100) * tally.n / np.maximum(arrived, 1), 0
            )
            most, what = max((most, what), (float(waits.max()), "the stop time"))
        if most <= tally.n:
            return tally.n, what
        return int(min(1.1 * most, _MOST_GROWTH * tally.n)) + 1, what

    def _needed(self, summary: Summary, conditions: np.ndarray) -> Floats:
        n, mean = summary.extent.count, summary.mean
        allowed = self.atol + self.rtol * np.abs(mean)
        lower, upper = intervals.mean(summary, _LEVEL, conditions)
        spread = _Z**2 * intervals.variance(summary, _LEVEL, conditions)[1]
        spread = np.where(
            conditions, np.fmax(n * np.maximum(upper - mean, mean - lower) ** 2, spread), spread
        )
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            needed = np.nan_to_num(spread / allowed**2, nan=0, posinf=np.inf)
        return np.fmax(
            needed, np.where(conditions, 0, intervals.COCHRAN * summary.squared_skewness)
        )

    def _for_values(self, request: Request, tally: Tally) -> Floats:
        experiment, extent = request.experiment, tally.values.extent
        shape = experiment.points, len(experiment.times), len(experiment.observed)
        needed = self._needed(tally.values, condition_cells(experiment)).reshape(shape)
        # A count that was never seen above zero is not known to be zero: the rule of three.
        unseen = (extent.largest == 0).reshape(shape).all(axis=1, keepdims=True)
        produced = {name for c in request.process.channels for name, by in c.changes if by > 0}
        unseen &= [not produced.isdisjoint(names_in(tree)) for tree in experiment.observed.values()]
        needed = np.maximum(needed, np.where(unseen, 3.7 / self.atol if self.atol else np.inf, 0))
        certain = (extent.low == extent.high).reshape(shape) & (experiment.times == 0)[:, None]
        return np.where(certain.ravel() | (extent.count < tally.n), 0, needed.ravel())
