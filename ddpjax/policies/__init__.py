"""Policies for a problem with noise: a value function for each step, and a one-step solve."""

from .policy import ValuePolicy
from .step import Decision
from .trainer import Progress
from .training import train_policy
from .value import ValueFunction

__all__ = ["Decision", "Progress", "ValueFunction", "ValuePolicy", "train_policy"]
