"""How the ranks agree to stop or to write a checkpoint, without waiting for one another."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import NamedTuple

from ..parallel import World
from ..postproc.arrays import Array

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


class Verdict(NamedTuple):
    """The same on all ranks."""

    signal: int  # that some rank has received, or 0
    checkpoint_due: bool
    anyone_busy: bool
    elapsed: float  # by rank 0's clock


class Pacer:
    def __init__(self, world: World, started: float, checkpoint_interval: float) -> None:
        """`started` is the time of day at which the job began."""
        self._world, self._interval = world, checkpoint_interval
        self._origin = time.monotonic() - world.broadcast(time.time() - started)
        self._last_checkpoint = self.elapsed
        self._signal = 0
        self._vote: Callable[[], Array | None] | None = None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._origin

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(number: int, _: FrameType | None) -> None:
            self._signal = number

        caught = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, note) for number in caught}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def checkpoint_written(self) -> None:
        self._last_checkpoint = self.elapsed

    def poll(self, *, busy: bool) -> Verdict | None:
        """Cast a vote unless one is out. A verdict comes once every rank has voted; until then, carry on."""
        if self._vote is None:
            root = self._world.is_root
            due = root and self.elapsed - self._last_checkpoint >= self._interval
            self._vote = self._world.start_maximum([self._signal, due, busy, root * self.elapsed])
        if (votes := self._vote()) is None:
            return None
        self._vote = None
        return Verdict(int(votes[0]), bool(votes[1]), bool(votes[2]), float(votes[3]))

    def agree(self) -> Verdict:
        while (verdict := self.poll(busy=False)) is None:
            time.sleep(1e-4)
        return verdict
