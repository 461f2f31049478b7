"""Dynamical mean-field theory, for any impurity solver."""

from .averaging import AveragedLoop
from .loop import DmftLoop

__all__ = ["AveragedLoop", "DmftLoop"]
