"""Transitions that solve a differential equation over each row's interval."""

from .flow import AtTime, Flow
from .linear import LinearFlow

__all__ = ["AtTime", "Flow", "LinearFlow"]
