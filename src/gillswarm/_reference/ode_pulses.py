"""Finds the pulses in laws that the ODE solver has stepped over.

A solver reads the laws only at the ends of its steps, and takes them to be smooth in between.
Interval bounds show where a part of a law changes abruptly, however briefly. A closer look there
shows whether the law itself is rough enough to matter.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gillswarm._model.bounds import bounds
from gillswarm._model.crossings import SHARP, sharp_parts
from gillswarm._model.evaluate import Evaluator, Flags, Floats, Value
from gillswarm._model.expression import Expression, is_condition, walk
from gillswarm._reference.ode_path import PARTS, Box, Step, along, cut, enclose, spans

_MATTERS = 100  # tolerances. A solver errs by some tens where it crosses a jump
_MOST_WINDOWS = 1024
_MOST_LOOKS = 12


class Pulses:
    def __init__(self, by_reaction: Mapping[int, Expression], moving: Sequence[str]) -> None:
        names = set(moving)
        ops = SHARP | {"min", "max", "abs", "if", "^", "time"}
        possible = any(node.op in ops or is_condition(node) for node in walk(by_reaction.values()))
        found = {j: sharp_parts(law, names) for j, law in by_reaction.items() if possible}
        self.watched = [j for j, parts in found.items() if parts]
        laws = [by_reaction[j] for j in self.watched]
        self._owners = [row for row, j in enumerate(self.watched) for _ in found[j]]
        self._box, self._laws = Box(laws, moving), Evaluator(laws)
        ranges = bounds(
            [*laws, *(part for j in self.watched for part in found[j])], self._box.ranges
        )
        self._bounds = Evaluator([end for pair in ranges for end in pair])

    def first_missed(
        self, values: Mapping[str, Value], steps: Sequence[Step], allowed: Floats
    ) -> tuple[int, list[float]] | None:
        """The first step that missed a pulse, and moments in it at which to stop instead.

        `allowed` is the solver's tolerance for the integral of each watched law, in each step.
        """
        which, missed = np.arange(len(steps)), None
        starts, ends = spans(steps)
        ends = np.nextafter(ends, 0)  # a switch at the very end belongs to the next step
        for _ in range(_MOST_LOOKS):
            edges = cut(starts, ends)
            amounts = along([steps[i] for i in which.tolist()], edges, self._box.rows)
            with np.errstate(all="ignore"):
                limits = _MATTERS * allowed[:, which] / ((ends - starts) / PARTS)
                abrupt, places = self._abrupt(values, edges, amounts, limits)
                roughness = self._roughness(values, edges, amounts)[self._owners]
                rough = abrupt & (roughness.max(axis=2) > limits[self._owners])
            if rough.any():
                column = int(rough.any(axis=0).argmax())
                at = int(roughness[rough[:, column].argmax(), column].argmax())
                missed = int(which[column]), edges[column, at + 1 : at + 4].tolist()
                abrupt[:, which >= which[column]] = False
            closer = np.unique((np.arange(len(which)) * PARTS + places)[abrupt])[:_MOST_WINDOWS]
            if not len(closer):
                break
            columns, parts = np.divmod(closer, PARTS)
            which, starts, ends = which[columns], edges[columns, parts], edges[columns, parts + 1]
        return missed

    def _roughness(self, values: Mapping[str, Value], edges: Floats, amounts: Floats) -> Floats:
        """Fourth differences, which a law that the solver can follow hardly has."""
        flat = dict(zip(self._box.names, amounts.reshape(-1, edges.size), strict=True))
        rates = self._laws.table({**values, **flat}, edges.ravel(), edges.size)
        return np.nan_to_num(np.abs(np.diff(rates.reshape(-1, *edges.shape), 4)))

    def _abrupt(
        self, values: Mapping[str, Value], edges: Floats, amounts: Floats, limits: Floats
    ) -> tuple[Flags, Value]:
        """For each sharp part and window: whether much of its change is in one place, and where."""
        low, high = enclose(amounts)
        # The whole window comes after its parts.
        low = np.concatenate([low, low.min(axis=2, keepdims=True)], axis=2)
        high = np.concatenate([high, high.max(axis=2, keepdims=True)], axis=2)
        starts = np.hstack([edges[:, :-1], edges[:, :1]]).ravel()
        ends = np.hstack([edges[:, 1:], edges[:, -1:]]).ravel()
        box = self._box.values(starts, ends, *(x.reshape(-1, edges.size) for x in (low, high)))
        table = self._bounds.table({**values, **box}, starts, edges.size)
        widths = np.nan_to_num(table[1::2] - table[::2], nan=1e300, posinf=1e300)
        laws, sharp = np.split(widths.reshape(-1, *edges.shape), [len(self.watched)])
        parts, widest = sharp[..., :-1], sharp[..., :-1].max(axis=2)
        # Bounds that are merely too wide shrink with the window, and are alike in all its parts.
        abrupt = (widest > 0.3 * sharp[..., -1]) | (widest > 4 * np.median(parts, axis=2))
        matters = laws[..., :-1].max(axis=2) > limits
        return abrupt & matters[self._owners], parts.argmax(axis=2)
