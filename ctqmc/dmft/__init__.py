"""Dynamical mean-field theory, for any impurity solver."""

from .loop import DmftLoop

__all__ = ["DmftLoop"]
