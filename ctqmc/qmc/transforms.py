"""From what a walker has recorded to Fourier sums, as one vector that adds up over blocks, bins and ranks."""

from __future__ import annotations

from math import factorial

import finufft
import numpy as np

from ..kernels.constants import TAYLOR_TERMS, TOTALS
from ..kernels.walker import Walker
from ..postproc.base.arrays import Array
from .orbits import SpacePlan
from .plan import Plan
from .removal_sums import RemovalSums

# By dimension. The error is this fraction of the signal at frequencies far outside the cube.
_TOLERANCES = {1: 1e-8, 2: 1e-6, 3: 1e-5}
# Past this size, a finer spreading kernel costs less than the FFT of a grid twice as fine.
_LARGE_CUBE = 300_000
# Sums are rounded to multiples of this, far below the noise of a single sample. Adding them is then exact, so a result
# depends neither on when checkpoints were taken nor on the order in which MPI reduces.
_QUANTUM = 2.0**-18


def sections(plan: Plan) -> dict[str, slice]:
    """The parts of the vector."""
    lengths = {
        "totals": len(TOTALS),
        "visits": len(plan.classes) + 1,
        "density_matrix": int((plan.eigenbasis.dimensions**2).sum()),
        "segments": (int(plan.flavor_pairs.max()) + 1) * (2 * plan.segment_box.bosonic + 1) if plan.segment_box else 0,
        **{name: int(space.starts[-1]) for name, space in plan.spaces.items()},
        "removal": 1 + plan.model.flavors if plan.removal else 0,
        # [class]: the magnitudes of what a worm has added to line removal. Checkpoints before version 4 end before it.
        "completions": len(plan.classes) + 1 if plan.removal else 0,
    }
    stops = np.cumsum(list(lengths.values())).tolist()
    return {name: slice(stop - lengths[name], stop) for name, stop in zip(lengths, stops, strict=True)}


def vector_length(plan: Plan) -> int:
    return int(max(section.stop for section in sections(plan).values()))


def reweigh(plan: Plan, vector: Array, factors: Array) -> None:
    """Turn sums into those of a walker whose weights, as [class], were larger by these factors."""
    _scale_classes(plan, vector, factors)
    vector[sections(plan)["visits"]] *= factors
    vector[...] = _rounded(vector)


def _scale_classes(plan: Plan, vector: Array, factors: Array) -> None:
    parts = sections(plan)
    if plan.removal:
        vector[parts["completions"]] *= factors
    for name, space in plan.spaces.items():
        if name != "green":  # whose weights the walker divides out itself
            vector[parts[name]] *= np.repeat([1.0, *factors[plan.class_ranges[name]]], np.diff([0, *space.starts]))


def _rounded(vector: Array) -> Array:
    return np.asarray(np.rint(vector.view(float) / _QUANTUM).view(complex) * _QUANTUM)


def histogram_transform(moments: Array, frequencies: Array) -> Array:
    """Sum of weight e^{i w t} from moments [..., grid point, power] on [0, beta], with w in units of pi / beta."""
    points = moments.shape[-2] - 1
    if np.iscomplexobj(moments):
        sums = np.fft.ifft(moments, 2 * points, axis=-2, norm="forward")[..., frequencies % (2 * points), :]
    else:
        sums = np.fft.rfft(moments, 2 * points, axis=-2)[..., np.abs(frequencies), :]
        sums = np.where(frequencies[:, None] > 0, sums.conj(), sums)
    powers = np.arange(TAYLOR_TERMS)
    series = (1j * np.pi * frequencies[:, None] / points) ** powers / [factorial(power) for power in powers]
    return np.asarray((sums * series).sum(axis=-1))


