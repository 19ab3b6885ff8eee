"""How often each kind of interval covers the truth, and how often the cross-check cries wolf.

    python benchmarks/calibration.py [REPEATS]

Every repeat has its own seed. The truths are analytic.
"""

import math
import sys
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
from common import print_table
from scipy import stats

import gillswarm as gs
from gillswarm._statistics.intervals import proportion

MODEL = gs.Model(
    {"X": 0, "Y": 0, "Z": 3},
    reactions=[gs.Reaction("-> X", 20), gs.Reaction("-> Y", 0.5), gs.Reaction("Z ->", 20)],
)
X, Y = stats.poisson(20), stats.poisson(0.5)
STOP_MEAN = 11 / 6 / 20
CONDITIONS = {"common": "Y == 0", "rare": "X >= 36"}


def trials(seed: int) -> Iterator[tuple[str, bool]]:
    def run(**options: object) -> gs.Estimate:
        return gs.estimate(MODEL, [1], seed=seed, device="cpu", threads=1, **options)

    def holds(bounds: object, truth: float) -> bool:
        lower, upper = bounds.values.ravel()
        return bool(lower <= truth <= upper)

    result = run(n=1000, observe={"X": "X", "Y": "Y"} | CONDITIONS)
    means, variances = result.interval(), result.interval(of="variance")
    yield "mean of Poisson(20)", holds(means["X"], 20)
    yield "mean of Poisson(0.5)", holds(means["Y"], 0.5)
    yield "variance of Poisson(20)", holds(variances["X"], 20)
    yield "variance of Poisson(0.5)", holds(variances["Y"], 0.5)
    yield "condition of probability 0.61 (exact)", holds(means["common"], Y.pmf(0))
    yield "condition of probability 0.0008 (exact)", holds(means["rare"], X.sf(35))
    yield (
        "0.9 quantile of Poisson(20) (exact)",
        holds(result.quantile_interval(0.9)["X"], X.ppf(0.9)),
    )
    tail, band = result.tail("X", 25), result.distribution("X")
    yield "tail probability (exact)", tail.lower.item() <= X.sf(24) <= tail.upper.item()
    law = X.pmf(band["value"].values)
    yield (
        "band of a whole distribution (exact)",
        bool(((band.lower <= law) & (law <= band.upper)).all()),
    )

    stopped = run(n=1000, observe="Z", stop_when="Z == 0")
    median = -math.log(1 - 0.5 ** (1 / 3)) / 20
    yield "mean stop time", holds(stopped.interval()["stop_time"], STOP_MEAN)
    yield "median stop time (exact)", holds(stopped.quantile_interval(0.5)["stop_time"], median)

    yield (
        "mean of Poisson(0.5), after `rtol=0.03`",
        holds(run(observe="Y", rtol=0.03).interval()["Y"], 0.5),
    )
    yield (
        "mean of Poisson(20), after `atol=0.15`",
        holds(run(observe="X", atol=0.15).interval()["X"], 20),
    )
    rare = run(observe={"rare": "Y >= 3"}, rtol=0.2).interval()["rare"]
    yield "condition of probability 0.014, after `rtol=0.2`", holds(rare, Y.sf(2))


def main(repeats: int) -> None:
    warnings.simplefilter("ignore", gs.GillswarmWarning)
    covered: Counter[str] = Counter()
    for seed in range(repeats):
        for name, hit in trials(seed):
            covered[name] += hit
    print_table(
        ["95% interval", "coverage"], ([n, f"{k / repeats:.1%}"] for n, k in covered.items())
    )
    print(f"\n{repeats:,} repeats: the standard error at 95% is {math.sqrt(0.0475 / repeats):.1%}.")

    hits = np.arange(1001)
    lower, upper = proportion(hits, 1000, 0.95)
    for p in (Y.pmf(0), X.sf(24)):
        exactly = stats.binom.pmf(hits, 1000, p)[(lower <= p) & (p <= upper)].sum()
        print(f"Summed over every outcome, the interval of {p:.2f} covers {exactly:.1%}.")

    def alarms(rate: float) -> str:
        options = {"n": 500, "device": "cpu", "false_alarm_rate": rate}
        failed = sum(
            not gs.crosscheck(MODEL, [0.05, 0.2, 0.5], seed=s, **options)
            for s in range(repeats // 2)
        )
        return f"{failed} of {repeats // 2:,}"

    print_table(
        ["stated false-alarm rate", "alarms"], ([rate, alarms(rate)] for rate in (0.001, 0.05, 0.5))
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 2000)
