"""What statistics, sweeps, cores, Dask and a cold start cost, as ratios within one run.

python benchmarks/overheads.py [statistics cores memory cold dask]
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from common import EXAMPLES, print_table, seconds, side_by_side, size_for

import gillswarm as gs

SIR = EXAMPLES / "sir.ant"
Rows = Iterator[tuple[str, str]]


def estimating(n: int, **options: Any) -> float:
    options = {"threads": 1, "device": "cpu"} | options
    return seconds(lambda: gs.estimate(MODEL, 250, n=n, **options).mean)


def costs_of_statistics() -> Rows:
    n, betas = 100_000, np.linspace(0.99e-4, 1.01e-4, 1000)
    found = side_by_side(
        {
            "simulate": lambda: seconds(
                lambda: gs.simulate(MODEL, 250, n=n, threads=1, device="cpu")
            ),
            "estimate": lambda: estimating(n),
            "plain": lambda: estimating(n, bins=0),
            "sweep": lambda: estimating(100, sweep={"k_infect": betas}),
        },
        rounds=9,
    )
    yield "time of `estimate` over `simulate`", f"{found['estimate'] / found['simulate']:.2f}"
    yield (
        "time of `estimate` with histograms over without",
        f"{found['estimate'] / found['plain']:.2f}",
    )
    yield (
        "time of 1,000 points by 100 over 100,000 plain",
        f"{found['sweep'] / found['estimate']:.2f}",
    )


def child(code: str) -> "subprocess.Popen[str]":
    head = f"import gillswarm as gs, sys; model = gs.load({str(SIR)!r})\n"
    return subprocess.Popen(
        [sys.executable, "-c", head + code],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def cores() -> Rows:
    n = 300_000
    run = f"gs.estimate(model, 250, n={n // 2}, threads=1, device='cpu')"
    loop = f"for line in sys.stdin: {run}; print(flush=True)"
    pair: list[Any] = [child(loop), child(loop)]

    def both() -> None:
        for process in pair:
            print(file=process.stdin, flush=True)
        for process in pair:
            process.stdout.readline()

    both()
    runs = {
        "one": lambda: estimating(n),
        "two": lambda: estimating(n, threads=2),
        "pair": lambda: seconds(both),
    }
    found = side_by_side(runs, rounds=7)
    for process in pair:
        process.communicate()
    yield "speed of two threads over one", f"{found['one'] / found['two']:.2f}"
    yield "speed of two independent processes over one", f"{found['one'] / found['pair']:.2f}"


def memory() -> Rows:
    for power in (6, 7):
        peak = "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
        process = child(f"gs.estimate(model, 250, n=10**{power}, device='cpu').mean; {peak}")
        yield (
            f"peak memory at n = 10^{power}",
            f"{int(process.communicate()[0]) * 1024 / 1e6:.0f} MB",
        )


def cold() -> Rows:
    reactions = "[gs.Reaction('S + I -> 2 I', 1e-4), gs.Reaction('I -> R', 0.01)]"
    built = f"gs.Model(dict(S=999, I=1, R=0), reactions={reactions})"
    commands = {
        "`gillswarm estimate` on sir.ant": [
            "-m",
            "gillswarm",
            "estimate",
            str(SIR),
            "-t",
            "250",
            "-n",
            "100",
        ],
        "`simulate` on a model built in Python": [
            "-c",
            f"import gillswarm as gs; gs.simulate({built}, 250); print()",
        ],
        "`simulate` on sir.ant": [
            "-c",
            f"import gillswarm as gs; gs.simulate(gs.load({str(SIR)!r}), 250); print()",
        ],
        "only importing xarray, libsbml and antimony": [
            "-c",
            "import xarray, libsbml, antimony; print()",
        ],
    }

    def fresh(arguments: list[str]) -> float:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"GILLSWARM_CACHE_DIR": cache}
            command, began = [sys.executable, "-u", *arguments], time.perf_counter()
            with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
                assert process.stdout and process.stdout.readline()
                took = time.perf_counter() - began
                process.communicate()
            return took

    for name, arguments in commands.items():
        yield (
            f"new process, empty cache: {name}",
            f"{statistics.median(fresh(arguments) for _ in range(7)):.2f} s",
        )


def dask() -> Rows:
    from distributed import Client, LocalCluster

    n = size_for(lambda n: estimating(n, threads=2), 2.0) * 30
    local = estimating(n, threads=2)
    options: dict[str, Any] = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": None,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        remote = estimating(n, client=client)
    yield (
        f"speed of two Dask workers over two threads, on a {local:.0f} s job",
        f"{local / remote:.2f}",
    )


PARTS = {
    "statistics": costs_of_statistics,
    "cores": cores,
    "memory": memory,
    "cold": cold,
    "dask": dask,
}

if __name__ == "__main__":
    MODEL = gs.load(SIR)
    estimating(100)
    print_table(
        ["on sir", "measured"], (row for name in sys.argv[1:] or PARTS for row in PARTS[name]())
    )
