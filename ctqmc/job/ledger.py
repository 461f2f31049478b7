"""What a run has been asked for and how far it has come, over all its restarts. All ranks hold the same ledger."""

from __future__ import annotations

from dataclasses import asdict, dataclass

from ..postproc.arrays import Records
from ..qmc.tracks import Track


@dataclass
class Ledger:
    in_dmft: bool
    earlier_seconds: float = 0.0  # of wall time, before this process
    phase_started: float = 0.0  # the present tuning or sampling, in seconds of all jobs together
    retries: int = 0  # how often the present DMFT iteration was found to have too few samples
    steps_asked: int = 0  # per rank, by the latest request; 0 in a run by time
    steps_owed: bool = False  # whether the result of that request is still to be written

    def records(self, elapsed: float) -> Records:
        return {**asdict(self), "earlier_seconds": self.earlier_seconds + elapsed}

    def start_phase(self, elapsed: float) -> None:
        self.phase_started = self.earlier_seconds + elapsed

    def ask_for(self, steps: int | None, tracks: list[Track], ranks: int) -> None:
        """Set the targets. Repeating a request that was cut short completes it; any other adds to what is there."""
        repeated = self.steps_owed and steps == self.steps_asked
        left = max([0, *(track.target - track.steps for track in tracks)])
        for index, track in enumerate(tracks):
            if steps is None or index >= ranks:
                track.target = 0
            elif not repeated:
                # Sampling goes on to the end of a block. Counting from the last target makes N + N the same as 2 N.
                track.target = (min(track.target, track.steps) or track.steps) + steps
            elif not track.target:
                track.target = track.steps + left
        self.steps_asked, self.steps_owed = steps or 0, steps is not None
