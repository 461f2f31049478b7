"""What every row is given."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from .comctqmc import ComCtqmc
from .peer import Peer

# Fewer runs than this leave nothing to jackknife.
MIN_SEEDS = 3


@dataclass(frozen=True)
class Effort:
    peer: Peer | None
    comctqmc: ComCtqmc | None  # for the row `shells`
    seconds_given: float | None
    seeds_given: int | None
    drift_steps: int
    figure: Path | None
    cores: int  # how many the benchmarks may use

    def seconds(self, default: float) -> float:
        """The CPU time of one run."""
        return self.seconds_given or default

    def seeds(self, default: int) -> int:
        return self.seeds_given or default
