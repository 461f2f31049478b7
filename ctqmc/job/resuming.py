"""What a resumed run that is asked for more has to do, besides sampling on."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

from ..dmft import AveragedLoop
from ..qmc.tuning import Tuner

# What is added, over what there is, from which on samples are dropped. Those with a poor tuning or without the noise
# of the loop are then a quarter of all at most. Those on a bath that is not the lattice's are worth far less.
FAR_LONGER, LONG_ENOUGH_TO_CONVERGE = 3.0, 0.25


class Action(Enum):
    GO_ON = auto()
    AVERAGE_MORE = auto()  # the measurement pauses for another round of sweeps, and keeps its samples
    START_OVER = auto()  # without the samples, but with the walkers, their weights and the DMFT loop


class Resumption(NamedTuple):
    action: Action
    message: str = ""


def resumption(tuners: list[Tuner], loop: AveragedLoop | None, growth: float, *, pays_for_sweeps: bool) -> Resumption:
    """For a run that is past DMFT. `growth` is the length that is added, over that which there is."""
    if loop and not loop.has_mean and not loop.converged:
        if loop.is_at_limit:
            mend = "Raise [dmft] iterations to let it go on"
        elif growth < LONG_ENOUGH_TO_CONVERGE:
            mend = f"It goes on if at least {LONG_ENOUGH_TO_CONVERGE:.0%} is added to the length of the run"
        else:
            return Resumption(Action.START_OVER, "DMFT goes on, and the samples on its unconverged bath are dropped")
        return Resumption(Action.GO_ON, f"warning: DMFT has not converged, and this run only samples its bath. {mend}")
    was_cut_short = any(
        tuner.state.frozen and not (tuner.state.settled and tuner.state.steps >= tuner.warmup_steps) for tuner in tuners
    )
    if was_cut_short and growth >= FAR_LONGER:
        return Resumption(Action.START_OVER, "tuning was cut short, so it goes on, and the few samples are dropped")
    if loop and not loop.has_mean and loop.can_average:
        if growth >= FAR_LONGER:
            return Resumption(Action.START_OVER, "the samples lack the noise of the DMFT loop, and are dropped")
        return Resumption(
            Action.GO_ON,
            "warning: the errors of this run hold at its final bath, and leave out the noise of the DMFT loop. "
            f"To include it, add at least {FAR_LONGER:g} times the length of the run, or start afresh",
        )
    return Resumption(Action.AVERAGE_MORE if loop and loop.has_mean and pays_for_sweeps else Action.GO_ON)