def _unfolded(sums: Array, shape: tuple[int, ...]) -> Array:
    """Sums of e^{i w t} for both signs of w, from those of cosines and sines along each axis of the cube."""
    for axis in range(-len(shape), 0):
        half = sums.shape[axis] // 2
        cosines, sines = sums.swapaxes(axis, 0)[:half], 1j * sums.swapaxes(axis, 0)[half:]
        sums = np.concatenate([(cosines - sines)[::-1][: shape[axis] // 2], cosines + sines]).swapaxes(0, axis)
    return sums


class Transformer:
    def __init__(self, plan: Plan, walker: Walker) -> None:
        self._plan, self._walker = plan, walker
        self._sections = sections(plan)
        self._vector = np.zeros(vector_length(plan), dtype=complex)
        self._integrated = [name for name in plan.spaces if plan.integrates(name)]
        self._removal = RemovalSums(plan.removal, plan.model.beta) if plan.removal else None
        self._nuffts: dict[tuple[int, ...], finufft.Plan] = {}

    def follow(self, walker: Walker) -> None:
        """Between blocks: go on with another walker of the same plan."""
        self._walker = walker

    def make_room(self) -> None:
        """Empty whichever buffer of the walker is full."""
        self._drain_lines()
        if self._walker.is_full:
            self._drain_samples()

    def _drain_lines(self) -> None:
        if self._removal:
            self._removal.add(*self._walker.take_lines())

    def _drain_samples(self) -> None:
        starts, angles, strengths = self._walker.take_samples()
        for name, space in self._plan.spaces.items():
            for member, index in enumerate(self._plan.class_ranges[name]):
                samples = slice(starts[index], starts[index + 1])
                if samples.stop > samples.start:
                    cube = self._cube(space.cube_shape, angles[:, samples], strengths[samples])
                    self._add(space, [member], cube[None])
                    if space.space.by_removal:
                        self._vector[self._sections["completions"]][index] += np.abs(strengths[samples]).sum()

    def finish_block(self, discounts: Array | None = None) -> Array:
        """The sums since the last call, as if the walker's weights were not lowered by these factors."""
        walker, vector = self._walker, self._vector
        self._drain_samples()
        self._drain_lines()
        if self._removal:
            self._add_removal(self._removal)
        if green := self._plan.spaces.get("green"):
            cubes = histogram_transform(walker.green, -2 * green.box.indices("n") - 1)
            for members in green.alike:
                self._add(green, members, cubes[members])
        for name in self._integrated:
            space, classes = self._plan.spaces[name], self._plan.class_ranges[name]
            for members in space.alike:
                spectra = np.array([walker.spectrum(classes[member]) for member in members])
                self._add(space, members, _unfolded(spectra, space.cube_shape))
        if box := self._plan.segment_box:
            m = box.indices("m")
            # Undo the two derivatives that turned steps into points; time is in units of beta.
            segments = histogram_transform(walker.segments, 2 * m) + _unfolded(walker.segment_spectra, m.shape)
            segments /= (2 * np.pi * np.where(m, m, 1)) ** 2
            segments[:, box.bosonic] = 0
            segments += histogram_transform(walker.remainders, 2 * m)
            pairs = self._plan.flavor_pairs
            segments[pairs] = segments[pairs] + segments[pairs.T, ::-1]
            segments[:, box.bosonic] += walker.static_segments
            vector[self._sections["segments"]] = segments.ravel()
        for name in ("totals", "visits", "density_matrix"):
            vector[self._sections[name]] = getattr(walker, name)
        if discounts is not None and (discounts != 1).any():
            _scale_classes(self._plan, vector, 1 / discounts)
        result = _rounded(vector)
        self.discard()
        return result

    def discard(self) -> None:
        walker = self._walker
        walker.take_samples()
        if self._removal:
            walker.take_lines()
            self._removal.clear()
        tallies = (walker.totals, walker.visits, walker.density_matrix, walker.green, walker.segments)
        spectra = (walker.spectrum(index) for name in self._integrated for index in self._plan.class_ranges[name])
        for array in (
            *tallies,
            *spectra,
            walker.segment_spectra,
            walker.static_segments,
            walker.remainders,
            self._vector,
        ):
            array[...] = 0

    def _add_removal(self, sums: RemovalSums) -> None:
        """Each class gets the mean of the components that symmetry makes equal to it, times its weight like a worm."""
        self._vector[self._sections["removal"]] = sums.scalars
        for name, space in self._plan.spaces.items():
            for member, index in enumerate(self._plan.class_ranges[name] if space.space.by_removal else ()):
                cube = sums.cube(
                    space.space.function, self._plan.symmetry.mean_of_equals(space.classes[member].component)
                )
                self._add(space, [member], self._walker.weights[index] * cube[None])

    def _add(self, space: SpacePlan, members: list[int], cubes: Array) -> None:
        entries = self._vector[self._sections[space.space.name]]
        for member, values in zip(members, space.orbits[members[0]].average(cubes), strict=True):
            entries[space.starts[member] : space.starts[member + 1]] += values

    def _cube(self, shape: tuple[int, ...], angles: Array, strengths: Array) -> Array:
        if not shape:
            return np.asarray(strengths.sum(keepdims=True))
        if shape not in self._nuffts:
            fineness = 1.25 if np.prod(shape) > _LARGE_CUBE else 2.0
            tolerance = _TOLERANCES[len(shape)]
            self._nuffts[shape] = finufft.Plan(1, shape, eps=tolerance, isign=1, nthreads=1, upsampfac=fineness)
        self._nuffts[shape].setpts(*angles[: len(shape)])
        return np.asarray(self._nuffts[shape].execute(strengths))
