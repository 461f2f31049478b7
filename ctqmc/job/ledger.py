"""What a run has been asked for and how far it has come, over all its restarts. All ranks hold the same ledger."""

from __future__ import annotations

from dataclasses import asdict, dataclass

from ..parallel import World
from ..postproc.arrays import Records
from ..qmc.tracks import Track


@dataclass
class Ledger:
    in_dmft: bool
    earlier_seconds: float = 0.0  # of wall time, before this process
    steps_asked: int = 0  # per rank, by the latest request; 0 in a run by time
    steps_owed: bool = False  # whether that request was cut short; its result has not been written then

    def records(self, elapsed: float) -> Records:
        return {**asdict(self), "earlier_seconds": self.earlier_seconds + elapsed}

    def ask_for(self, steps: int | None, track: Track, world: World) -> None:
        """Repeating a request that was cut short completes it. Any other one adds to what is there."""
        left = world.broadcast(track.target - track.steps)
        if steps is None:
            track.target = 0
        elif not (self.steps_owed and steps == self.steps_asked):
            # Sampling goes on to the end of a block. Counting from the last target makes N + N the same as 2 N.
            track.target = (min(track.target, track.steps) or track.steps) + steps
        elif not track.target:
            track.target = track.steps + max(left, 0)
        self.steps_asked, self.steps_owed = steps or 0, steps is not None
