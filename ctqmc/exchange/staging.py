"""Output that appears only once it is whole."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from ..postproc.errors import InputError


@contextmanager
def staged(folder: Path, size: int) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` at the end. `size` is about how many bytes they will take."""
    try:
        if size > (free := shutil.disk_usage(folder).free):
            raise InputError(
                f"the export needs {size / 1e9:.1f} GB, and {folder} has {free / 1e9:.1f} GB free. "
                "Choose fewer frequencies, or another place with -o"
            )
        with tempfile.TemporaryDirectory(dir=folder, prefix=".export-") as scratch:
            yield Path(scratch)
            for path in sorted(Path(scratch).iterdir()):
                shutil.move(path, os.path.realpath(folder / path.name))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise InputError(f"cannot write to {folder}: {reason}. Free some space or choose another output") from error


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    # Through a Python file, a full disk is an ordinary OSError.
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        yield file
