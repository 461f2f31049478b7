"""Exact diagonalization of an impurity with a discrete bath."""

from .solver import solve

__all__ = ["solve"]
