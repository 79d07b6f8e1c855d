"""River systems from model files: load one, solve it, and read the plan."""

from . import physics
from .catalogue import bundled
from .errors import ModelError, ModelWarning
from .model import Model, load, solve_traces
from .plan import Backtest, Ensemble, Hedge, Plan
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
    "Step",
    "bundled",
    "load",
    "physics",
    "read_results",
    "solve_traces",
]
