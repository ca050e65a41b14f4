"""Open quantum system dynamics for time-dependent Hamiltonians.

The names here are the whole public API. Each is imported on first use, so that the command line
starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hoqst_hpc.analysis.bath_plot import plot_bath as plot_bath
    from hoqst_hpc.analysis.plot import plot as plot
    from hoqst_hpc.analysis.rate import initial_rate as initial_rate
    from hoqst_hpc.analysis.states import fidelity as fidelity
    from hoqst_hpc.analysis.states import negativity as negativity
    from hoqst_hpc.analysis.states import partial_trace as partial_trace
    from hoqst_hpc.analysis.states import purity as purity
    from hoqst_hpc.analysis.time_to_solution import time_to_solution as time_to_solution
    from hoqst_hpc.baths.correlated import CorrelatedBath as CorrelatedBath
    from hoqst_hpc.baths.custom import CustomBath as CustomBath
    from hoqst_hpc.baths.fluctuators import Fluctuators as Fluctuators
    from hoqst_hpc.baths.hybrid import HybridOhmic as HybridOhmic
    from hoqst_hpc.baths.lindblad import Lindblad as Lindblad
    from hoqst_hpc.baths.ohmic import Ohmic as Ohmic
    from hoqst_hpc.baths.super_ohmic import SuperOhmic as SuperOhmic
    from hoqst_hpc.baths.timescales import timescales as timescales
    from hoqst_hpc.equations.validity import validity as validity
    from hoqst_hpc.errors import HoqstError as HoqstError
    from hoqst_hpc.errors import HoqstWarning as HoqstWarning
    from hoqst_hpc.errors import InputError as InputError
    from hoqst_hpc.errors import RunError as RunError
    from hoqst_hpc.errors import SolverError as SolverError
    from hoqst_hpc.model.anneal import anneal_stages as anneal_stages
    from hoqst_hpc.model.ising import Ising as Ising
    from hoqst_hpc.model.model import Model as Model
    from hoqst_hpc.model.noise import Noise as Noise
    from hoqst_hpc.model.observables import Distribution as Distribution
    from hoqst_hpc.model.observables import Expectation as Expectation
    from hoqst_hpc.model.observables import Level as Level
    from hoqst_hpc.model.observables import Population as Population
    from hoqst_hpc.model.observables import Probability as Probability
    from hoqst_hpc.model.schedule import Schedule as Schedule
    from hoqst_hpc.model.stages import Stage as Stage
    from hoqst_hpc.solvers.adiabatic_frame import adiabatic_frame as adiabatic_frame
    from hoqst_hpc.solvers.instantaneous import gibbs_state as gibbs_state
    from hoqst_hpc.solvers.instantaneous import minimum_gap as minimum_gap
    from hoqst_hpc.solvers.instantaneous import spectrum as spectrum
    from hoqst_hpc.solvers.propagator import propagator as propagator
    from hoqst_hpc.solvers.solve import solve as solve
    from hoqst_hpc.store.reading import open_store as open_store
    from hoqst_hpc.sweeps.sweep import sweep as sweep
    from hoqst_hpc.workflow.ising_file import read_ising as read_ising
    from hoqst_hpc.workflow.schedule_file import read_schedule as read_schedule

_MODULES = {
    "plot_bath": "analysis.bath_plot",
    "plot": "analysis.plot",
    "initial_rate": "analysis.rate",
    "fidelity": "analysis.states",
    "negativity": "analysis.states",
    "partial_trace": "analysis.states",
    "purity": "analysis.states",
    "time_to_solution": "analysis.time_to_solution",
    "CorrelatedBath": "baths.correlated",
    "CustomBath": "baths.custom",
    "Fluctuators": "baths.fluctuators",
    "HybridOhmic": "baths.hybrid",
    "Lindblad": "baths.lindblad",
    "Ohmic": "baths.ohmic",
    "SuperOhmic": "baths.super_ohmic",
    "timescales": "baths.timescales",
    "validity": "equations.validity",
    "HoqstError": "errors",
    "HoqstWarning": "errors",
    "InputError": "errors",
    "RunError": "errors",
    "SolverError": "errors",
    "anneal_stages": "model.anneal",
    "Ising": "model.ising",
    "Model": "model.model",
    "Noise": "model.noise",
    "Distribution": "model.observables",
    "Expectation": "model.observables",
    "Level": "model.observables",
    "Population": "model.observables",
    "Probability": "model.observables",
    "Schedule": "model.schedule",
    "Stage": "model.stages",
    "adiabatic_frame": "solvers.adiabatic_frame",
    "gibbs_state": "solvers.instantaneous",
    "minimum_gap": "solvers.instantaneous",
    "spectrum": "solvers.instantaneous",
    "propagator": "solvers.propagator",
    "solve": "solvers.solve",
    "open_store": "store.reading",
    "sweep": "sweeps.sweep",
    "read_ising": "workflow.ising_file",
    "read_schedule": "workflow.schedule_file",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("hoqst-hpc")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return __all__
