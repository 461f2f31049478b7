"""The frequencies on which each space is measured."""

from dataclasses import replace

from ..impurity.options import Measure
from ..postproc.data.spaces import SPACES, Function
from ..postproc.data.tables import Box


def boxes(measure: Measure, core_factor: int = 1) -> dict[str, Box]:
    """The box of each space that is sampled, but for those of line removal. The factor widens that of a `Core`."""
    improved = measure.estimators == "improved"
    wide = widened(measure) if improved else measure
    found = {}
    for space in SPACES.values():
        # All estimators of G are combined point by point, so they share a box.
        box = (wide if space.is_improved or space.function is Function.GREEN else measure).box(space.function)
        if box and not space.by_removal and (improved or not space.is_improved):
            core = space.core.box if improved and space.core else None
            found[space.name] = box.within(Box(core_factor * core.fermionic, core.bosonic)) if core else box
    return found


def widened(measure: Measure) -> Measure:
    """The improved estimator of each function needs the smaller functions subtracted, so their boxes must reach."""
    four, three, two, green = measure.four_leg, measure.three_leg, measure.two_leg, measure.green
    if four:
        three = _union(three, Box(four.fermionic + four.bosonic, 2 * four.fermionic + four.bosonic - 1))
    if three:
        two = _union(two, Box(0, three.bosonic))
        green = _union(green, Box(three.fermionic + three.bosonic + 1))
    return replace(measure, green=green, two_leg=two, three_leg=three)


def _union(box: Box | None, other: Box) -> Box:
    return Box(max(box.fermionic, other.fermionic), max(box.bosonic, other.bosonic)) if box else other
