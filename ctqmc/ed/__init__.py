"""Exact diagonalization of an impurity with a discrete bath."""

from .driver import run
from .solver import solve

__all__ = ["run", "solve"]
