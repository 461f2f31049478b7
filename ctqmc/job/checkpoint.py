"""Checkpoint files: a NumPy archive of plain arrays, followed by a checksum of all of it.

The checksum is verified before any parser sees the bytes. The last checkpoint stays as `.previous`.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, NotRequired, TypedDict, cast

import numpy as np

from ..postproc.base.arrays import Array, Tree
from ..postproc.base.atomic import remove_scraps, written_whole
from ..postproc.base.errors import InputError
from ..postproc.base.stored import from_record, to_record
from ..postproc.data.records import DmftRecord, ModelRecord
from ..qmc.tempering import Tempering
from ..qmc.tuning import TunerState
from ..qmc.walker_state import WalkerState, walker_records, walkers_from_records
from .run_progress import RunProgress

FORMAT_VERSION = 5
_SEAL = b"ctqmc-checkpoint"
_SEAL_LENGTH = len(_SEAL) + 4
_GROUP = "/"


class _ProblemRecord(TypedDict):
    model: ModelRecord
    rotation: NotRequired[Array | None]
    shift: NotRequired[Array | None]
    removes_lines: NotRequired[bool]  # from version 2 on; a run that began without goes on without
    has_old_layout: NotRequired[bool]  # true where it is missing
    core_factor: NotRequired[int]  # from version 4 on
    counts_in_any_basis: NotRequired[bool]  # from version 5 on
    tuner: Tree
    tempering: NotRequired[Tree | None]  # once the sectors have been surveyed


class _FileRecord(TypedDict):
    """The layout of the file. What is None is left out of it."""

    format_version: int
    identity: Tree
    ledger: Tree
    problem: _ProblemRecord
    tracks: Tree
    bins: NotRequired[Array | None]
    dmft: NotRequired[DmftRecord | None]
    averaging: NotRequired[Tree | None]  # from version 3 on, as are the next two
    paused: NotRequired[_FileRecord | None]
    others: NotRequired[dict[str, _FileRecord] | None]  # by the number of the impurity


@dataclass(eq=False)
class Checkpoint:
    identity: Tree  # what a resumed case must agree in
    progress: RunProgress
    model: ModelRecord  # the present impurity problem,
    rotation: Array | None  # and the rest of its `Setting`
    shift: Array | None
    removes_lines: bool
    has_old_layout: bool
    core_factor: int
    counts_in_any_basis: bool
    tuner: TunerState
    walkers: list[WalkerState]
    bins: Array | None  # None before the first sample
    dmft: DmftRecord | None
    averaging: Tree | None = None
    paused: Checkpoint | None = None  # the measurement, while DMFT has been taken up again
    others: list[Checkpoint] = field(default_factory=list)  # the further impurities of a cell

    @property
    def impurities(self) -> list[Checkpoint]:
        return [self, *self.others]


def _to_file(saved: Checkpoint) -> _FileRecord:
    return {
        "format_version": FORMAT_VERSION,
        "identity": saved.identity,
        "ledger": to_record(saved.progress),
        "problem": {
            "model": saved.model,
            "rotation": saved.rotation,
            "shift": saved.shift,
            "removes_lines": saved.removes_lines,
            "has_old_layout": saved.has_old_layout,
            "core_factor": saved.core_factor,
            "counts_in_any_basis": saved.counts_in_any_basis,
            "tuner": to_record(saved.tuner),
            "tempering": to_record(saved.tuner.tempering) if saved.tuner.tempering else None,
        },
        "tracks": walker_records(saved.walkers),
        "bins": saved.bins,
        "dmft": saved.dmft,
        "averaging": saved.averaging,
        "paused": _to_file(saved.paused) if saved.paused else None,
        "others": {str(index): _to_file(other) for index, other in enumerate(saved.others, 1)} or None,
    }


def _from_file(record: _FileRecord) -> Checkpoint:
    problem, ledger, paused = record["problem"], record["ledger"], record.get("paused")
    others = record.get("others") or {}
    tempering = from_record(Tempering, surveyed) if (surveyed := problem.get("tempering")) else None
    if record["format_version"] < 3:
        ledger = {"loop_opened": 0.0, "averaging_started": 0.0, "planned_end": 0.0, **ledger}
    # An older run keeps the shares that it has, and so still repeats.
    tuner = problem["tuner"] if record["format_version"] >= 4 else {"is_balanced": True, **problem["tuner"]}
    return Checkpoint(
        identity=record["identity"],
        progress=from_record(RunProgress, ledger),
        model=problem["model"],
        rotation=problem.get("rotation"),
        shift=problem.get("shift"),
        removes_lines=problem.get("removes_lines", False),
        has_old_layout=problem.get("has_old_layout", True),
        core_factor=problem.get("core_factor", 1),
        counts_in_any_basis=problem.get("counts_in_any_basis", False),
        tuner=replace(from_record(TunerState, tuner), tempering=tempering),
        walkers=walkers_from_records(record["tracks"]),
        bins=record.get("bins"),
        dmft=record.get("dmft"),
        averaging=record.get("averaging"),
        paused=_from_file(paused) if paused else None,
        others=[_from_file(others[key]) for key in sorted(others, key=int)],
    )


class Checkpoints:
    def __init__(self, output: Path) -> None:
        self.current = output.with_name(output.name + ".checkpoint")
        self._previous = output.with_name(output.name + ".checkpoint.previous")
        self._current_is_damaged = False

    def exist(self) -> bool:
        return self.current.exists() or self._previous.exists()

    def remove(self) -> None:
        for path in (self._previous, self.current):
            path.unlink(missing_ok=True)

    def remove_scraps(self) -> None:
        remove_scraps(self.current)
        # Releases that wrote format 1 had this name for an unfinished checkpoint.
        self.current.with_name(self.current.name + ".partial").unlink(missing_ok=True)

    def write(self, saved: Checkpoint) -> None:
        mend = (
            "The last checkpoint is intact: free" if self.exist() else "Free"
        ) + " some space, then run with --resume"
        previous = None if self._current_is_damaged else self._previous
        with written_whole(self.current, keep_old_as=previous, mend=mend) as partial, partial.open("w+b") as file:
            np.savez(file, **dict(_flatten(_to_file(saved))))
            file.write(_SEAL + _checksum(file, file.seek(0, os.SEEK_END)))
        self._current_is_damaged = False

    def read(self, warn: Callable[[str], None]) -> Checkpoint | None:
        """The newest whole checkpoint; None where there has never been one."""
        if not self.exist():
            return None
        # A job that is still running has no current file for a moment, between two renames. Hence the second try.
        path, records = self.current, _read_if_whole(self.current)
        was_there = path.exists()
        if (records := records or _read_if_whole(path)) is None:
            path, records = self._previous, _read_if_whole(self._previous)
            if records is None:
                raise InputError(
                    f"{self.current} is damaged, and there is no whole one before it. "
                    "To start afresh, run with --overwrite in place of --resume"
                )
            if was_there:
                self._current_is_damaged = True
                warn(f"{self.current} is damaged; going on from the checkpoint before it")
        if records["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer ctqmc. Upgrade to go on from it")
        return _from_file(records)


def _checksum(file: BinaryIO, length: int) -> bytes:
    file.seek(0)
    value = 0
    while length > 0 and (block := file.read(min(length, 1 << 22))):
        value, length = zlib.crc32(block, value), length - len(block)
    return value.to_bytes(4, "little")


def _read_if_whole(path: Path) -> _FileRecord | None:
    try:
        with path.open("rb") as file:
            if _SEAL + _checksum(file, path.stat().st_size - _SEAL_LENGTH) != file.read():
                return None
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return cast(_FileRecord, _unflatten({key: archive[key] for key in archive.files}))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def _flatten(records: Tree, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in records.items():
        if isinstance(value, dict):
            yield prefix + name + _GROUP + "_", np.zeros(0)  # so that an empty group comes back too
            yield from _flatten(value, prefix + name + _GROUP)
        elif value is not None:
            yield prefix + name, np.asarray(value)


def _unflatten(arrays: dict[str, Array]) -> Tree:
    records: dict[str, object] = {}
    for key, array in arrays.items():
        *groups, name = key.split(_GROUP)
        target = records
        for group in groups:
            target = cast(dict[str, object], target.setdefault(group, {}))
        if name != "_":
            target[name] = array.item() if array.ndim == 0 else array
    return records
