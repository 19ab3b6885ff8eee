"""Warnings about reactions too rare for single precision, and counts too low: see rarity.h."""

import numpy as np

from gillswarm._errors import listing, warn
from gillswarm._model.evaluate import Evaluator, Flags, Integers
from gillswarm._plan.experiment import describe_point
from gillswarm._plan.request import Request, Unit
from gillswarm._plan.worker import Meter

_RARE = 2.0**-18
_SHARE_TO_WARN_OF = 0.01
_STEPS_TO_SHOW = 2**22  # in which a chance that is wrong by 2^-23 may add a firing


def warn_of_rarities(request: Request, meter: Meter, n: int) -> None:
    """The `meter` has seen `n` trajectories at each point."""
    if meter.rarity is not None and request.kernel.finds_scarcity:
        _warn_of_low_counts(request, meter.rarity, n)
    else:
        _warn_of_rare_reactions(request, meter)


def _warn_of_low_counts(request: Request, trajectories: Integers, n: int) -> None:
    shares = trajectories.sum(axis=1) / max(n, 1)
    if shares.max() < _SHARE_TO_WARN_OF:
        return
    worst, experiment = int(shares.argmax()), request.experiment
    places = np.argsort(-trajectories[worst], kind="stable")[
        : np.count_nonzero(trajectories[worst])
    ]
    names = listing([request.process.variables[place] for place in places])
    where = f" with {describe_point(experiment, worst)}" if experiment.sweep else ""
    warn(
        f"Counts are too low for {experiment.method.name} in {min(shares[worst], 1):.0%} of the "
        f"trajectories{where}: {names} had few molecules, or few to spare. Use "
        "method='hybrid', which fires such reactions exactly."
    )


def _warn_of_rare_reactions(request: Request, meter: Meter) -> None:
    if meter.rarity is None or not request.process.reactions or not request.experiment.times[-1]:
        return
    experiment, channels = request.experiment, request.process.channels
    rare = (meter.rarity > 0) | _rare_at_the_extremes(request)
    # A pulse or a dose that fades is rare in its tails. That matters only if it can show.
    outputs = len(request.trajectories) * experiment.points * len(experiment.times)
    if meter.events + outputs < _STEPS_TO_SHOW:
        rare &= [not channel.reaction.laws[0].timed for channel in channels]
    if not rare.any():
        return
    labels = dict.fromkeys(channels[j].reaction.label for j in np.flatnonzero(rare.any(axis=0)))
    message = (
        f"Beside the total rate, these reactions are too rare for single precision to sample "
        f"fairly: {listing(labels)}. Use double precision if they matter."
    )
    if experiment.sweep:
        first, *others = np.flatnonzero(rare.any(axis=1)).tolist()
        more = f", and {len(others):,} more of the sweep's points" if others else ""
        message += f" This concerns {describe_point(experiment, first)}{more}."
    warn(message)


def _rare_at_the_extremes(request: Request) -> Flags:
    """(point, channel), at the start of the trajectories with the least and greatest overrides.
    The kernel watches too few to be sure of meeting them."""
    experiment, channels = request.experiment, request.process.channels
    rare = np.zeros((experiment.points, len(channels)), dtype=bool)
    places = {
        int(place)
        for values in request.varying.values()
        for place in (
            values.argmin(),
            values.argmax(),
            np.where(values, abs(values), np.inf).argmin(),
        )
    }
    for place in places:
        unit = Unit(range(experiment.points), request.trajectories[place : place + 1])
        laws = Evaluator([channel.propensity() for channel in channels])
        rates = laws.table(request.initial_values(unit), 0.0, experiment.points).T
        total = rates.sum(axis=1, keepdims=True) + len(experiment.times) / experiment.times[-1]
        rare |= (rates > 0) & (rates < _RARE * total)
    return rare
