"""What one iteration of the DMFT loop took in and gave out, as the result file keeps it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..postproc.base.arrays import Array
from ..postproc.base.stored import Key
from .blocks import Blocks

# A residual holds the noise of the output and that of the input, and is itself a noisy number.
QUIET_FACTOR = 2.5
SYMMETRY_SIGMAS = 5.0  # root mean square over the frequencies, which chance does not reach


@dataclass(frozen=True, eq=False)
class Iteration:
    """Functions of frequency are given at the loop's `frequencies`; self-energies end with their limit at infinity.

    Matrices are `Blocks`, and the flavors are those of all impurities.
    """

    mu: Annotated[float, Key("mu")]
    sigma_in: Annotated[Array, Key("sigma_in")]
    hybridization: Annotated[Array, Key("hybridization")]
    sigma: Annotated[Array, Key("sigma")]
    sigma_error: Annotated[Array, Key("sigma_error")]
    green: Annotated[Array, Key("green")]  # in the measured range only
    green_error: Annotated[Array, Key("green_error")]
    density: Annotated[Array, Key("density")]  # per flavor
    density_error: Annotated[Array, Key("density_error")]
    residual: Annotated[float, Key("residual")]  # the size of sigma - sigma_in at low frequency
    noise: Annotated[float, Key("noise")]  # the size of sigma_error, in the same norm
    step: Annotated[float, Key("step")]  # the size of the change from sigma_in to the next one
    density_residual: Annotated[Array, Key("density_residual")]  # per flavor, the impurity's density less the lattice's
    density_noise: Annotated[float, Key("density_noise")]  # the root mean square that noise alone would give it
    effort: Annotated[float, Key("effort")]
    # The largest difference between the bath asked for and the one solved.
    bath_misfit: Annotated[float, Key("bath_misfit")]

    @property
    def is_quiet(self) -> bool:
        """Whether the residual could be noise."""
        return bool(self.noise > 0 and self.residual <= QUIET_FACTOR * self.noise)

    def is_particle_hole_symmetric(self, symmetric_mu: float, blocks: Blocks) -> bool:
        """Whether mu is the one that the symmetry would ask for, and Re Tr G vanishes within its noise."""
        trace, error = (blocks.diagonal(array[:8]).sum(axis=1).real for array in (self.green, self.green_error))
        return self.mu == symmetric_mu and bool(np.linalg.norm(trace) <= SYMMETRY_SIGMAS * np.linalg.norm(error))

    @property
    def density_mismatch(self) -> float:
        """The density residual in units of its noise."""
        return float(np.sqrt(np.mean(self.density_residual**2)) / self.density_noise)
