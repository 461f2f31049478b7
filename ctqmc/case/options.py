"""The tables [measure], [run] and [dmft]."""

from __future__ import annotations

import itertools
import math
import re
from dataclasses import dataclass, field, fields, replace
from typing import Literal

from ..kernels.problem import MOVES
from ..postproc.arrays import Component
from ..postproc.correlators import QUANTITIES
from ..postproc.errors import InputError
from ..postproc.tables import Box
from .section import Section

DEFAULT_GREEN_BOX = 64
MAX_BOX_SIDE = 8192
MAX_BOX_POINTS = 1 << 23
MAX_COUNT = 2**63 - 1
_BOX_AXES = {"green": "n", "two_leg": "m", "three_leg": "nm", "four_leg": "nnm"}

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600),
    **dict.fromkeys(("d", "day", "days"), 86400),
}
_AMOUNT = r"((?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)"


@dataclass(frozen=True)
class Measure:
    green: Box = field(default_factory=lambda: Box(DEFAULT_GREEN_BOX))
    two_leg: Box | None = None
    three_leg: Box | None = None
    four_leg: Box | None = None
    components: tuple[Component, ...] | None = None  # of flavors; None means all
    symmetry: bool = True
    estimators: Literal["improved", "plain"] = "improved"


@dataclass(frozen=True)
class RunOptions:
    time: float | None = None  # seconds
    steps: int | None = None
    seed: int | None = None
    checkpoint_interval: float = 600.0
    rotate_basis: bool = True
    warmup_steps: int | None = None
    measure_interval: int | None = None
    moves: dict[str, float] = field(default_factory=dict)  # factors on the default frequencies
    worm_shares: dict[str, float] = field(default_factory=dict)  # factors on the tuned shares of time


@dataclass(frozen=True)
class DmftOptions:
    iterations: int | None = None  # the most; None lets the loop choose by whether the solver has noise
    tolerance: float | None = None  # likewise
    mixing: float = 1.0
    history: int = 5
    bath_levels: int | None = None  # per orbital, for exact diagonalization


def parse_duration(text: str | float) -> float:
    """Seconds from "90", "90s", "20m", "1h30m", "1:30:00", "20:00" (minutes and seconds) or "2-12:00:00"."""
    words = str(text).strip().lower()
    seconds = math.nan
    if re.fullmatch(_AMOUNT, words):
        seconds = float(words)
    elif clock := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):([0-5]?\d(?:\.\d*)?)", words):
        seconds = sum(float(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
    elif re.fullmatch(rf"(?:{_AMOUNT}\s*[a-z]+\s*){{1,4}}", words):
        parts = re.findall(rf"{_AMOUNT}\s*([a-z]+)", words)
        seconds = sum(float(amount) * _UNITS.get(unit, math.nan) for amount, unit in parts)
    if not 0 < seconds < math.inf:
        raise InputError(f"'{text}' is not a positive length of time. Write it like 90s, 20m, 2h or 1:30:00")
    return seconds


def keys_of(options: type) -> list[str]:
    return [entry.name for entry in fields(options)]


def _box(measure: Section, name: str) -> Box | None:
    if name not in measure:
        return None
    axes = _BOX_AXES[name]
    section = measure.section(name)
    section.allow([key for key, axis in (("fermionic", "n"), ("bosonic", "m")) if axis in axes])
    box = Box(
        section.integer("fermionic", 1, MAX_BOX_SIDE) if "n" in axes else 0,
        section.integer("bosonic", 0, MAX_BOX_SIDE) if "m" in axes else 0,
    )
    if (points := math.prod(box.shape(axes))) > MAX_BOX_POINTS:
        raise measure.error(
            name,
            f"has {points} frequency points, and at most {MAX_BOX_POINTS} can be measured. "
            "Shrink it: the asymptotics give the vertex on larger boxes",
        )
    return box


def _components(section: Section, orbitals: int) -> tuple[Component, ...] | None:
    found: list[Component] = []
    for key, size in (("components", 2 * orbitals), ("orbital_components", orbitals)):
        for row in section.rows(key, 4, "[[0, 0, 1, 1]]") if key in section else []:
            indices = tuple(section.whole(key, index, 0, size - 1) for index in row)
            if key == "components":
                found.append(indices)
            else:
                found.extend(itertools.product(*((2 * orbital, 2 * orbital + 1) for orbital in indices)))
    return tuple(dict.fromkeys(found)) or None


def read_measure(section: Section, orbitals: int) -> Measure:
    green, *boxes = (_box(section, name) for name in _BOX_AXES)
    legs = [box.fermionic + box.bosonic + 1 for box in boxes if box]
    two_leg, three_leg, four_leg = boxes
    return Measure(
        Box(max([green.fermionic if green else DEFAULT_GREEN_BOX, *legs])),
        two_leg,
        three_leg,
        four_leg,
        _components(section, orbitals),
        section.flag("symmetry", True),
        "plain" if section.choice("estimators", ("improved", "plain"), "improved") == "plain" else "improved",
    )


def reaching(measure: Measure, beta_times_energy: float) -> Measure:
    """With G measured up to four times an energy: only from there on can moments stand in for the self-energy."""
    needed = min(math.ceil(4 * beta_times_energy / (2 * math.pi)), MAX_BOX_SIDE)
    return replace(measure, green=Box(max(measure.green.fermionic, needed)))


def _duration(section: Section, key: str) -> float | None:
    if key not in section:
        return None
    try:
        return parse_duration(section[key])
    except InputError as error:
        raise section.error(key, f"is wrong: {error}") from None


def read_run(section: Section) -> RunOptions:
    section.exclusive("time", "steps")
    moves, shares = section.section("moves"), section.section("worm_shares")
    spaces = ("partition", *QUANTITIES)
    moves.allow(MOVES)
    shares.allow(spaces)
    factors = {name: moves.number(name) for name in MOVES if name in moves}
    for name, factor in factors.items():
        if factor < 0:
            raise moves.error(name, f"must be 0 or more, not {factor:g}")
    return RunOptions(
        time=_duration(section, "time"),
        steps=section.optional_integer("steps", 1, MAX_COUNT),
        seed=section.optional_integer("seed", 0, MAX_COUNT),
        checkpoint_interval=_duration(section, "checkpoint_interval") or RunOptions.checkpoint_interval,
        rotate_basis=section.flag("rotate_basis", True),
        warmup_steps=section.optional_integer("warmup_steps", 0, MAX_COUNT),
        measure_interval=section.optional_integer("measure_interval", 1, 10**6),
        moves=factors,
        worm_shares={name: shares.positive(name) for name in spaces if name in shares},
    )


def read_dmft(section: Section) -> DmftOptions:
    mixing = section.positive("mixing", DmftOptions.mixing)
    if mixing > 1:
        raise section.error("mixing", f"is the share of the new self-energy, so it is at most 1, not {mixing:g}")
    return DmftOptions(
        iterations=section.optional_integer("iterations", 1, 1000),
        tolerance=section.positive("tolerance") if "tolerance" in section else None,
        mixing=mixing,
        history=section.integer("history", 0, 50, DmftOptions.history),
        bath_levels=section.optional_integer("bath_levels", 1, 20),
    )
