"""Checkpoint files: a NumPy archive of plain arrays, followed by a checksum of all of it.

The checksum is verified before any parser sees the bytes. The last checkpoint stays as `.previous`.
"""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..postproc.arrays import Records
from ..postproc.errors import InputError

FORMAT_VERSION = 1
_SEAL = b"ctqmc-checkpoint"
_SEAL_LENGTH = len(_SEAL) + 4
_GROUP = "/"


class Checkpoints:
    def __init__(self, output: Path) -> None:
        self.current = output.with_name(output.name + ".checkpoint")
        self._previous = output.with_name(output.name + ".checkpoint.previous")
        self._partial = output.with_name(output.name + ".checkpoint.partial")
        self._current_is_damaged = False

    def exist(self) -> bool:
        return self.current.exists() or self._previous.exists()

    def remove(self) -> None:
        for path in (self._previous, self.current, self._partial):
            path.unlink(missing_ok=True)

    def write(self, records: Records) -> None:
        try:
            with self._partial.open("w+b") as file:
                np.savez(file, **dict(_flatten({"format_version": FORMAT_VERSION, **records})))
                checksum = _checksum(file, file.seek(0, os.SEEK_END))
                file.write(_SEAL + checksum)
                file.flush()
                os.fsync(file.fileno())
            if self.current.exists() and not self._current_is_damaged:
                self.current.replace(self._previous)
            self._partial.replace(self.current)
            self._current_is_damaged = False
        except OSError as error:
            with suppress(OSError):
                self._partial.unlink()
            kept = "The last checkpoint is intact: free" if self.exist() else "Free"
            raise InputError(
                f"{self.current}: cannot be written ({error.strerror}). {kept} some space, then run with --resume"
            ) from None

    def read(self, warn: Callable[[str], None]) -> Records | None:
        """The newest whole checkpoint; None where there has never been one."""
        if not self.exist():
            return None
        for path in (self.current, self._previous):
            if (records := _read_if_whole(path)) is None:
                continue
            if path != self.current and self.current.exists():
                self._current_is_damaged = True
                warn(f"{self.current} is damaged; going on from the checkpoint before it")
            if records["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer ctqmc. Upgrade to go on from it")
            return records
        raise InputError(
            f"{self.current} is damaged, and there is no whole one before it. "
            "To start afresh, run with --overwrite in place of --resume"
        )


def _checksum(file: BinaryIO, length: int) -> bytes:
    file.seek(0)
    value = 0
    while length > 0 and (block := file.read(min(length, 1 << 22))):
        value, length = zlib.crc32(block, value), length - len(block)
    return value.to_bytes(4, "little")


def _read_if_whole(path: Path) -> Records | None:
    try:
        with path.open("rb") as file:
            if _SEAL + _checksum(file, path.stat().st_size - _SEAL_LENGTH) != file.read():
                return None
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return _unflatten({key: archive[key] for key in archive.files})
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from None


def _flatten(records: Records, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in records.items():
        if isinstance(value, dict):
            yield prefix + name + _GROUP + "_", np.zeros(0)  # so that an empty group comes back too
            yield from _flatten(value, prefix + name + _GROUP)
        elif value is not None:
            yield prefix + name, np.asarray(value)


def _unflatten(arrays: dict[str, Any]) -> Records:
    records: Records = {}
    for key, array in arrays.items():
        *groups, name = key.split(_GROUP)
        target = records
        for group in groups:
            target = target.setdefault(group, {})
        if name != "_":
            target[name] = array.item() if array.ndim == 0 else array
    return records
