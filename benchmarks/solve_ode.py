"""`solve_ode` of this checkout beside that of another environment, on the published models.

    python benchmarks/solve_ode.py --environment FOLDER [FILE_OR_FOLDER ...] [--cold]

Both sides run in a process of their own, and take turns. Each call is the first on a freshly loaded
model, and is timed by the processor's seconds, without imports. With --cold, each call also has a
new process and an empty cache, and is timed by the clock, as the compiler runs beside it. Without a
path it takes the public data that GILLSWARM_TEST_DATA names.
"""

import argparse
import json
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from common import figure, print_table

import gillswarm as gs

Ask = Callable[..., dict[str, Any]]
MOST_SPECIES = 500  # a larger network is compared by its groups alone


def serve() -> None:
    """Answers each line of [file, times, limit] with the seconds and the amounts."""

    def give_up(*_: object) -> None:
        raise TimeoutError

    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, give_up)
    gs.solve_ode(gs.Model({"A": 1}, {}, [gs.Reaction("A ->", 1e-9)]), [1])  # for its imports
    for line in sys.stdin:
        file, times, limit = json.loads(line)
        amounts = None
        try:
            model = gs.load(file)
            few = len(model.species) <= MOST_SPECIES or not model.observables
            names = [*model.observables, *(model.species if few else ())]
            signal.alarm(limit)
            processor, clock = time.process_time(), time.perf_counter()
            amounts = gs.solve_ode(model, times, observe=names)
        except TimeoutError:
            pass
        except gs.GillswarmError as error:
            print(json.dumps({"error": str(error)}), flush=True)
            continue
        finally:
            signal.alarm(0)
        answer = {
            "processor": time.process_time() - processor,
            "clock": time.perf_counter() - clock,
        }
        if amounts is not None:
            answer["amounts"] = [amounts[name].values.tolist() for name in names]
        print(json.dumps(answer), flush=True)


@contextmanager
def server(python: Path | str, **more: str) -> Iterator[Ask]:
    from release import environment

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    env = environment(python, OPENBLAS_NUM_THREADS="1", **more)  # idle threads would spin
    with subprocess.Popen([python, __file__, "--serve"], env=env, **pipes) as process:

        def ask(*job: object) -> dict[str, Any]:
            print(json.dumps(job), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def cold(python: Path | str) -> Ask:
    def ask(*job: object) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as new, server(python, GILLSWARM_CACHE_DIR=new) as once:
            return once(*job)

    return ask


def disagreement(ours: Any, theirs: Any) -> float:
    """As a share of each quantity's largest value, or of 1e-8 of the model's if that is more."""
    ours, theirs = np.array(ours), np.array(theirs)
    sizes = np.nan_to_num(np.abs(theirs), posinf=0).max(axis=1, keepdims=True)
    same = (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))
    with np.errstate(all="ignore"):
        gaps = np.abs(ours - theirs) / np.maximum(sizes, 1e-8 * sizes.max())
    return float(np.where(same, 0, np.nan_to_num(gaps, nan=math.inf)).max())


def rows(sides: list[Ask], options: argparse.Namespace) -> Iterator[list[str]]:
    from published import OUTPUTS, end_time, model_files

    for file in model_files(options.paths):
        try:
            gs.load(file)
        except gs.ModelError:
            continue
        job = str(file), np.linspace(0, end_time(file), OUTPUTS["ode"]).tolist(), options.limit
        rounds = [[ask(*job) for ask in sides]]
        if any("error" in answer for answer in rounds[0]):
            yield [file.name, *("fails" if "error" in one else "" for one in rounds[0]), "", ""]
            continue
        finished = ["amounts" in answer for answer in rounds[0]]
        rounds += [[ask(*job) for ask in sides] for _ in range(1, options.rounds * all(finished))]
        kind = "clock" if options.cold else "processor"
        new, old = np.median([[answer[kind] for answer in pair] for pair in rounds], axis=0)
        ours, theirs = ("" if done else "over " for done in finished)
        gain = theirs + figure(old / new) if finished[0] else ""
        gap = f"{disagreement(*(a['amounts'] for a in rounds[0])):.0e}" if all(finished) else ""
        yield [file.name, ours + figure(new), theirs + figure(old), gain, gap]


def main() -> None:
    from published import FOLDERS  # not at the top: the other environment may lack what it imports

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="models, or folders of them")
    parser.add_argument("--environment", type=Path, required=True, help="with another gillswarm")
    parser.add_argument("--cold", action="store_true", help="as on a machine's very first call")
    parser.add_argument("--limit", type=int, default=120, help="seconds for one call")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    if not options.paths:
        if not (root := os.environ.get("GILLSWARM_TEST_DATA")):
            parser.error("Name a folder of models, or set GILLSWARM_TEST_DATA.")
        options.paths = [Path(root, folder) for folder in FOLDERS]
    pythons = [sys.executable, options.environment / "bin" / "python"]
    if missing := [str(path) for path in (*options.paths, pythons[1]) if not path.exists()]:
        parser.error(f"There is no {', '.join(missing)}.")
    warnings.simplefilter("ignore")
    with ExitStack() as stack:
        sides = [cold(one) if options.cold else stack.enter_context(server(one)) for one in pythons]
        header = ["model", "seconds", "the other's", "gain", "largest disagreement"]
        print_table(header, rows(sides, options))


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
