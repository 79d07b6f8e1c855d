"""Around the solver: integrators, reformulations, phases, simulation and closed loops."""

from .closed_loop import ClosedLoop, receding_horizon
from .controller import Controller
from .integrators import radau, runge_kutta
from .kinked_costs import with_absolute_cost, with_piecewise_linear_cost
from .phase import Phase, PhaseResult
from .phases import PhasedSolution, Phases
from .reformulations import with_control_change, with_running_cost
from .simulation import Policy, Trajectory, feedback_policy, simulate
from .soft_constraints import Penalty, with_soft_constraints

__all__ = [
    "ClosedLoop",
    "Controller",
    "Penalty",
    "Phase",
    "PhaseResult",
    "PhasedSolution",
    "Phases",
    "Policy",
    "Trajectory",
    "feedback_policy",
    "radau",
    "receding_horizon",
    "runge_kutta",
    "simulate",
    "with_absolute_cost",
    "with_control_change",
    "with_piecewise_linear_cost",
    "with_running_cost",
    "with_soft_constraints",
]
