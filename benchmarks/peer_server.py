"""Runs one peer on one model, in the peers' environment. peers.py starts it.

It reads the model as a line of JSON. Then, for each number n that it reads, it simulates n
trajectories with 101 outputs, and answers with the seconds taken and each one's state at the
middle and the end.
"""

import json
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

OUTPUTS = 101
Model = dict[str, Any]
Run = Callable[[int, int], Any]  # (n, seed) -> (trajectory, time, species)


def rebop(model: Model, sparse: bool = False) -> Run:
    """The Rust object behind the public class, which saves building a Dataset for each run."""
    import rebop

    outer = rebop.Gillespie()
    for reactants, products, law in model["reactions"]:
        outer.add_reaction(law, reactants, products)
    core, names = outer.gillespie, list(model["counts"])
    core.set_init(model["counts"])

    def run(n: int, seed: int) -> Any:
        paths = np.empty((n, len(names), OUTPUTS))
        for i in range(n):
            found = core.run(model["end"], OUTPUTS - 1, {}, seed=seed << 32 | i, sparse=sparse)[1]
            paths[i] = [found[name] for name in names]
        return paths.swapaxes(1, 2)

    return run


def bngsim(model: Model, network: bool = False) -> Run:
    import bngsim

    if network:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model.net").write_text(_as_network(model))
            loaded = bngsim.Model.from_net(model["file"] or Path(folder, "model.net"))
    else:
        loaded = bngsim.Model.from_sbml_string(model["sbml"])
    simulator = bngsim.Simulator(loaded, method="ssa")
    span = (0, model["end"])
    order = slice(None) if network else [loaded.species_names.index(n) for n in model["counts"]]
    return lambda n, seed: [
        np.asarray(r.species)[:, order]
        for r in simulator.run_replicates(n, span, OUTPUTS, seed=seed)
    ]


def _as_network(model: Model) -> str:
    number = {name: str(at) for at, name in enumerate(model["counts"], 1)}
    reactions = list(enumerate(model["reactions"], 1))
    lines = ["begin parameters", *(f"{j} k{j} {law}" for j, (_, _, law) in reactions)]
    lines += ["end parameters", "begin species"]
    lines += [f"{number[name]} {name}() {count}" for name, count in model["counts"].items()]
    lines += ["end species", "begin reactions"]
    for j, (*sides, _) in reactions:
        left, right = (",".join(map(number.__getitem__, side)) or "0" for side in sides)
        lines.append(f"{j} {left} {right} k{j}")
    return "\n".join([*lines, "end reactions\n"])


def roadrunner(model: Model) -> Run:
    import roadrunner

    runner = roadrunner.RoadRunner(model["sbml"])
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size = False
    runner.timeCourseSelections = list(model["counts"])

    def once() -> Any:
        runner.reset()
        return np.array(runner.simulate(0, model["end"], OUTPUTS))

    def run(n: int, seed: int) -> Any:
        runner.integrator.seed = seed
        return [once() for _ in range(n)]

    return run


def copasi(model: Model, method: str = "directMethod") -> Run:
    """Repeats run inside COPASI's scan task. It is unseeded, as a seed repeats one trajectory."""
    import basico
    import COPASI

    inner = basico.load_model_from_string(model["sbml"]).getModel()
    inner.setQuantityUnit("#", COPASI.CCore.Framework_Concentration)
    inner.setModelType(COPASI.CModel.ModelType_stochastic)
    for name, count in model["counts"].items():
        basico.set_species(name, exact=True, initial_particle_number=count)
    options = {"Max Internal Steps": 10**9} | ({"Epsilon": 0.03} if method == "tauleap" else {})
    basico.run_time_course(1e-9, 1, method=method, settings={"method": options})  # selects it
    course = {"Duration": model["end"], "StepNumber": OUTPUTS - 1, "TimeSeriesRequested": False}
    basico.set_task_settings(basico.T.TIME_COURSE, {"problem": course})

    def run(n: int, seed: int) -> Any:
        scan = {"subtask": basico.T.TIME_COURSE, "output_during_subtask": True}
        scan["scan_items"] = [{"type": "repeat", "num_steps": n}]
        table = basico.run_scan(settings=scan, output=[f"[{name}]" for name in model["counts"]])
        return table.dropna().to_numpy().reshape(n, OUTPUTS, -1)

    return run


def gillespy2(model: Model) -> Run:
    """Its C++ solver, which looks for SCons on PATH."""
    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)
    import gillespy2

    built, names = gillespy2.Model(name="model"), list(model["counts"])
    for name, count in model["counts"].items():
        built.add_species(gillespy2.Species(name, count, mode="discrete"))
    for j, (reactants, products, law) in enumerate(model["reactions"]):
        if not isinstance(law, str):
            less = (f"({name} - {reactants[:at].count(name)})" for at, name in enumerate(reactants))
            law = " * ".join([repr(law), *less]).replace(" - 0)", ")")
        sides = dict(Counter(reactants)), dict(Counter(products))
        law = law.replace("^", "**")
        built.add_reaction(gillespy2.Reaction(f"r{j}", *sides, propensity_function=law))
    built.timespan(np.linspace(0, model["end"], OUTPUTS))
    solver = gillespy2.SSACSolver(model=built)

    def run(n: int, seed: int) -> Any:
        results = solver.run(number_of_trajectories=n, seed=seed)
        return [np.column_stack([result[name] for name in names]) for result in results]

    return run


def serve(peer: str, options: str) -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # peers print
    run = globals()[peer](json.loads(sys.stdin.readline()), **json.loads(options))
    for seed, line in enumerate(sys.stdin, 1):
        began = time.perf_counter()
        paths = run(int(line), 1_000_003 * seed)
        took = time.perf_counter() - began
        print(json.dumps([took, np.asarray(paths)[:, [50, 100]].tolist()]), file=answers)


if __name__ == "__main__":
    serve(*sys.argv[1:])
