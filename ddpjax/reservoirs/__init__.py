"""River systems from model files: load one, solve it, and read the plan."""

from . import physics
from .catalogue import bundled
from .errors import ModelError
from .model import Model, ModelWarning, load
from .network import Step
from .output import read_results
from .plan import Plan
from .traces import Ensemble, solve_traces

__all__ = [
    "Ensemble",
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
