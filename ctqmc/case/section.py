"""One table of a case file, read key by key, with messages that name the file, the key and the mend."""

from __future__ import annotations

import cmath
import difflib
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..impurity.interaction import real_if_possible
from ..postproc.base.arrays import Array
from ..postproc.base.errors import InputError
from ..system.textfile import MAX_MAGNITUDE
from .mapping import PLACEHOLDER
from .remarks import Remarks

MAX_NUMBER = 1e6
# Relative to the largest entry: what printing to six digits may do to a Hermitian matrix.
HERMITIAN_TOLERANCE = 1e-5


def suggestion(word: str, choices: Collection[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(choices), n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(choices)}"


def _shown(value: object) -> str:
    text = f"an array of shape {list(value.shape)}" if isinstance(value, np.ndarray) else repr(value)
    return text if len(text) <= 50 else f"{text[:47]}..."


class Section:
    """Keys and option values may be in any letter case."""

    def __init__(
        self, entries: Mapping[str, Any], path: Path | None, name: str = "", remarks: Remarks | None = None
    ) -> None:
        self.remarks = remarks or Remarks()  # shared by all tables of a case
        self._path = path
        self._name = name
        self._entries: dict[str, Any] = {}
        self._lenders: dict[str, Section] = {}
        for key, value in entries.items():
            if key.lower() in self._entries:
                raise self.error(key, "is given twice, in different letter case. Keep one")
            self._entries[key.lower()] = value

    def __contains__(self, key: str) -> bool:
        return key in self._entries

    def __getitem__(self, key: str) -> Any:
        if key not in self._entries:
            raise self.error(key, "is missing. Add it")
        return self._entries[key]

    def place(self, key: str) -> str:
        if key in self._lenders:
            return f"{self._lenders[key].place(key)}, for [{self._name}],"
        where = " ".join(filter(None, [self._name and f"[{self._name}]", key and f"'{key}'"]))
        return f"{self._path or 'case'}: {where}"

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.place(key)} {problem}")

    def allow(self, keys: Collection[str], homes: Mapping[str, str] | None = None) -> None:
        """Refuse all other keys. `homes` says where keys go that are known, but not here."""
        for key in self._entries:
            if key not in keys:
                hint = f"It belongs {homes[key]}" if homes and key in homes else suggestion(key, keys)
                raise self.error(key, f"is not a known key here. {hint}")

    def exclusive(self, *keys: str) -> str | None:
        """The one of these keys that is given."""
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.error(given[0], f"and '{given[1]}' exclude each other. Keep one")
        return given[0] if given else None

    def section(self, key: str) -> Section:
        """A table inside this one; an empty one if it is left out."""
        entries = self._entries.get(key, {})
        name = f"{self._name}.{key}".lstrip(".")
        if not isinstance(entries, Mapping):
            raise self.error(key, f"must be a table, not {_shown(entries)}. Write [{name}] and its keys below it")
        return Section(entries, self._path, name, self.remarks)

    def sections(self, key: str, most: int) -> list[Section]:
        """The tables [[key]], counted from 0."""
        tables = self[key]
        if not isinstance(tables, list) or not tables or not all(isinstance(table, Mapping) for table in tables):
            raise self.error(key, f"must be a list of tables. Write [[{key}]], with two brackets, above each")
        if len(tables) > most:
            raise self.error(key, f"is given {len(tables)} times, and the most is {most}")
        return [Section(table, self._path, f"{key} {index}", self.remarks) for index, table in enumerate(tables)]

    def with_defaults(self, other: Section, keys: Collection[str]) -> Section:
        """With those of these keys that only the other table has."""
        lent = [key for key in keys if key in other and key not in self]
        found = Section({key: other[key] for key in lent} | self._entries, self._path, self._name, self.remarks)
        found._lenders = dict.fromkeys(lent, other)
        return found

    def scalar(self, key: str, value: object) -> complex:
        """A number found under the key. A string may hold a complex one."""
        try:
            if isinstance(value, str):
                text = re.sub(r"\s*([+-])\s*", r"\1", value.strip().lower().replace("\u2212", "-"))
                value = complex(re.sub(r"\*?i$", "j", text).replace("d", "e"))
            if isinstance(value, bool) or not isinstance(value, int | float | complex):
                raise ValueError
            number = complex(value)
        except (ValueError, OverflowError):
            problem = f'holds {_shown(value)}, which is not a number. Write one like 0.5, or "0.2+0.1j" if complex'
            raise self.error(key, problem) from None
        if not cmath.isfinite(number) or max(abs(number.real), abs(number.imag)) > MAX_NUMBER:
            raise self.error(key, f"holds {_shown(value)}. Give a finite number, at most {MAX_NUMBER:g} in size")
        return number

    def number(self, key: str, default: float | None = None) -> float:
        if key not in self and default is not None:
            return default
        value = self.scalar(key, self[key])
        if value.imag:
            raise self.error(key, "must be real")
        return value.real

    def positive(self, key: str, default: float | None = None) -> float:
        value = self.number(key, default)
        if value <= 0:
            raise self.error(key, f"must be positive, not {value:g}")
        return value

    def whole(self, key: str, value: object, low: int, high: int) -> int:
        """A whole number found under the key."""
        if isinstance(value, str) and re.fullmatch(r"[+-]?[0-9]{1,30}", value.strip()):
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or not low <= value <= high:
            raise self.error(key, f"holds {_shown(value)}. Give a whole number from {low} to {high}")
        return value

    def integer(self, key: str, low: int, high: int, default: int | None = None) -> int:
        return default if key not in self and default is not None else self.whole(key, self[key], low, high)

    def optional_integer(self, key: str, low: int, high: int) -> int | None:
        return self.integer(key, low, high) if key in self else None

    def flag(self, key: str, default: bool) -> bool:
        value = self._entries.get(key, default)
        if isinstance(value, str):
            value = {"true": True, "yes": True, "false": False, "no": False}.get(value.strip().lower(), value)
        if not isinstance(value, bool):
            raise self.error(key, f"must be true or false, not {_shown(value)}")
        return value

    def choice(self, key: str, choices: Collection[str], default: str | None = None) -> str:
        if key not in self and default is None:
            raise self.error(key, f"is missing. Choose from: {', '.join(choices)}")
        value = str(self._entries.get(key, default)).strip()
        if value.lower() not in choices:
            raise self.error(key, f"cannot be {_shown(value)}. {suggestion(value, choices)}")
        return value.lower()

    def text(self, key: str) -> str:
        value = self[key]
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise self.error(key, f"must be a name in quotes, not {_shown(value)}")
        return value.strip()

    def file(self, key: str) -> Path:
        """A file that exists, relative to the case file."""
        folder = self._path.parent if self._path else Path()
        name = self.text(key)
        if name.startswith(PLACEHOLDER):
            raise self.error(key, "was an array in Python, which this text does not hold. Name a file in its place")
        try:
            for spelling in (name, name.replace("\\", "/")):
                if (path := folder / Path(spelling).expanduser()).is_file():
                    return path
        except (OSError, RuntimeError):
            pass
        raise self.error(key, f"names {folder / name}, but there is no such file. Paths are relative to the case file")

    def holds_array(self, key: str) -> bool:
        """Whether the numbers are given in place of the name of their file."""
        return isinstance(self[key], np.ndarray | list)

    def large_array(self, key: str) -> Array:
        """A NumPy array or nested lists, with any number of axes."""
        try:
            array = np.asarray(self[key])
        except ValueError:
            raise self.error(key, "has rows of different lengths. Give every row the same number of entries") from None
        if array.dtype.kind not in "iufc":
            array = np.reshape([self.scalar(key, entry) for entry in array.ravel().tolist()], array.shape)
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
        if not (sound := np.abs(array) <= MAX_MAGNITUDE).all():
            index = np.argwhere(~sound)[0].tolist()
            raise self.error(key, f"holds {array[tuple(index)]} at {index}. Give finite numbers of a sensible size")
        return array

    def rows(self, key: str, length: int, example: str) -> list[list[Any]]:
        """A list of lists of one length."""
        rows = self[key]
        if not isinstance(rows, list) or not rows:
            raise self.error(key, f"must be a list of rows like {example}")
        for number, row in enumerate(rows, start=1):
            if not isinstance(row, list) or len(row) != length:
                raise self.error(key, f"has {_shown(row)} as row {number}. Each row needs {length} entries: {example}")
        return rows

    def array(self, key: str) -> Array:
        """A number, a list of numbers or a list of rows; real if it can be."""
        value = self[key]
        if not isinstance(value, list):
            return real_if_possible(np.array(self.scalar(key, value)))
        if not any(isinstance(row, list) for row in value):
            return real_if_possible(np.array([self.scalar(key, entry) for entry in value]))
        if not all(isinstance(row, list) and len(row) == len(value[0]) for row in value):
            raise self.error(key, "has rows of different lengths. Give every row the same number of entries")
        return real_if_possible(np.array([[self.scalar(key, entry) for entry in row] for row in value]))
