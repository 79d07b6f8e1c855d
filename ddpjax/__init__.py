"""Constrained optimal control by differential dynamic programming in JAX."""

from ._version import __version__
from .methods.interior_point import InteriorPoint
from .problem import Problem
from .solution import Solution
from .solve import solve
from .status import SolveWarning, Status
