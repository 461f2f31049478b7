"""The worm spaces. Each is declared here and nowhere else: the chain, its tuning and the exact solver read this list.

A worm is a set of up to four operators that are put into the trace without a hybridization line. The configurations
with one kind of worm form a space, and sampling it gives the table of the same name. docs/developing.md says how to
add one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum
from typing import Literal, NamedTuple, TypeAlias

from ..base.arrays import Array, Component
from .tables import Box

ChannelName: TypeAlias = Literal["ph", "pp"]
Operator: TypeAlias = tuple[str, Component]  # a key of KINDS, and its flavors


class Kind(NamedTuple):
    adjoint: str  # the kind of the adjoint operator, whose flavors are reversed,
    adjoint_sign: int = 1  # and the sign that goes with it
    antisymmetric: bool = False  # in its two flavors


# What a slot can hold. With a Hermitian matrix `shift`, q_a = [d_a, H_int] - shift_ap d_p. Braces are anticommutators:
# the definitions below write B_ab = {q_a, d+_b}, P_ac = {q_a, d_c} and Pb_bd = {q+_b, d+_d}.
KINDS = {
    "d": Kind("d+"),
    "d+": Kind("d"),
    "q": Kind("q+"),
    "q+": Kind("q"),
    "d d+": Kind("d d+"),
    "d+ d": Kind("d+ d"),
    "d d": Kind("d+ d+", antisymmetric=True),
    "d+ d+": Kind("d d", antisymmetric=True),
    "{q d+}": Kind("{q d+}"),
    "{q q+}": Kind("{q q+}"),
    "{q d}": Kind("{q+ d+}", -1, antisymmetric=True),
    "{q+ d+}": Kind("{q d}", -1, antisymmetric=True),
}


class Slot(NamedTuple):
    """An operator at a time of its own, and the legs (0 to 3 for i, j, k, l) that give its flavors."""

    kind: str
    legs: tuple[int, ...]

    @property
    def is_fermionic(self) -> bool:
        return len(self.legs) == 1


def slots(**kinds: str) -> tuple[Slot, ...]:
    """slots(i="d", j="d+", kl="d d+") is d_i(t) d+_j(t') (d_k d+_l)(0)."""
    return tuple(Slot(kind, tuple(map("ijkl".index, legs))) for legs, kind in kinds.items())


class Function(Enum):
    """The key of [measure] that gives its box, its axes ("n" fermionic, "m" bosonic), and the legs of each slot."""

    STATIC = "", "", (2,)
    GREEN = "green", "n", (1, 1)
    TWO_LEG = "two_leg", "m", (2, 2)
    THREE_LEG = "three_leg", "nm", (1, 1, 2)
    FOUR_LEG = "four_leg", "nnm", (1, 1, 1, 1)

    def __init__(self, key: str, axes: str, slot_sizes: tuple[int, ...]) -> None:
        self.key, self.axes, self.slot_sizes = key, axes, slot_sizes

    def frequencies(self, *indices: Array) -> tuple[Array, ...]:
        """From Matsubara indices to the w in e^{i w t} of each slot, in units of pi / beta."""
        if self is Function.STATIC:
            return ()
        n, m = indices[0], indices[-1]
        if self is Function.GREEN:
            return 2 * n + 1, -2 * n - 1
        if self is Function.TWO_LEG:
            return 2 * m, -2 * m
        if self is Function.THREE_LEG:
            return 2 * n + 1, 2 * (m - n) - 1, -2 * m
        return 2 * n + 1, 2 * (m - n) - 1, 2 * (indices[1] - m) + 1, -2 * indices[1] - 1


class FixedShare(NamedTuple):
    """Of the sampling time. All shares are scaled to add up to 1."""

    fraction: float


class VertexShare(NamedTuple):
    """The spaces that make up F pool their time, and divide it by their variances and by how often these enter F."""

    terms: float


class Core(NamedTuple):
    """What is kept of a plain space when its improved twin is sampled too."""

    box: Box  # at low expansion order
    fraction: float  # of the sampling time


@dataclass(frozen=True)
class Space:
    """The table is `sign` times the Fourier transform of <T slots>. Legs i and k annihilate, and j and l create."""

    name: str
    function: Function
    slots: tuple[Slot, ...]
    definition: str  # for the result file
    share: FixedShare | VertexShare
    sign: int = 1
    channel: ChannelName | None = None  # of a two- or three-leg function
    twin: str | None = None  # the same slots with d for q, which lets a worm pass straight from one to the other
    core: Core | None = None
    by_removal: bool = False  # line removal measures it, and its worm adds only what that leaves out

    def __post_init__(self) -> None:
        sizes = tuple(len(slot.legs) for slot in self.slots)
        if any(slot.kind not in KINDS or len(slot.kind.split()) != len(slot.legs) for slot in self.slots):
            raise ValueError(f"space {self.name}: a slot holds one of {', '.join(KINDS)}, with a leg for each operator")
        if sizes != self.function.slot_sizes or {leg for s in self.slots for leg in s.legs} != {*range(sum(sizes))}:
            raise ValueError(f"space {self.name}: its slots need {self.function.slot_sizes} legs, and each leg once")
        if not self.share[0] > 0:
            raise ValueError(f"space {self.name}: its share of the time must be positive")

    @property
    def legs(self) -> int:
        return sum(self.function.slot_sizes)

    @property
    def is_improved(self) -> bool:
        """Whether it has q at some time of its own, and so belongs to the improved estimators."""
        return self.function is not Function.STATIC and any("q" in slot.kind for slot in self.slots)

    @property
    def free_slots(self) -> list[int]:
        """Those with a frequency of their own. Their times count from the last slot but one."""
        return [slot for slot in range(len(self.slots)) if slot != max(len(self.slots) - 2, 0)]

    def operators(self, component: Component) -> list[Operator]:
        return [(slot.kind, tuple(component[leg] for leg in slot.legs)) for slot in self.slots]


_ONE, _TWO = "- Int e^{i nu t}", "Int e^{i w t}"
_PH3, _PP3 = "Int e^{i nu t - i (nu-w) t'}", "Int e^{i nu t + i (w-nu) t'}"
_FOUR = "Int e^{i (nu t1 - (nu-w) t2 + (nu'-w) t3)}"

# Integrals run over [0, beta). The order is that of the sums in a checkpoint.
#
# The fixed shares were set by scanning the variance of Sigma, K2 and F on the benchmark cases A and B: green_qq gives
# Sigma, and the plain tables win only at the lowest frequencies. F holds K1 and K2 of the ph channel twice as often as
# those of the pp channel. R counts less than once, since most of it is dropped.
_DECLARED = (
    Space("density", Function.STATIC, slots(ij="d+ d"), "<d+_i d_j>", FixedShare(0.02)),
    Space("moment_qq", Function.STATIC, slots(ij="{q q+}"), "<{q_i, q+_j}>", FixedShare(0.005)),
    Space("green", Function.GREEN, slots(i="d", j="d+"), f"{_ONE} <T d_i(t) d+_j(0)>", FixedShare(0.02), sign=-1),
    Space(
        "green_qd",
        Function.GREEN,
        slots(i="q", j="d+"),
        f"{_ONE} <T q_i(t) d+_j(0)>",
        FixedShare(0.01),
        sign=-1,
        twin="green",
    ),
    Space(
        "green_qq",
        Function.GREEN,
        slots(i="q", j="q+"),
        f"{_ONE} <T q_i(t) q+_j(0)>",
        FixedShare(0.06),
        sign=-1,
        twin="green",
    ),
    Space(
        "two_leg_ph",
        Function.TWO_LEG,
        slots(ij="d d+", kl="d d+"),
        f"{_TWO} <T d_i(t) d+_j(t) d_k(0) d+_l(0)>",
        FixedShare(0.04),
        channel="ph",
    ),
    Space(
        "two_leg_pp",
        Function.TWO_LEG,
        slots(ik="d d", jl="d+ d+"),
        f"{_TWO} <T d_i(t) d+_j(0) d_k(t) d+_l(0)>",
        FixedShare(0.015),
        sign=-1,
        channel="pp",
    ),
    Space(
        "three_leg_ph",
        Function.THREE_LEG,
        slots(i="d", j="d+", kl="d d+"),
        f"{_PH3} <T d_i(t) d+_j(t') d_k(0) d+_l(0)>",
        FixedShare(0.03),
        channel="ph",
    ),
    Space(
        "three_leg_pp",
        Function.THREE_LEG,
        slots(i="d", k="d", jl="d+ d+"),
        f"{_PP3} <T d_i(t) d+_j(0) d_k(t') d+_l(0)>",
        FixedShare(0.015),
        sign=-1,
        channel="pp",
    ),
    Space(
        "four_leg",
        Function.FOUR_LEG,
        slots(i="d", j="d+", k="d", l="d+"),
        f"{_FOUR} <T d_i(t1) d+_j(t2) d_k(t3) d+_l(0)>",
        FixedShare(0.03),
        # It beats its twin only at the lowest frequencies, but that is where F is largest.
        core=Core(Box(6, 6), 0.26),
    ),
    Space(
        "two_leg_ph_q",
        Function.TWO_LEG,
        slots(ij="{q d+}", kl="{q d+}"),
        f"{_TWO} <T B_ij(t) B_kl(0)>",
        VertexShare(4),
        channel="ph",
        twin="two_leg_ph",
    ),
    Space(
        "two_leg_pp_q",
        Function.TWO_LEG,
        slots(ik="{q d}", jl="{q+ d+}"),
        f"{_TWO} <T P_ik(t) Pb_jl(0)>",
        VertexShare(2),
        channel="pp",
        twin="two_leg_pp",
    ),
    Space(
        "three_leg_ph_q",
        Function.THREE_LEG,
        slots(i="q", j="q+", kl="{q d+}"),
        f"{_PH3} <T q_i(t) q+_j(t') B_kl(0)>",
        VertexShare(4),
        channel="ph",
        twin="three_leg_ph",
    ),
    Space(
        "three_leg_pp_q",
        Function.THREE_LEG,
        slots(i="q", k="q", jl="{q+ d+}"),
        f"{_PP3} <T q_i(t) q_k(t') Pb_jl(0)>",
        VertexShare(2),
        channel="pp",
        twin="three_leg_pp",
    ),
    Space(
        "four_leg_q",
        Function.FOUR_LEG,
        slots(i="q", j="q+", k="q", l="q+"),
        f"{_FOUR} <T q_i(t1) q+_j(t2) q_k(t3) q+_l(0)>",
        VertexShare(0.5),
        twin="four_leg",
    ),
)


def _by_removal(name: str, fraction: float) -> Space:
    """The same function once more. Its worm seldom has anything to add, so it needs little time."""
    plain = next(space for space in _DECLARED if space.name == name)
    definition = f"{name} again, by removing hybridization lines"
    return replace(
        plain,
        name=f"{name}_removal",
        definition=definition,
        share=FixedShare(fraction),
        twin=name,
        core=None,
        by_removal=True,
    )


_BY_REMOVAL = (_by_removal("green", 0.005), _by_removal("three_leg_ph", 0.02), _by_removal("four_leg", 0.05))
SPACES = {space.name: space for space in (*_DECLARED, *_BY_REMOVAL)}
