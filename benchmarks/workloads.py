"""Models that people bring: published ones, and small ones that read the time.

Only the public interface of the first release is used, so that it can run them too.
"""

import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from common import END_TIMES, EXAMPLES

import gillswarm as gs

# Each end time gives 5,000 to 25,000 events, except in the last two.
MEDIUM = {
    "BioModels 612": ("biomodels/BIOMD0000000612.xml", 1000),
    "BioModels 105": ("biomodels/BIOMD0000000105.xml", 10_000),
    "BioModels 488": ("biomodels/BIOMD0000000488.xml", 5000),
    "BioModels 504": ("biomodels/BIOMD0000000504.xml", 5000),
    "BioModels 293": ("biomodels/BIOMD0000000293.xml", 100),
    "multisite2": ("networks/multisite2.net", 0.3),
}
PUBLISHED = MEDIUM | {
    "egfr_net": ("networks/egfr_net.net", 1),
    "fceri_gamma2": ("networks/fceri_gamma2.net", 100),
}
BIRTH_DEATH = {"birth and death, 101 outputs": 3, "birth and death, the last alone": [3]}
_SEASON = "(1 + 0.3 * sin(2 * pi * time / 365))"
_QUARTERS = "piecewise(0.3, time%364<91, 0.31, time%364<182, 0.3, time%364<273, 0.29)"
# Each with the plain workload that it is a variant of.
VARIANTS = {
    "sir, seasonal": "sir",
    "sir, an event at a time": "sir",
    "sir, an event at a count": "sir",
    "sir, stop_when": "sir",
    "46 patches, quarterly": "46 patches",
    "46 patches, seasonal": "46 patches",
}


class Workload(NamedTuple):
    model: gs.Model
    time: Any
    options: dict[str, Any]


def file_of(name: str) -> Path:
    """GILLSWARM_TEST_DATA must be set: see docs/testing.md."""
    return Path(os.environ["GILLSWARM_TEST_DATA"], PUBLISHED[name][0])


def _sir(factor: str = "1", trigger: str = "") -> gs.Model:
    infect = gs.Reaction("S + I -> 2 I", propensity=f"beta * {factor} * S * I")
    return gs.Model(
        {"S": 999, "I": 1, "R": 0},
        {"beta": 1e-4, "gamma": 0.01},
        [infect, gs.Reaction("I -> R", "gamma")],
        events=[gs.Event(trigger, {"beta": "0.99 * beta"})] if trigger else [],
    )


def _patches(beta: str) -> gs.Model:
    """Separate epidemics, in which immunity wanes."""
    species, reactions = {}, []
    for patch in range(46):
        s, e, i, r = (f"{name}{patch}" for name in "SEIR")
        species |= {s: 990, e: 0, i: 10, r: 0}
        infection = f"{beta} * {s} * {i} / ({s} + {e} + {i} + {r})"
        reactions.append(gs.Reaction(f"{s} -> {e}", propensity=infection))
        for start, end, rate in ((e, i, 0.25), (i, r, 0.15), (r, s, 0.01)):
            reactions.append(gs.Reaction(f"{start} -> {end}", rate))
    return gs.Model(species, {}, reactions)


def workload(name: str) -> Workload:
    warnings.simplefilter("ignore", gs.GillswarmWarning)
    if name in END_TIMES:
        return Workload(gs.load(EXAMPLES / f"{name}.ant"), END_TIMES[name], {})
    if name in PUBLISHED:
        return Workload(gs.load(file_of(name)), PUBLISHED[name][1], {})
    if name in BIRTH_DEATH:
        reactions = [gs.Reaction("-> X", 2), gs.Reaction("X ->", 1)]
        return Workload(gs.Model({"X": 0}, reactions=reactions), BIRTH_DEATH[name], {})
    return {
        "sir, seasonal": lambda: Workload(_sir(_SEASON), 250, {}),
        "sir, an event at a time": lambda: Workload(_sir(trigger="time >= 100"), 250, {}),
        "sir, an event at a count": lambda: Workload(_sir(trigger="I >= 100"), 250, {}),
        "sir, stop_when": lambda: Workload(_sir(), 250, {"stop_when": "R > 990"}),
        "46 patches": lambda: Workload(_patches("0.3"), 364, {}),
        "46 patches, quarterly": lambda: Workload(_patches(_QUARTERS), 364, {}),
        "46 patches, seasonal": lambda: Workload(_patches(f"0.3 * {_SEASON}"), 364, {}),
    }[name]()
