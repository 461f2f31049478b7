"""The impurities of the benchmarks, by the names that the table gives them."""

from __future__ import annotations

import tomllib
from pathlib import Path
from typing import Any

from ctqmc.case import Case, read_case

FOLDER = Path(__file__).parent / "cases"
FILES = {
    "A": "hubbard.toml",
    "B": "srvo3.toml",
    "B50": "srvo3_cold.toml",
    "Slater": "slater.toml",
    "Cold": "../../tests/reference/cold.toml",
    "Sr2RuO4": "sr2ruo4.toml",
}
# Cases with this suffix have these keys too. The names are those of Sr2RuO4.
SPIN_ORBIT, _COUPLING, _T2G_NAMES = "+SO", 0.1, ["xz", "yz", "xy"]
# The component of the rows that look at one only: opposite spins in the first orbital.
UP_DOWN = (0, 0, 1, 1)


def load(name: str, beta: float | None = None, **measure: Any) -> Case:
    """The keywords are those of the table [measure]."""
    keys = tomllib.loads((FOLDER / FILES[name.removesuffix(SPIN_ORBIT)]).read_text())
    if name.endswith(SPIN_ORBIT):
        keys["impurity"]["spin_orbit"] = _COUPLING
        keys["impurity"] |= {"orbital_names": _T2G_NAMES} if keys["impurity"]["orbitals"] == len(_T2G_NAMES) else {}
    for key in keys["bath"].keys() & {"delta_tau", "delta_iw"}:
        keys["bath"][key] = str((FOLDER / keys["bath"][key]).resolve())
    return read_case({**keys, "beta": beta or keys["beta"], "measure": measure})


def with_own_boxes(name: str) -> Case:
    return read_case(FOLDER / FILES[name])


def box(fermionic: int, bosonic: int) -> dict[str, int]:
    return {"fermionic": fermionic, "bosonic": bosonic}
