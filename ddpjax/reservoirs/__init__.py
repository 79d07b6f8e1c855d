"""River systems from model files: load one, solve it, and read the plan."""

from . import physics
from .catalogue import bundled
from .errors import ModelError, ModelWarning
from .model import Model, load, solve_traces
from .plan import Backtest, Ensemble, Hedge, Plan
from .policy import Policy, Simulation, load_policy
from .results.reading import read_results
from .river import Step

__all__ = [
    "Backtest",
    "Ensemble",
    "Hedge",
    "Model",
    "ModelError",
    "ModelWarning",
    "Plan",
    "Policy",
    "Simulation",
    "Step",
    "bundled",
    "load",
    "load_policy",
    "physics",
    "read_results",
    "solve_traces",
]
