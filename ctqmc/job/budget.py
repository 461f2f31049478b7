"""How long a run may go on."""

from __future__ import annotations

import math
from dataclasses import dataclass

DEFAULT_SECONDS = 60.0


@dataclass(frozen=True)
class Budget:
    """Times count from the start of this process."""

    steps: int | None  # per rank; the run is by time without them
    planned: float  # when the work that was asked for ends; later runs may have to finish it
    limit: float  # when this process must have ended

    @classmethod
    def of(cls, steps: int | None, time: float | None, total_left: float | None, slurm_end: float | None) -> Budget:
        # SLURM's clock is coarse, and the job script needs a moment after us.
        allowed = math.inf if slurm_end is None else slurm_end - min(60.0, 3 + 0.02 * slurm_end)
        asked = [seconds for seconds in (time, total_left) if seconds is not None]
        if not asked and steps is None:
            asked = [DEFAULT_SECONDS if slurm_end is None else allowed]
        limit = min([allowed, *asked])
        return cls(steps, math.inf if steps is not None else limit if total_left is None else total_left, limit)
