"""What a run will need of memory, disk and time for its output, and whether it fits."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from ..kernels.limits import check_counts
from ..postproc.base.errors import InputError
from ..system.memory import available_memory
from .plan import Plan
from .sampler import BINS, own_bins, transform_cost
from .transforms import vector_length

_PROGRAM_BYTES = 150e6  # Python, NumPy, SciPy, MPI
_POSTPROCESSING_BYTES = 100e6
_BYTES_PER_SAMPLE = 100  # recorded, sorted, and indexed by the transform
_MAX_CUBE = 1 << 29  # places in it are 32-bit, with two flags
_SMALLER = "Choose smaller boxes in [measure], or list the `components` that you need"


class Needs(NamedTuple):
    """In bytes."""

    rank: float
    root: float
    result: float
    checkpoint: float


def needs(plan: Plan, ranks: int, *, at_least: bool = False) -> Needs:
    """With `at_least`, a lower bound that is found without building anything as large as a box."""
    spaces = plan.spaces.values()
    stored = sum(len(space.stored) * space.box_size for space in spaces)
    if at_least:
        vector = 16.0 * sum(space.box_size / len(c.stabilizer) for space in spaces for c in space.classes)
        working = 0.0
    else:
        vector = 16.0 * vector_length(plan)
        problem, shared = plan.problem, {id(orbits): orbits for space in spaces for orbits in space.orbits}
        determinants = problem.hybridization.determinant_of.max() + 1
        entries = problem.local.dimensions.max() ** (1 if problem.samples_states else 2)
        products = problem.hybridization.max_order * determinants * entries
        working = sum(orbits.codes.nbytes + orbits.sources.nbytes for orbits in shared.values())
        working += 2 * problem.local.elements.nbytes + 16 * products + _BYTES_PER_SAMPLE * problem.sample_capacity
        working += plan.removal.memory if plan.removal else 0
    walker = _PROGRAM_BYTES + working + 4 * vector
    # The grids of a transform are freed before the result is assembled.
    transform, assembly = 16 * 4 * plan.largest_cube, 0.5 * BINS * vector + 4 * stored + _POSTPROCESSING_BYTES
    return Needs(
        rank=walker + transform + vector * len(own_bins(1, ranks)),
        root=walker + BINS * vector + max(transform, assembly),
        result=0.5 * BINS * vector + 2 * stored + 1e6,
        checkpoint=BINS * vector,
    )


def closing_seconds(plan: Plan, ranks: int, *, writes: bool = True) -> float:
    """The time from the last step to the last byte written, with a quarter to spare on a 2 GHz core."""
    sizes = needs(plan, ranks)
    reduction = sizes.checkpoint / 500e6 * np.log2(ranks)
    # The work on the plain arrays of the result file is bounded. In a rotated basis, each is a sum of many rows.
    postprocessing = 0.3 + (0.06 if plan.setting.rotation is None else 0.11) * min(len(plan.classes), 150)
    files = sizes.checkpoint / 150e6 + sizes.result / 100e6
    # Without files, the result is only assembled and sent to all ranks.
    output = postprocessing + files if writes else 0.1 + reduction + sizes.result / 200e6
    return float(2e-6 * transform_cost(plan) + reduction + output)


def _together(plans: list[Plan], ranks: int, *, at_least: bool = False) -> Needs:
    """Every rank samples every impurity."""
    rank, root, *files = np.sum([needs(plan, ranks, at_least=at_least) for plan in plans], axis=0).tolist()
    others = len(plans) - 1
    return Needs(rank - others * _PROGRAM_BYTES, root - others * _PROGRAM_BYTES, *files)


def check_fit(plans: list[Plan], ranks: int, ranks_on_node: int, output: Path | None) -> None:
    if any(plan.largest_cube >= _MAX_CUBE for plan in plans):
        raise InputError(f"the four-leg box is too large: fermionic + bosonic may be at most 406. {_SMALLER}")
    available = available_memory()
    for at_least in (True, False):
        sizes = _together(plans, ranks, at_least=at_least)
        total = sizes.root + (ranks_on_node - 1) * sizes.rank
        if total > available:
            raise InputError(
                f"this run needs {'at least' if at_least else 'about'} {readable_size(total)} of memory on the first "
                f"node, which has {readable_size(available)} for it. {_SMALLER}"
            )
    try:
        for plan in plans:
            check_counts(plan.problem)
    except OverflowError as error:
        raise InputError(f"{error}. {_SMALLER}") from None
    # The new checkpoint is written while the last two are still there.
    if output and not output.with_name(output.name + ".checkpoint").exists():
        disk, free = sizes.result + 2 * sizes.checkpoint, psutil.disk_usage(str(output.parent)).free
        if disk > free:
            raise InputError(
                f"{output}: the result and its checkpoints need about {readable_size(disk)}, and the disk has "
                f"{readable_size(free)} free. Free some space, or choose another output with -o"
            )


def readable_size(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 0.1):.{0 if size >= 1e7 else 1}f} MB"


def describe(plans: list[Plan], titles: list[str], ranks: int) -> str:
    """What `--dry-run` prints. The titles are used if there are several plans."""
    lines, sizes = [], _together(plans, ranks)
    for title, plan in zip(titles, plans, strict=True):
        lines += [title] * (len(plans) > 1) + _classes(plan)
    rank = _together(plans, max(ranks, 2)).rank
    lines += [
        f"memory per rank: {readable_size(rank)}; on rank 0: {readable_size(sizes.root)}",
        f"result file: {readable_size(sizes.result)}; each of two checkpoints: {readable_size(sizes.checkpoint)}",
    ]
    return "\n".join(lines)


def _classes(plan: Plan) -> list[str]:
    symmetry, dimensions = plan.symmetry, plan.eigenbasis.dimensions
    features = [f"{len(symmetry.relabelings)} permutations of flavors"]
    features += ["SU(2)"] * symmetry.su2 + ["time reversal"] * (symmetry.time_reversal is not None)
    lines = [
        f"local Hamiltonian: {len(dimensions)} blocks of at most {dimensions.max()} states",
        f"symmetry: {', '.join(features)}",
        *(
            ["basis: rotated, for smaller blocks or a better sign. The components below are its own"]
            if plan.setting.rotation is not None
            else []
        ),
        f"{'function':21}{'box':>16}{'non-zero':>10}{'sampled':>9}  components sampled",
    ]
    for name, space in plan.spaces.items():
        shown = ["".join(map(str, sampled.component)) for sampled in space.classes[:8]]
        shown += ["..."] * (len(space.classes) > len(shown))
        box = " x ".join(map(str, space.box.shape(space.axes)))
        nonzero = len(space.component_map.nonzero())
        lines.append(f"{name:21}{box:>16}{nonzero:>10}{len(space.classes):>9}  {' '.join(shown)}".rstrip())
    return [*lines, f"worm classes that share the time: {len(plan.classes)}"]
