"""Constrained optimal control by differential dynamic programming in JAX."""

from . import _startup  # noqa: F401 (It must come before JAX.)
from ._version import __version__
from .codegen.call import NativeCodeError
from .compiled_solver import CompiledSolver
from .control import (
    Controller,
    Penalty,
    Phase,
    Phases,
    feedback_policy,
    radau,
    receding_horizon,
    runge_kutta,
    simulate,
    with_absolute_cost,
    with_control_change,
    with_piecewise_linear_cost,
    with_running_cost,
    with_soft_constraints,
)
from .ensemble import solve_ensemble
from .methods.active_set import ActiveSet
from .methods.interior_point import InteriorPoint
from .numerics.curves import lookup_table
from .numerics.dense.box_qp import box_qp
from .policies import ValuePolicy, train_policy
from .problem import Problem
from .solution import Solution
from .solve import solve
from .status import SolveWarning, Status
from .tree import Tree

__all__ = [
    "ActiveSet",
    "CompiledSolver",
    "Controller",
    "InteriorPoint",
    "NativeCodeError",
    "Penalty",
    "Phase",
    "Phases",
    "Problem",
    "Solution",
    "SolveWarning",
    "Status",
    "Tree",
    "ValuePolicy",
    "__version__",
    "box_qp",
    "feedback_policy",
    "lookup_table",
    "radau",
    "receding_horizon",
    "runge_kutta",
    "simulate",
    "solve",
    "solve_ensemble",
    "train_policy",
    "with_absolute_cost",
    "with_control_change",
    "with_piecewise_linear_cost",
    "with_running_cost",
    "with_soft_constraints",
]
