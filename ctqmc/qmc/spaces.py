"""The worm spaces, as data: which operators a table correlates, at which frequencies, and how they may be reordered."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..postproc.arrays import Array, Component
from .local_space import Operator


class Slot(NamedTuple):
    """An operator at a time of its own: a kind of `FockSpace.operator`, and the legs that give its flavors."""

    kind: str
    legs: tuple[int, ...]

    @property
    def is_fermionic(self) -> bool:
        return len(self.legs) == 1


class Reordering(NamedTuple):
    """X_c(w) = sign X_c'(w'), conjugated if so marked, with c'[leg] = c[legs[leg]] and w'[slot] = w[slots[slot]]."""

    legs: tuple[int, ...]
    slots: tuple[int, ...]
    sign: int
    conjugate: bool


# Kind: (the kind of its adjoint, whose flavors are reversed; the sign of that).
_ADJOINTS = {
    "d": ("d+", 1),
    "d+": ("d", 1),
    "q": ("q+", 1),
    "q+": ("q", 1),
    "d d": ("d+ d+", 1),
    "d+ d+": ("d d", 1),
    "{q d}": ("{q+ d+}", -1),
    "{q+ d+}": ("{q d}", -1),
    **{kind: (kind, 1) for kind in ("d d+", "d+ d", "{q d+}", "{q q+}")},
}
_ANTISYMMETRIC = {"d d", "d+ d+", "{q d}", "{q+ d+}"}


@dataclass(frozen=True)
class Space:
    """The table is `sign` times the transform of <T slots>, with e^{i w t} for each slot."""

    name: str
    slots: tuple[Slot, ...]
    frequencies: Callable[..., tuple[Array, ...]]  # Matsubara indices -> w of each slot, in units of pi / beta
    sign: int = 1

    @property
    def legs(self) -> int:
        return sum(len(slot.legs) for slot in self.slots)

    @property
    def free_slots(self) -> list[int]:
        """Those with a frequency of their own. Their times count from the last slot but one."""
        return [slot for slot in range(len(self.slots)) if slot != max(len(self.slots) - 2, 0)]

    def operators(self, component: Component) -> list[Operator]:
        return [(slot.kind, tuple(component[leg] for leg in slot.legs)) for slot in self.slots]

    @cached_property
    def reorderings(self) -> list[Reordering]:
        """Crossing and Hermitian conjugation, as far as they stay in this space. The identity comes first."""
        return [reordering for conjugate in (False, True) for reordering in self._reorderings(conjugate)]

    def _reorderings(self, conjugate: bool) -> Iterator[Reordering]:
        sources = list(enumerate(self.slots))
        sign = 1
        if conjugate:
            sources = [(index, Slot(_ADJOINTS[s.kind][0], s.legs[::-1])) for index, s in reversed(sources)]
            sign = (-1) ** sum(_ADJOINTS[slot.kind][1] < 0 for slot in self.slots)
        for order in itertools.permutations(range(len(sources))):
            chosen = [sources[position][1] for position in order]
            if any(source.kind != slot.kind for source, slot in zip(chosen, self.slots, strict=True)):
                continue
            fermions = [position for position in order if sources[position][1].is_fermionic]
            swaps = sum(a > b for a, b in itertools.combinations(fermions, 2))
            for turns in itertools.product(*((1, -1) if s.kind in _ANTISYMMETRIC else (1,) for s in chosen)):
                legs = {
                    leg: origin
                    for slot, source, turn in zip(self.slots, chosen, turns, strict=True)
                    for leg, origin in zip(slot.legs, source.legs[::turn], strict=True)
                }
                yield Reordering(
                    tuple(legs[leg] for leg in range(self.legs)),
                    tuple(sources[position][0] for position in order),
                    sign * (-1) ** (swaps + turns.count(-1)),
                    conjugate,
                )


def _static() -> tuple[Array, ...]:
    return ()


def _one_particle(n: Array) -> tuple[Array, ...]:
    return 2 * n + 1, -2 * n - 1


def _two_leg(m: Array) -> tuple[Array, ...]:
    return 2 * m, -2 * m


def _three_leg(n: Array, m: Array) -> tuple[Array, ...]:
    return 2 * n + 1, 2 * (m - n) - 1, -2 * m


def _four_leg(n: Array, n2: Array, m: Array) -> tuple[Array, ...]:
    return 2 * n + 1, 2 * (m - n) - 1, 2 * (n2 - m) + 1, -2 * n2 - 1


def _space(name: str, frequencies: Callable[..., tuple[Array, ...]], sign: int, **slots: str) -> Space:
    """Each keyword names the legs of one slot, out of ijkl."""
    return Space(name, tuple(Slot(k, tuple(map("ijkl".index, legs))) for legs, k in slots.items()), frequencies, sign)


SPACES = {
    space.name: space
    for space in [
        _space("density", _static, 1, ij="d+ d"),
        _space("moment_qq", _static, 1, ij="{q q+}"),
        _space("green", _one_particle, -1, i="d", j="d+"),
        _space("green_qd", _one_particle, -1, i="q", j="d+"),
        _space("green_qq", _one_particle, -1, i="q", j="q+"),
        _space("two_leg_ph", _two_leg, 1, ij="d d+", kl="d d+"),
        _space("two_leg_pp", _two_leg, -1, ik="d d", jl="d+ d+"),
        _space("three_leg_ph", _three_leg, 1, i="d", j="d+", kl="d d+"),
        _space("three_leg_pp", _three_leg, -1, i="d", k="d", jl="d+ d+"),
        _space("four_leg", _four_leg, 1, i="d", j="d+", k="d", l="d+"),
        _space("two_leg_ph_q", _two_leg, 1, ij="{q d+}", kl="{q d+}"),
        _space("two_leg_pp_q", _two_leg, 1, ik="{q d}", jl="{q+ d+}"),
        _space("three_leg_ph_q", _three_leg, 1, i="q", j="q+", kl="{q d+}"),
        _space("three_leg_pp_q", _three_leg, 1, i="q", k="q", jl="{q+ d+}"),
        _space("four_leg_q", _four_leg, 1, i="q", j="q+", k="q", l="q+"),
    ]
}
# Spaces whose operators have the same block maps, so that a worm can pass straight from one to the other.
TWINS = {"green": "green_qq", **{name[:-2]: name for name in SPACES if name.endswith("_q")}}
