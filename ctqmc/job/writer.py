"""What rank 0 writes at the start of a job, now and then while it runs, and at its end."""

from __future__ import annotations

from collections.abc import Callable

from ..postproc import Result
from ..postproc.base.errors import InputError, NotMeasuredError
from ..postproc.io import result_file
from ..qmc.sampler import BINS
from .display import Display
from .files import JobFiles
from .state import JobState

# A run that measured nothing in this time is quicker to repeat than to resume, so it leaves no files in the way.
_NOT_WORTH_KEEPING_SECONDS = 30.0


def nothing_measured(stopped_by: str) -> NotMeasuredError:
    return NotMeasuredError(f"the run was stopped by {stopped_by} before it had measured anything")


class Writer:
    """Once there are samples, each method follows a `gather`. Without `files`, the result is only kept."""

    def __init__(self, state: JobState, files: JobFiles | None, display: Display, elapsed: Callable[[], float]):
        self._state, self._files, self._display, self._elapsed = state, files, display, elapsed
        self.result: Result | None = None

    def write_start(self) -> None:
        if self._files:
            # Else a damaged checkpoint could fall back on that of the run which this one replaces.
            self._files.checkpoints.remove()
        self._write_checkpoint()

    def write_interim(self) -> None:
        self._write_checkpoint()
        if self._files and (correlators := self._state.correlators(self._elapsed(), complete=False)):
            result_file.save(correlators, self._files.output, readable=False)

    def write_end(self, stopped_by: str) -> None:
        # The checkpoint comes first, as a SIGKILL may follow any moment, or the disk fill up.
        self._write_checkpoint()
        if stopped_by:
            self._display.say(f"stopped by {stopped_by}" + "; --resume goes on from the checkpoint" * bool(self._files))
        if correlators := self._state.correlators(self._elapsed(), complete=not stopped_by):
            self.result = Result(correlators)
            if self._files:
                result_file.save(self.result, self._files.output)
        elif stopped_by:
            self._display.say("too little has been sampled for a result yet")
        else:
            raise self._too_short()

    def _write_checkpoint(self) -> None:
        if self._files:
            self._files.checkpoints.write(self._state.checkpoint(self._elapsed()))

    def _too_short(self) -> InputError:
        progress = self._state.progress
        problem, mend = "the time is too short", "Give more with --time"
        if progress.steps_asked:
            enough = max(
                BINS * max(sampler.shortest_chunk for sampler in self._state.samplers), 4 * progress.steps_asked
            )
            enough = round(3 * enough // 2, 1 - len(str(enough)))
            problem, mend = "there are too few steps", f"Give --steps {enough} or more"
        if self._files and not progress.earlier_seconds and self._elapsed() < _NOT_WORTH_KEEPING_SECONDS:
            self._files.checkpoints.remove()
        elif self._files:
            mend += ", and --resume to keep what is there"
        return InputError(f"{problem} to measure anything with an error bar. {mend}")
