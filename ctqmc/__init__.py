"""The two-particle vertex of a multi-orbital Anderson impurity.

result = ctqmc.load("out.h5")
f = result.vertex((0, 0, 1, 1), n[:, None], n[None, :], 15)
f.value, f.error
"""

import importlib
from typing import TYPE_CHECKING

from .version import VERSION as __version__

if TYPE_CHECKING:
    from .case import InputWarning
    from .dmft.occupations import band_occupations
    from .job.run import run
    from .job.solver import Solver
    from .lattice.dga import ladder_dga
    from .lattice.momentum import LatticeWarning, lattice_susceptibility
    from .postproc import Estimate, InputError, NotMeasuredError, Result, load
    from .postproc.ladder.bethe_salpeter import DivergenceWarning
    from .postproc.ladder.parquet import fully_irreducible_vertex, irreducible_vertex, reducible_vertex

__all__ = [
    "DivergenceWarning",
    "Estimate",
    "InputError",
    "InputWarning",
    "LatticeWarning",
    "NotMeasuredError",
    "Result",
    "Solver",
    "__version__",
    "band_occupations",
    "fully_irreducible_vertex",
    "irreducible_vertex",
    "ladder_dga",
    "lattice_susceptibility",
    "load",
    "reducible_vertex",
    "run",
]

# Reading a result should not pay for loading the solver, and the command limits threads before NumPy is loaded.
_LOADED_ON_USE = {
    **dict.fromkeys(["Estimate", "InputError", "NotMeasuredError", "Result", "load"], ".postproc"),
    "run": ".job.run",
    "Solver": ".job.solver",
    "InputWarning": ".case.remarks",
    "band_occupations": ".dmft.occupations",
    "ladder_dga": ".lattice.dga",
    **dict.fromkeys(["lattice_susceptibility", "LatticeWarning"], ".lattice.momentum"),
    **dict.fromkeys(["irreducible_vertex", "reducible_vertex", "fully_irreducible_vertex"], ".postproc.ladder.parquet"),
    "DivergenceWarning": ".postproc.ladder.bethe_salpeter",
}


def __getattr__(name: str) -> object:
    if name == "postproc":
        return importlib.import_module(".postproc", __name__)
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module 'ctqmc' has no attribute '{name}'")
    return getattr(importlib.import_module(_LOADED_ON_USE[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
