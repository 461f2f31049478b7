"""The impurities of the benchmarks, by the names that the table gives them."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from ctqmc.case import Case, read_case

FOLDER = Path(__file__).parent / "cases"
FILES = {"A": "hubbard.toml", "B": "srvo3.toml", "B50": "srvo3_cold.toml", "Slater": "slater.toml"}
# The component of the rows that look at one only: opposite spins in the first orbital.
UP_DOWN = (0, 0, 1, 1)


def load(name: str, beta: float | None = None, **measure: Any) -> Case:
    """The keywords are those of the table [measure]."""
    keys = tomllib.loads((FOLDER / FILES[name]).read_text())
    if table := keys["bath"].get("delta_tau"):
        keys["bath"]["delta_tau"] = str((FOLDER / table).resolve())
    return read_case({**keys, "beta": beta or keys["beta"], "measure": measure})


def box(fermionic: int, bosonic: int) -> dict[str, int]:
    return {"fermionic": fermionic, "bosonic": bosonic}
