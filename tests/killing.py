"""python killing.py FILE: kills a run 20 times, and prints the checkpoint's n after each.

The runs are forked from this process, which spares each its imports. They spend most of their time
in saving, so that is where most kills land.
"""

import multiprocessing
import random
import sys
import time

from support import SEED, example

import gillswarm as gs
from gillswarm._ensemble.checkpoint import Checkpoint
from gillswarm._ensemble.pool import LocalPool


def run(**options):
    observe = {"I": "I", "share": "I/7"}
    return gs.estimate(
        example("sir"), [50, 100], seed=SEED, device="cpu", observe=observe, **options
    )


def run_for_ever(file, saved):
    save = Checkpoint.save
    Checkpoint.save = lambda *arguments: (save(*arguments), saved.set())
    Checkpoint.is_due, LocalPool.unit_seconds = True, 0
    run(n=1e12, checkpoint=file)


if __name__ == "__main__":
    file, moments, forks = sys.argv[1], random.Random(SEED), multiprocessing.get_context("fork")
    run(n=10, checkpoint=file)
    for _ in range(20):
        saved = forks.Event()
        process = forks.Process(target=run_for_ever, args=(file, saved))
        process.start()
        resumed = saved.wait(60)
        time.sleep(moments.uniform(0, 0.1))
        process.kill()
        process.join()
        assert resumed
        print(gs.open_estimate(file).n)
