"""What rank 0 writes at the start of a job, now and then while it runs, and at its end."""

from __future__ import annotations

from collections.abc import Callable

from ..postproc import Result, result_file
from ..postproc.errors import InputError
from ..qmc.sampler import BINS
from .files import JobFiles
from .progress import Progress
from .state import JobState

# A run that measured nothing in this time is quicker to repeat than to resume, so it leaves no files in the way.
_NOT_WORTH_KEEPING_SECONDS = 30.0


class Writer:
    """Once there are samples, each method follows a `gather`. Without `files`, the result is only kept."""

    def __init__(self, state: JobState, files: JobFiles | None, progress: Progress, elapsed: Callable[[], float]):
        self._state, self._files, self._progress, self._elapsed = state, files, progress, elapsed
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
            self._progress.say(
                f"stopped by {stopped_by}" + "; --resume goes on from the checkpoint" * bool(self._files)
            )
        if correlators := self._state.correlators(self._elapsed(), complete=not stopped_by):
            self.result = Result(correlators)
            if self._files:
                result_file.save(self.result, self._files.output)
        elif stopped_by:
            self._progress.say("too little has been sampled for a result yet")
        else:
            raise self._too_short()

    def _write_checkpoint(self) -> None:
        if self._files:
            self._files.checkpoints.write(self._state.records(self._elapsed()))

    def _too_short(self) -> InputError:
        ledger = self._state.ledger
        problem, mend = "the time is too short", "Give more with --time"
        if ledger.steps_asked:
            enough = max(BINS * self._state.sampler.shortest_chunk, 4 * ledger.steps_asked)
            enough = round(3 * enough // 2, 1 - len(str(enough)))
            problem, mend = "there are too few steps", f"Give --steps {enough} or more"
        if self._files and not ledger.earlier_seconds and self._elapsed() < _NOT_WORTH_KEEPING_SECONDS:
            self._files.checkpoints.remove()
        elif self._files:
            mend += ", and --resume to keep what is there"
        return InputError(f"{problem} to measure anything with an error bar. {mend}")
