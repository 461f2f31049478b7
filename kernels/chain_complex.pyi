from collections.abc import Callable

import numpy as np

from . import walker
from .problem import Problem

Walker: Callable[[Problem, np.random.BitGenerator], walker.Walker]
