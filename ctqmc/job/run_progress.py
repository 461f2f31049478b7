"""What a run has been asked for and how far it has come, over all its restarts. All ranks hold the same."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from ..postproc.base.stored import Key
from ..qmc.walker_state import WalkerState


@dataclass
class RunProgress:
    in_dmft: Annotated[bool, Key("in_dmft")]
    earlier_seconds: Annotated[float, Key("earlier_seconds")] = 0.0  # of wall time, before this process
    phase_started: Annotated[float, Key("phase_started")] = (
        0.0  # the present tuning or sampling, in seconds of all jobs together
    )
    retries: Annotated[int, Key("retries")] = (
        0  # how often the present DMFT iteration was found to have too few samples
    )
    steps_asked: Annotated[int, Key("steps_asked")] = 0  # per rank, by the latest request; 0 in a run by time
    steps_owed: Annotated[bool, Key("steps_owed")] = False  # whether the result of that request is still to be written
    # These three are in seconds of all jobs together.
    loop_opened: Annotated[float, Key("loop_opened")] = 0.0  # when a resumed run last took up DMFT again
    averaging_started: Annotated[float, Key("averaging_started")] = 0.0
    planned_end: Annotated[float, Key("planned_end")] = 0.0  # of the last request by time

    def start_phase(self, elapsed: float) -> None:
        self.phase_started = self.earlier_seconds + elapsed

    def repeats(self, steps: int | None) -> bool:
        return self.steps_owed and steps == self.steps_asked

    def ask_for(self, steps: int | None, impurities: list[list[WalkerState]], ranks: int) -> None:
        """Set the targets. Repeating a request that was cut short completes it; any other adds to what is there."""
        for walker_states in impurities:
            _set_targets(walker_states, steps, ranks, repeated=self.repeats(steps))
        self.steps_asked, self.steps_owed = steps or 0, steps is not None


def _set_targets(walker_states: list[WalkerState], steps: int | None, ranks: int, *, repeated: bool) -> None:
    left = max([0, *(walker_state.target - walker_state.steps for walker_state in walker_states)])
    for index, walker_state in enumerate(walker_states):
        if steps is None or index >= ranks:
            walker_state.target = 0
        elif not repeated:
            # Sampling goes on to the end of a block. Counting from the last target makes N + N the same as 2 N.
            walker_state.target = (min(walker_state.target, walker_state.steps) or walker_state.steps) + steps
        elif not walker_state.target:
            walker_state.target = walker_state.steps + left
