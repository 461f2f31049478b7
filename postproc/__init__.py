"""From correlators to kernel functions, vertex and susceptibilities, for the data of any solver."""

from .errors import InputError, NotMeasuredError
from .jackknife import Estimate
from .plain_arrays import from_arrays
from .result import Result
from .result_file import load, save

__all__ = ["Estimate", "InputError", "NotMeasuredError", "Result", "from_arrays", "load", "save"]
