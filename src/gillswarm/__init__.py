"""Huge ensembles of stochastic reaction networks, on CUDA GPUs and CPU SIMD lanes.

The names here are the whole public interface. Every module is private.
"""

from gillswarm._ensemble.crosscheck import crosscheck
from gillswarm._ensemble.estimate import estimate
from gillswarm._ensemble.simulate import plot_paths, simulate
from gillswarm._errors import (
    DeviceError,
    GillswarmError,
    GillswarmWarning,
    ModelError,
    SimulationError,
    StorageError,
)
from gillswarm._formats import load
from gillswarm._model.model import Model
from gillswarm._model.reaction import Event, Reaction
from gillswarm._plan.methods import BinomialTauLeaping, TauLeaping
from gillswarm._reference.master import MasterSolution, solve_master_equation
from gillswarm._reference.ode import solve_ode
from gillswarm._results.estimate import Estimate, open_estimate
from gillswarm._results.verdict import CrossCheck
from gillswarm._version import __version__

__all__ = [
    "BinomialTauLeaping",
    "CrossCheck",
    "DeviceError",
    "Estimate",
    "Event",
    "GillswarmError",
    "GillswarmWarning",
    "MasterSolution",
    "Model",
    "ModelError",
    "Reaction",
    "SimulationError",
    "StorageError",
    "TauLeaping",
    "__version__",
    "crosscheck",
    "estimate",
    "load",
    "open_estimate",
    "plot_paths",
    "simulate",
    "solve_master_equation",
    "solve_ode",
]
