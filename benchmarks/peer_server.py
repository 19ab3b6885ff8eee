"""Runs one peer on one model, in the peers' environment. peers.py starts it.

It reads the model as a line of JSON. Then, for each number n that it reads, it simulates n
trajectories with 101 outputs, and answers with the seconds taken and each one's state at the
middle and the end.

A line may also be [n, settings], for an adapter that takes settings with each run. The answer then
has the state at every output. With n = 0 it only answers, once the model is loaded and compiled.
"""

import json
import os
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

OUTPUTS = 101
Model = dict[str, Any]
Run = Callable[..., Any]  # (n, seed, **settings) -> (trajectory, time, species)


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


def roadrunner_sweep(model: Model) -> Run:
    """The ODE for each of the first n parameter sets. The settings are those of CVODE.

    It calls the method behind `simulate`, which saves a quarter of the time on a small model.
    """
    import roadrunner

    runner = roadrunner.RoadRunner(model["sbml"])
    runner.timeCourseSelections = list(model["counts"])
    runner.integrator.maximum_num_steps = 10**6
    inner, sets = runner.model, np.column_stack(list(model["sets"].values()))
    places = np.array([inner.getGlobalParameterIds().index(p) for p in model["sets"]], np.int32)
    course = roadrunner.SimulateOptions()
    course.start, course.duration, course.steps = 0, model["end"], OUTPUTS - 1

    def once(values: Any) -> Any:
        inner.reset()
        inner.setGlobalParameterValues(places, values)
        return np.array(runner._simulate(course))  # noqa: SLF001

    def run(n: int, seed: int, **settings: Any) -> Any:
        for name, value in settings.items():
            runner.integrator.setValue(name, value)
        try:
            return [once(values) for values in sets[:n]]
        except RuntimeError:  # CVODE gave up at this tolerance
            return np.full((n, OUTPUTS, len(model["counts"])), np.nan)

    return run


def copasi(model: Model, method: str = "directMethod", fast: Sequence[str] = ()) -> Run:
    """Repeats run inside COPASI's scan task. It is unseeded, as a seed repeats one trajectory.

    `fast` names the deterministic reactions for hybridODE45, which does not choose them itself.
    """
    import basico
    import COPASI

    sbml = _catalysts_as_modifiers(model["sbml"]) if "hybrid" in method else model["sbml"]
    loaded = basico.load_model_from_string(sbml)
    inner = loaded.getModel()
    inner.setQuantityUnit("#", COPASI.CCore.Framework_Concentration)
    inner.setModelType(COPASI.CModel.ModelType_stochastic)
    for name, count in model["counts"].items():
        basico.set_species(name, exact=True, initial_particle_number=count)
    options = {"Max Internal Steps": 10**9} | ({"Epsilon": 0.03} if method == "tauleap" else {})
    basico.run_time_course(1e-9, 1, method=method, settings={"method": options})  # selects it
    for reaction in (one for one in inner.getReactions() if one.getSBMLId() in fast):
        group = loaded.getTask(basico.T.TIME_COURSE).getMethod().getGroup("Deterministic Reactions")
        group.addParameter("Reaction", COPASI.CCopasiParameter.Type_CN)
        group.getParameter(group.size() - 1).setCNValue(reaction.getCN().getString())

    @lru_cache(maxsize=1)
    def set_course(outputs: int) -> None:
        course = {"Duration": model["end"], "StepNumber": outputs - 1, "TimeSeriesRequested": False}
        basico.set_task_settings(basico.T.TIME_COURSE, {"problem": course})

    def run(n: int, seed: int, outputs: int = OUTPUTS) -> Any:
        set_course(outputs)
        scan = {"subtask": basico.T.TIME_COURSE, "output_during_subtask": True}
        scan["scan_items"] = [{"type": "repeat", "num_steps": n}]
        table = basico.run_scan(settings=scan, output=[f"[{name}]" for name in model["counts"]])
        return table.dropna().to_numpy().reshape(n, outputs, -1)

    return run


def _catalysts_as_modifiers(sbml: str) -> str:
    """COPASI's hybrid methods keep a reaction discrete if it lists a scarce catalyst."""
    import libsbml

    document = libsbml.readSBMLFromString(sbml)
    for reaction in document.getModel().getListOfReactions():
        taken, made = (
            {(one.getSpecies(), one.getStoichiometry()) for one in side}
            for side in (reaction.getListOfReactants(), reaction.getListOfProducts())
        )
        for name, _ in taken & made:
            reaction.removeReactant(name)
            reaction.removeProduct(name)
            reaction.createModifier().setSpecies(name)
    return libsbml.writeSBMLToString(document)


def gillespy2(model: Model, solver: str = "SSACSolver") -> Run:
    """Its C++ solvers look for SCons on PATH. A run's `timeout` ends the program they start."""
    os.environ["PATH"] += os.pathsep + os.path.dirname(sys.executable)
    import gillespy2

    built, names = gillespy2.Model(name="model"), list(model["counts"])
    hybrid = "Hybrid" in solver
    for name, count in model["counts"].items():
        built.add_species(gillespy2.Species(name, count, mode="dynamic" if hybrid else "discrete"))
    for j, (reactants, products, law) in enumerate(model["reactions"]):
        if not isinstance(law, str):
            less = (f"({name} - {reactants[:at].count(name)})" for at, name in enumerate(reactants))
            law = " * ".join([repr(law), *less]).replace(" - 0)", ")")
        taken, made = Counter(reactants), Counter(products)
        # A hybrid solver keeps a reaction discrete if it lists a scarce catalyst.
        sides = map(dict, (taken - made, made - taken) if hybrid else (taken, made))
        law = law.replace("^", "**")
        built.add_reaction(gillespy2.Reaction(f"r{j}", *sides, propensity_function=law))
    built.timespan(np.linspace(0, model["end"], OUTPUTS))
    ready = getattr(gillespy2, solver)(model=built)

    def run(n: int, seed: int, outputs: int = OUTPUTS, **limits: int) -> Any:
        ready.model.timespan(np.linspace(0, model["end"], outputs))
        results = ready.run(number_of_trajectories=n, seed=seed, **limits)
        if results[0].rc:
            sys.exit(f"{solver} ran out of time.")
        return [np.column_stack([result[name] for name in names]) for result in results]

    return run


def serve(peer: str, options: str) -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # peers print
    run = globals()[peer](json.loads(sys.stdin.readline()), **json.loads(options))
    for seed, line in enumerate(sys.stdin, 1):
        request = json.loads(line)
        n, settings = request if isinstance(request, list) else (request, {})
        began = time.perf_counter()
        paths = run(n, 1_000_003 * seed, **settings) if n else np.empty((0, OUTPUTS))
        took = time.perf_counter() - began
        states = np.asarray(paths)[:, slice(None) if settings else [50, 100]]
        print(json.dumps([took, states.tolist()]), file=answers)


if __name__ == "__main__":
    serve(*sys.argv[1:])
