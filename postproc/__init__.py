"""From correlators to kernel functions, vertex and susceptibilities, for the data of any solver."""

from .errors import InputError, NotMeasuredError
from .jackknife import Estimate
from .result import Result
from .result_file import load

__all__ = ["Estimate", "InputError", "NotMeasuredError", "Result", "load"]
