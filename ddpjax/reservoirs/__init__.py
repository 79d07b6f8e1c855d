"""River systems from model files: load one, solve it, and read the plan."""

from ..tables.errors import ModelError
from . import physics
from .answers import (
    Backtest,
    Ensemble,
    FirmYield,
    Hedge,
    Plan,
    Policy,
    Simulation,
    Sweep,
    load_policy,
)
from .catalogue import bundled
from .model import Model, ModelWarning, load, solve_traces
from .results.reading import read_results
from .system.river import Step

__all__ = [
    "Backtest",
    "Ensemble",
    "FirmYield",
    "Hedge",
    "Model",
    "ModelError",
    "ModelWarning",
    "Plan",
    "Policy",
    "Simulation",
    "Step",
    "Sweep",
    "bundled",
    "load",
    "load_policy",
    "physics",
    "read_results",
    "solve_traces",
]
